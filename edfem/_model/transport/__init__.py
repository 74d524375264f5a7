"""Diffusion and drift in the electric field, along each compartment."""
