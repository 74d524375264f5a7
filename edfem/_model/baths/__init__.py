"""Baths and electrodes, on the tissue's surface."""
