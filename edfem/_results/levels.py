"""A comparison such as 'ecs.K > 10 mM', and a level in a quantity's unit."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edfem._support.errors import CaseError, brief, unknown

_COMPARISON = re.compile(r"\s*([^<>]+?)\s*([<>])=?\s*([^<>]+?)\s*")
# A word, a quantity, and perhaps a place and a level, as in arrival(ecs.K@far > 10 mM).
OUTCOME = re.compile(r"\s*(\w+)\s*\(\s*([^@<>]+?)\s*(?:@\s*([^<>]+?)\s*)?([<>].*)?\)\s*", re.DOTALL)


class Level(NamedTuple):
    name: str
    side: int  # the sign of the differences from the level that are past it
    value: float  # in the quantity's unit

    def excess(self, values: np.ndarray) -> np.ndarray:
        """It is above zero where the comparison holds."""
        return self.side * (values - self.value)


def comparison(text: object, key: str) -> tuple[str, int, str]:
    """The name, the side and the level as they are written."""
    if not (isinstance(text, str) and (match := _COMPARISON.fullmatch(text))):
        raise CaseError(f"{key}: write {brief(text)} as one comparison, such as 'ecs.K > 10 mM'")
    return match[1], 1 if match[2] == ">" else -1, match[3]


def in_unit(given: object, unit: str, key: str) -> float:
    """A number as it is, or a quantity converted."""
    from edfem._formulas import units

    try:
        value, has_a_unit = units.quantity(given).value, units.as_written(given)[1]
        return units.magnitude(given, unit) / units.unit(unit).value if has_a_unit else value
    except ValueError as error:
        raise CaseError(f"{key}: {error}") from None


def level_of(text: object, stored: Mapping[str, str], key: str = "when") -> Level:
    """`stored` has the unit of each quantity that it may name."""
    from edfem._formulas import units

    name, side, level = comparison(text, key)
    if name not in stored:
        raise CaseError(f"{key}: {unknown('stored quantity', name, stored)}")
    value = in_unit(level, stored[name], key)
    if not units.quantity(level).dimension and units.unit(stored[name]).dimension:
        raise CaseError(f"{key}: give {level} a unit, such as {stored[name]}")
    return Level(name, side, value)
