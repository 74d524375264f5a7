"""One run of a case, with its folder."""
