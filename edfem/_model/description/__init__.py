"""A case's laws and values, written out for a paper."""
