"""Tasks that take many runs."""
