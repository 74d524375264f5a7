"""Warnings of doubtful set-ups, and explanations of runs that fail."""
