"""Every kind of case. Importing a module adds its kinds to the list."""

from known_answers import in_space, in_time, readouts, searches
from known_answers.judging import KINDS

__all__ = ["KINDS", "in_space", "in_time", "readouts", "searches"]
