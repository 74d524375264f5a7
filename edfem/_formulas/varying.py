"""Values that may vary in space and in time, and the ranges in which they are physical."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pint.util import UnitsContainer

from edfem._formulas import units
from edfem._formulas.course import Course
from edfem._formulas.formula import Formula
from edfem._formulas.mapped import FromMap
from edfem._support.errors import brief


@dataclass(frozen=True)
class Range:
    """The range of values, in SI, that is physical for a quantity."""

    wording: str
    low: float = -math.inf
    high: float = math.inf

    def holds(self, value: Any) -> Any:
        return np.isfinite(value) & (value >= self.low) & (value <= self.high)

    def require(self, value: float, given: object) -> float:
        if not self.holds(value):
            raise ValueError(f"{brief(given)} is not physical; it must be {self.wording}")
        return value


ANY = Range("finite")
POSITIVE = Range("above zero", 1e-100)
NOT_NEGATIVE = Range("zero or more", 0)


@dataclass(frozen=True)
class FromFile:
    """A value from a CSV file. It keeps its first and last values outside the rows."""

    file: Path
    course: Course


@dataclass(frozen=True)
class IsPositive:
    """One where a value is above zero, and zero elsewhere."""

    of: "Part"


# The value within one region. It is a tuple where a tortuosity is a vector or a tensor.
type Part = float | Formula | FromFile | FromMap | IsPositive | tuple[Part, ...]


@dataclass(frozen=True, eq=False)
class Varying:
    """A value that may follow a formula in space, and differ by region. Later regions win."""

    default: Part
    regions: Mapping[str, Part] = field(default_factory=dict)
    allowed: Range = ANY
    dimension: units.Dimension = field(default_factory=UnitsContainer)

    @property
    def uniform(self) -> float | None:
        return self.default if isinstance(self.default, float) and not self.regions else None

    @property
    def parts(self) -> list[Part]:
        return [self.default, *self.regions.values()]

    def uses(self, name: str) -> bool:
        return any(part_uses(part, name) for part in self.parts)

    def where_positive(self) -> "Varying":
        """One where this value is above zero, and zero elsewhere."""
        default, *others = (
            float(part > 0) if isinstance(part, float) else IsPositive(part) for part in self.parts
        )
        return Varying(default, dict(zip(self.regions, others, strict=True)))


def part_uses(part: Part, name: str) -> bool:
    if isinstance(part, tuple):
        return any(part_uses(entry, name) for entry in part)
    if isinstance(part, FromFile):
        return name == "t"
    return isinstance(part, Formula) and name in part.variables


def is_constant(part: Part) -> bool:
    return all(map(is_constant, part)) if isinstance(part, tuple) else isinstance(part, float)
