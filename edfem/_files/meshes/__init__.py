"""Mesh files, read into plain arrays and checked before DOLFINx sees them."""

type Group = tuple[int, int, str]  # a group's dimension, its number, and its set of tags
