"""Mesh files, read into plain arrays and checked before DOLFINx sees them."""

type Group = tuple[int, int, str]  # its dimension, its number, and the set of tags that it is from
