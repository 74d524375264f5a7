"""A numeric key as a study sees it: a position on an axis, within what is valid and physical."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from edfem._case.case import Case, spec_of
from edfem._case.keys import split_entry, split_key, written_at
from edfem._formulas import units
from edfem._model.keys.tables import ProcessTable
from edfem._support.errors import CaseError, brief

# The top-level keys that hold a case's physics.
PHYSICAL = (
    "temperature",
    "ions",
    "ecs",
    "cells",
    "reactions",
    "sources",
    "boundaries",
    "processes",
    "observables",
)
_FARTHEST = 1e15  # sizes of its first value, within which a key's limits are sought
_UNSIGNED = ("S/m^2", "mM")  # a parameter in one of these is a conductance or a concentration


class Parameter:
    """A key that keeps its sign has its logarithm for a position, and any other its change.

    The position is zero at the start. The change is in units of the first value, or in SI if that
    is zero, so the unit in which the key is written does not matter.
    """

    def __init__(self, case: Case, name: str) -> None:
        self.name, self._case = name, case
        self.key, self.places = split_entry(name)
        self.written, owner = written_at(case.to_dict(), spec_of(case), self.key)
        given = self.written
        if isinstance(given, list) and len(given) == 1 and not self.places:
            self.places = [0]
        for place in self.places:
            if not isinstance(given, list) or place >= len(given):
                raise CaseError(
                    f"{name}: {self.key} is {brief(self.written)}, and has no such entry"
                )
            given = given[place]
        try:
            self.start, self.unit = units.as_written(given)
        except ValueError:
            remedy = f"name an entry, as in {name}[0]" if isinstance(given, list) else None
            raise CaseError(
                f"{name}: {brief(given)} is not one number; {remedy or 'choose a key that is'}"
            ) from None
        self._size = abs(self.start) or 1 / _in_si(self.unit)[0]
        self._is_unsigned = self.start >= 0 and _is_unsigned(owner, self.key, given)
        self.by_factors = False  # so that the next line can try the opposite sign
        self.by_factors = self.start > 0 and not self._is_valid(-1.001)
        far = 30 if self.by_factors else _FARTHEST
        self.bounds = self._edge(-far), self._edge(far)
        if self.bounds[1] - self.bounds[0] < 1e-9:
            raise CaseError(
                f"{name}: it cannot vary smoothly from {brief(given)}; choose another key"
            )

    def value(self, x: float) -> float:
        if self.by_factors:
            return self.start * math.exp(min(x, 300))
        return self.start + x * self._size

    def slope(self, x: float) -> float:
        return self.value(x) if self.by_factors else self._size

    @property
    def logarithmic(self) -> float:
        """The change of position for a unit change of the key's logarithm in SI, at the start."""
        size, zero = _in_si(self.unit)
        return (self.start + zero / size) / self.slope(0)

    def text(self, x: float, digits: int = 15) -> str | float:
        number = float(f"{self.value(x):.{digits}g}")
        return f"{number} {self.unit}" if self.unit else number

    def _is_valid(self, x: float) -> bool:
        if self._is_unsigned and self.value(x) < 0:
            return False
        try:
            self._case.replace(changes([self], [x]))
        except CaseError:
            return False
        return True

    def _edge(self, far: float) -> float:
        """The case's own checks know every range, so they are asked, by bisection."""
        if self._is_valid(far):
            return math.copysign(math.inf, far)

        def position(power: float) -> float:
            return math.copysign(10**power, far)

        valid, invalid = -12.0 - 12 * (not self.start), math.log10(abs(far))
        if not self._is_valid(position(valid)):
            return 0.0
        while invalid - valid > 1e-6:
            middle = (valid + invalid) / 2
            valid, invalid = (
                (middle, invalid) if self._is_valid(position(middle)) else (valid, middle)
            )
        return position(valid)


class Span:
    """A key between two values, in the unit of the first."""

    def __init__(self, case: Case, name: str, low: object, high: object) -> None:
        self.parameter, self.name, self._case = Parameter(case, name), name, case
        try:
            self.unit = units.as_written(low)[1]
            self.low, self.high, self.own = map(self._number, (low, high, self.parameter.text(0)))
        except ValueError as error:
            raise CaseError(f"{name}: {error}") from None
        if not self.low < self.high:
            raise CaseError(f"{name}: {brief(low)} is not below {brief(high)}; swap the two")
        for end in (self.low, self.high):
            self.case(end)

    def _number(self, given: object) -> float:
        size, zero = _in_si(self.unit)
        like = units.as_written(self.parameter.text(0))[1]
        for own in (given, f"1 {self.unit}"):
            units.magnitude(own, like and units.in_si(units.quantity(f"1 {like}").dimension))
        return float(f"{(units.quantity(given).value - zero) / size:.14g}")

    def text(self, value: float, digits: int = 15) -> str | float:
        number = float(f"{value:.{digits}g}")
        return f"{number} {self.unit}" if self.unit else number

    def changes(self, value: float) -> dict[str, Any]:
        return with_texts([self.parameter], [self.text(value)])

    def case(self, value: float) -> Case:
        return self._case.replace(self.changes(value))


def changes(
    parameters: Sequence[Parameter], point: Sequence[float], digits: int = 15
) -> dict[str, Any]:
    return with_texts(
        parameters, [k.text(x, digits) for k, x in zip(parameters, point, strict=True)]
    )


def with_texts(parameters: Sequence[Parameter], texts: Sequence[str | float]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for parameter, text in zip(parameters, texts, strict=True):
        entries, last = found, list[Any]([parameter.key, *parameter.places])
        found.setdefault(parameter.key, copy.deepcopy(parameter.written))
        for place in last[:-1]:
            entries = entries[place]
        entries[last[-1]] = text
    return found


def _in_si(unit: str) -> tuple[float, float]:
    """A unit's size, and its zero, which for degrees Celsius is not that of SI."""
    one, zero = (units.quantity(f"{number} {unit}").value for number in (1, 0))
    return one - zero, zero


def _is_unsigned(owner: object, key: str, given: object) -> bool:
    """Whether it is a parameter that the case lets be negative, though the physics does not."""
    *_, table, name = "", *split_key(key)
    if table != "parameters":
        return False
    if isinstance(owner, ProcessTable) and owner.is_unsigned(name):
        return True
    return any(units.quantity(given).dimension == units.unit(u).dimension for u in _UNSIGNED)
