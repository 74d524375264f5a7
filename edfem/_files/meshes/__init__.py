"""Mesh files, read into plain arrays and checked before DOLFINx sees them."""
