"""Osmosis through the membranes, swelling, and the flow of fluid along each compartment."""
