"""Solving conservation laws on a mesh. Nothing here knows of ions or of cases."""
