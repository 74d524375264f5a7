"""Channels, pumps and transporters that are built in, or given as formulas or in Python."""
