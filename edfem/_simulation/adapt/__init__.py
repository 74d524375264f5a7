"""A run whose mesh follows the solution: its first mesh, the later ones, and what it saves."""
