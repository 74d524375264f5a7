"""The membrane currents of a network simulation as sources, recorded or live."""
