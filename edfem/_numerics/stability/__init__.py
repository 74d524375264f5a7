"""Steady states: whether they are stable, and how they move with a parameter."""
