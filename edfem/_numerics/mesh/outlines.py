"""The outlines of regions, and how each divides simplices into its inside and its outside."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from edfem._numerics.mesh.pieces import Pieces, joined

type Sides = tuple[Pieces, Pieces]  # inside and outside

_PIECES_PER_RADIUS = {1: 64, 2: 64, 3: 10}  # enough for the volume of a ball to 1e-4
_SLACK = 1e-9  # of a region's size: what rounding may put outside it


@dataclass
class Box:
    ranges: Mapping[int, tuple[float, float]]

    def sides(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each set of points: whether its hull is inside the box, and whether it may be cut."""
        inside, outside = np.ones(len(points), bool), np.zeros(len(points), bool)
        for axis, (low, high) in self.ranges.items():
            least, most = points[..., axis].min(axis=1), points[..., axis].max(axis=1)
            size = most - least + 1e-3 * (abs(most) + high - low)  # above zero for a point at 0 too
            slack = _SLACK * np.minimum(high - low, size)
            inside &= (least >= low - slack) & (most <= high + slack)
            outside |= (most <= low + slack) | (least >= high - slack)
        return inside, ~inside & ~outside

    def divide(self, pieces: Pieces) -> Sides:
        outside = [pieces.none()]
        for axis, (low, high) in self.ranges.items():
            pieces, below = pieces.divided(low - pieces.x[..., axis])
            pieces, above = pieces.divided(pieces.x[..., axis] - high)
            outside += [below, above]
        return pieces, joined(outside)

    def edge(self, pieces: Pieces) -> Sides:
        """Its faces within the simplices, as seen from inside and from outside."""
        inner, outer = [], []
        for axis, (low, high) in self.ranges.items():
            others = Box({a: ends for a, ends in self.ranges.items() if a != axis})
            for end, sign in ((low, -1), (high, 1)):
                level = sign * (pieces.x[..., axis] - end)
                level[abs(level) < _SLACK * abs(end)] = 0
                within, beyond = pieces.facets_at(level)
                inner.append(others.divide(within)[0])
                outer.append(others.divide(beyond)[0])
        return joined(inner), joined(outer)


@dataclass
class Ball:
    centre: np.ndarray
    radius: float

    def sides(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = points - self.centre
        middle = points.mean(axis=1, keepdims=True)
        reach = np.linalg.norm(points - middle, axis=2).max(axis=1)
        inside = np.linalg.norm(points, axis=2).max(axis=1) <= self.radius * (1 + _SLACK)
        return inside, ~inside & (np.linalg.norm(middle[:, 0], axis=1) - reach < self.radius)

    def divide(self, pieces: Pieces) -> Sides:
        inside, outside = [pieces.none()], [pieces.none()]
        for whole, apart, fine, level in self._refined(pieces):
            within, beyond = fine.divided(level)
            inside += [whole, within]
            outside += [apart, beyond]
        return joined(inside), joined(outside)

    def edge(self, pieces: Pieces) -> Sides:
        nothing = pieces.none().facets_at(pieces.none().x[..., 0])
        found = (fine.facets_at(level) for _, _, fine, level in self._refined(pieces))
        inner, outer = zip(nothing, *found, strict=True)
        return joined(list(inner)), joined(list(outer))

    def _refined(self, pieces: Pieces) -> Iterator[tuple[Pieces, Pieces, Pieces, np.ndarray]]:
        """Halve what the sphere cuts until it is nearly flat there. Each pass yields the simplices
        inside, those outside, and the small ones between with a level that is negative inside."""
        dimension = pieces.dimension
        pairs = np.array(list(itertools.combinations(range(dimension + 1), 2)))
        while len(pieces.owners):
            whole, cut = self.sides(pieces.x)
            x = pieces.x - self.centre
            squares = ((x[:, pairs[:, 0]] - x[:, pairs[:, 1]]) ** 2).sum(axis=2)
            fine = cut & (squares.max(axis=1) < (self.radius / _PIECES_PER_RADIUS[dimension]) ** 2)
            # The linear interpolant of |x|^2 is too high by this, on average over a simplex.
            excess = squares.sum(axis=1, keepdims=True) / ((dimension + 1) * (dimension + 2))
            level = (x**2).sum(axis=2) - self.radius**2 - excess
            yield pieces.only(whole), pieces.only(~whole & ~cut), pieces.only(fine), level[fine]
            coarse = cut & ~fine
            first, second = pairs[squares[coarse].argmax(axis=1)].T
            pieces = pieces.only(coarse).split(first, second, 0.5)


@dataclass
class Tagged:
    """A region of whole cells."""

    has: np.ndarray

    def divide(self, pieces: Pieces) -> Sides:
        return pieces.only(self.has[pieces.owners]), pieces.only(~self.has[pieces.owners])


type Outline = Box | Ball | Tagged
