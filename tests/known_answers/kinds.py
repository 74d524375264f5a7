"""Every kind of case. Importing a module adds its kinds to the list."""

from known_answers import (
    adaptive,
    edges,
    flow,
    in_space,
    in_time,
    instruments,
    readers,
    readouts,
    searches,
    sites,
    spread,
)
from known_answers.judging import KINDS

__all__ = [
    "KINDS",
    "adaptive",
    "edges",
    "flow",
    "in_space",
    "in_time",
    "instruments",
    "readers",
    "readouts",
    "searches",
    "sites",
    "spread",
]
