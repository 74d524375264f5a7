"""Membrane currents that a network simulation recorded, played back as sources."""
