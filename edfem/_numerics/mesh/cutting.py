"""How much of each cell lies within ranges or a ball, whose edge may cut through cells.

A cut cell is split into simplices, which are clipped exactly. Each corner of a simplex carries
its physical coordinates, then those in the reference cell.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_PIECES_PER_RADIUS = {2: 64, 3: 10}  # enough for the volume of a ball to 1e-4
_SLACK = 1e-9  # of a region's size: what rounding may put outside it


class Pieces(NamedTuple):
    owners: np.ndarray  # the cell that each simplex is a part of
    corners: np.ndarray  # (simplex, corner, coordinate)

    @property
    def x(self) -> np.ndarray:
        return self.corners[..., : self.corners.shape[1] - 1]

    def only(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(self.owners[chosen], self.corners[chosen])


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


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

    def divide(self, pieces: Pieces) -> tuple[Pieces, Pieces]:
        """Divide simplices into the parts inside the box and the parts outside it."""
        outside = []
        for axis, (low, high) in self.ranges.items():
            pieces, below = _divided(pieces, low - pieces.x[..., axis])
            pieces, above = _divided(pieces, pieces.x[..., axis] - high)
            outside += [below, above]
        return pieces, _joined([pieces.only(slice(0)), *outside])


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

    def divide(self, pieces: Pieces) -> tuple[Pieces, Pieces]:
        dimension = len(self.centre)
        pairs = np.array(list(itertools.combinations(range(dimension + 1), 2)))
        inside, outside = [pieces.only(slice(0))], [pieces.only(slice(0))]
        while len(pieces.owners):
            whole, cut = self.sides(pieces.x)
            x = pieces.x - self.centre
            squares = ((x[:, pairs[:, 0]] - x[:, pairs[:, 1]]) ** 2).sum(axis=2)
            fine = cut & (squares.max(axis=1) < (self.radius / _PIECES_PER_RADIUS[dimension]) ** 2)
            # The linear interpolant of |x|^2 is too high by this, on average over a simplex.
            excess = squares.sum(axis=1, keepdims=True) / ((dimension + 1) * (dimension + 2))
            level = (x**2).sum(axis=2) - self.radius**2 - excess
            within, beyond = _divided(pieces.only(fine), level[fine])
            inside += [pieces.only(whole), within]
            outside += [pieces.only(~whole & ~cut), beyond]
            coarse = cut & ~fine
            first, second = pairs[squares[coarse].argmax(axis=1)].T
            pieces = _split(pieces.only(coarse), first, second, 0.5)
        return _joined(inside), _joined(outside)


@dataclass
class Tagged:
    """A region of whole cells."""

    has: np.ndarray

    def divide(self, pieces: Pieces) -> tuple[Pieces, Pieces]:
        return pieces.only(self.has[pieces.owners]), pieces.only(~self.has[pieces.owners])


type Outline = Box | Ball | Tagged


@dataclass
class Cutter:
    """Finds the shares of cells that lie within shapes, as arrays of shape (cell, vertex).

    A share is the fraction of the integral of one vertex's hat function over one cell. Volumes are
    weighted by x to the `power`, as a cylindrical or spherical symmetry needs.
    """

    corners: np.ndarray
    cell: basix.CellType
    power: int

    def inside(self, shape: Outline) -> np.ndarray:
        if isinstance(shape, Tagged):
            return np.repeat(1.0 * shape.has[:, None], self.corners.shape[1], axis=1)
        whole, cut = shape.sides(self.corners)
        return whole[:, None] + self._shares(shape.divide(self._simplices(cut))[0])

    def partition(
        self, chosen: np.ndarray, shapes: Mapping[str, Outline]
    ) -> dict[frozenset[str], np.ndarray]:
        """The shares of the chosen cells, by the names of the shapes that they lie in."""
        parts = {frozenset[str](): self._simplices(chosen)}
        for name, shape in shapes.items():
            parts = {
                names: half
                for outer, pieces in parts.items()
                for names, half in zip((outer | {name}, outer), shape.divide(pieces), strict=True)
                if len(half.owners)
            }
        return {names: self._shares(pieces)[chosen] for names, pieces in parts.items()}

    def _simplices(self, chosen: np.ndarray) -> Pieces:
        reference = basix.geometry(self.cell)
        dimension = reference.shape[1]
        if self.cell in _SIMPLICES:
            paths = np.arange(dimension + 1)[None]
        else:  # each order of the axes is a path from the first vertex to the last
            orders = itertools.permutations(2 ** np.arange(dimension))
            paths = np.array([np.cumsum([0, *order]) for order in orders])
        physical = self.corners[chosen][:, paths]
        both = np.concatenate([physical, np.broadcast_to(reference[paths], physical.shape)], axis=3)
        owners = np.repeat(np.flatnonzero(chosen), len(paths))
        return Pieces(owners, both.reshape(-1, dimension + 1, 2 * dimension))

    def _shares(self, pieces: Pieces) -> np.ndarray:
        hats, power = basix.create_element(basix.ElementFamily.P, self.cell, 1), self.power
        shares, dimension = np.zeros(self.corners.shape[:2]), self.corners.shape[2]
        if len(pieces.owners):
            points, weights = basix.make_quadrature(_SIMPLICES[dimension - 1], dimension + power)
            origin = pieces.corners[:, 0, dimension:]
            sides = pieces.corners[:, 1:, dimension:] - origin[:, None]
            sizes, radii = abs(np.linalg.det(sides)), self.corners[pieces.owners, :, 0]
            everywhere, rule = basix.make_quadrature(self.cell, 1 + power)
            table = hats.tabulate(0, everywhere)[0, :, :, 0]
            whole = ((radii @ table.T) ** power * rule) @ table
            for point, weight in zip(points, weights, strict=True):
                values = hats.tabulate(0, origin + point @ sides)[0, :, :, 0]
                swept = weight * sizes * (values * radii).sum(axis=1) ** power
                np.add.at(shares, pieces.owners, swept[:, None] * values / whole)
        return shares


def _split(pieces: Pieces, first: np.ndarray, second: np.ndarray, at: object) -> Pieces:
    """Split each simplex in two, at the fraction `at` along its edge from `first` to `second`.

    The parts without the corner `first` come first in the result.
    """
    corners, rows = pieces.corners, np.arange(len(pieces.owners))
    point = corners[rows, first] + at * (corners[rows, second] - corners[rows, first])
    halves = np.stack([corners, corners])
    halves[0, rows, first] = halves[1, rows, second] = point
    return Pieces(np.tile(pieces.owners, 2), np.concatenate(halves))


def _divided(pieces: Pieces, level: np.ndarray) -> tuple[Pieces, Pieces]:
    """Divide simplices into the parts where `level`, a linear function, is negative or not."""
    negative, positive = [pieces.only(slice(0))], [pieces.only(slice(0))]
    while len(pieces.owners):
        highest, lowest = level.max(axis=1), level.min(axis=1)
        cut = (highest > 0) & (lowest < 0)
        negative.append(pieces.only(highest <= 0))
        positive.append(pieces.only((highest > 0) & ~cut))
        first, second = level[cut].argmax(axis=1), level[cut].argmin(axis=1)
        at = (highest[cut] / (highest - lowest)[cut])[:, None]
        pieces, level = _split(pieces.only(cut), first, second, at), np.tile(level[cut], (2, 1))
        level[np.arange(len(level)), np.concatenate([first, second])] = 0
    return _joined(negative), _joined(positive)
