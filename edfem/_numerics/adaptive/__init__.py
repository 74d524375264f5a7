"""Meshes that follow the solution: where cells must be small, and how a state moves to them."""
