"""Bounds on how far a function departs, within a cell, from what its corners would interpolate.

Plain intervals cannot tell a straight slope from a bump, nor a cell beside an oblique edge from one
that it cuts. So each operation carries its values at the corners, and a bound on the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edfem._formulas.formula import COMPARISONS, numeric
from edfem._formulas.intervals import Bounds, bounds

_ROUNDING = 1e-11  # of the size of a comparison's two sides
_ALONG = np.linspace(0, 1, 5)[:, None]


class Enclosure(NamedTuple):
    corners: np.ndarray  # (corner, cell)
    error: np.ndarray  # by cell, as are the two bounds
    low: np.ndarray
    high: np.ndarray

    @property
    def span(self) -> np.ndarray:
        return np.ptp(self.corners, axis=0)

    @property
    def size(self) -> np.ndarray:
        return np.maximum(-self.low, self.high)


def enclosure(corners: np.ndarray, error: np.ndarray | float = 0.0) -> Enclosure:
    error = np.broadcast_to(error, corners.shape[1:])
    return Enclosure(corners, error, corners.min(axis=0) - error, corners.max(axis=0) + error)


class Encloser:
    """Applies operations. `edges` gets the level of each jump or kink, and the cells it may cut."""

    def __init__(self, shape: tuple[int, ...], sides: np.ndarray | None = None) -> None:
        """`sides` has the side of each edge that a cell is known to lie on: 1, -1, or 0 if unknown.

        It is empty if none is known. With None, an edge that only touches a cell cuts it.
        """
        self._shape, self._sides = shape, sides
        self.edges: list[tuple[Enclosure, np.ndarray]] = []

    def enclosed(self, value: Enclosure | float) -> Enclosure:
        if isinstance(value, Enclosure):
            return value
        return enclosure(np.broadcast_to(value, self._shape))

    def apply(self, operation: str, given: list[Enclosure | float]) -> Enclosure:
        operands = list(map(self.enclosed, given))
        (a, *_), b = operands, operands[-1]
        if operation == "**" and isinstance(given[1], float):
            ranges = [Bounds(a.low, a.high), Bounds(given[1], given[1])]
        else:
            ranges = [Bounds(own.low, own.high) for own in operands]
        low, high = bounds(operation, ranges)
        corners = numeric(operation, [own.corners for own in operands])
        with np.errstate(all="ignore"):
            whole = Enclosure(corners, np.asarray(high - low), np.asarray(low), np.asarray(high))
            match operation:
                case "+" | "-":
                    error = a.error + b.error
                case "negative":
                    error = a.error
                case "*":
                    error = a.size * b.error + b.size * a.error + a.span * b.span / 4
                case "/":
                    error = self.apply("*", [a, self.apply("**", [b, -1.0])]).error
                case "where":
                    return _either(a.size == 0, b, _either(a.low * a.high > 0, operands[1], whole))
                case "abs" | "sign" | "min" | "max" | "<" | "<=" | ">" | ">=":
                    return self._at_an_edge(operation, a, b, whole)
                case _ if len(given) == 1 or (operation == "**" and isinstance(given[1], float)):
                    error = _curved(operation, a, given[1:], whole)
                case _:
                    return whole
            error = np.fmin(error, whole.error)
            own = enclosure(corners, error)
            return Enclosure(corners, error, np.fmax(own.low, low), np.fmin(own.high, high))

    def _at_an_edge(self, operation: str, a: Enclosure, b: Enclosure, cut: Enclosure) -> Enclosure:
        level = a if operation in ("abs", "sign") else self.apply("-", [a, b])
        slack = _ROUNDING * (a.size + b.size)
        if self._sides is None:
            side = 1 * (level.low > slack) - (level.high < -slack)
        else:
            side = np.where(level.low >= -slack, 1, np.where(level.high <= slack, -1, 0))
            if len(self._sides):
                side = np.where(self._sides[len(self.edges)], self._sides[len(self.edges)], side)
        side = np.where(level.high - level.low > slack, side, 0)
        self.edges.append((level, (side == 0) & (level.high - level.low > slack)))
        above: Enclosure | float
        below: Enclosure | float
        if operation in COMPARISONS:
            above, below = float(operation[0] == ">"), float(operation[0] == "<")
        elif operation == "sign":
            above, below = 1.0, -1.0
        else:
            cut = cut._replace(error=np.fmin(cut.error, a.error + b.error + level.span / 2))
            if operation == "abs":
                b = self.apply("negative", [a])
            above, below = (b, a) if operation == "min" else (a, b)
        return _either(side > 0, self.enclosed(above), _either(side < 0, self.enclosed(below), cut))


def _either(test: np.ndarray, yes: Enclosure, no: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(test, one, other) for one, other in zip(yes, no, strict=True)))


def _curved(operation: str, a: Enclosure, more: Sequence[object], whole: Enclosure) -> np.ndarray:
    """A smooth function is its chord over the range of `a`, and a departure from that."""
    values = numeric(operation, [a.low + _ALONG * (a.high - a.low), *more])
    rise = values[-1] - values[0]
    unseen = whole.high - values.max(axis=0) + values.min(axis=0) - whole.low
    departure = 4 / 3 * np.ptp(values - values[0] - _ALONG * rise, axis=0) + unseen
    return departure + np.where(a.error > 0, abs(rise) * a.error / (a.high - a.low), 0)
