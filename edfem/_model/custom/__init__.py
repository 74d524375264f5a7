"""Processes that users write in Python."""
