"""The outlines of regions, and how each divides simplices into its inside and its outside."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import basix
import numpy as np

from edfem._numerics.mesh.pieces import Pieces, hats, joined
from edfem._numerics.mesh.space import Space

type Sides = tuple[Pieces, Pieces]  # inside and outside

_PIECES_PER_RADIUS = {1: 64, 2: 64, 3: 10}  # enough for the volume of a ball to 1e-4
_SLACK = 1e-9  # of a region's size: what rounding may put outside it
ON_A_PLANE = 1e-4  # of a voxel, since an affine is stored in single precision
_HALVINGS = 14  # of an edge of a cell, which also keeps the contour off the nodes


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


@dataclass
class Contour:
    """A region in which a function that is linear within each cell is negative."""

    levels: np.ndarray  # of the order of one, as (cell, vertex)
    cell: basix.CellType

    def divide(self, pieces: Pieces) -> Sides:
        return pieces.divided(self._level(pieces))

    def edge(self, pieces: Pieces) -> Sides:
        return pieces.facets_at(self._level(pieces))

    def _level(self, pieces: Pieces) -> np.ndarray:
        corners = pieces.reference.reshape(-1, pieces.reference.shape[2])
        weights = hats(self.cell, corners).reshape(*pieces.x.shape[:2], self.levels.shape[1])
        level = (weights * self.levels[pieces.owners, None]).sum(axis=2)
        return np.where(abs(level) < 1e-6, 0, level)


class Voxels:
    """A region of whole voxels or pixels."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray) -> None:
        """`affine` gives indices from coordinates, as (index, coordinate and 1)."""
        self._affine, self._last = affine, np.array(mask.shape) - 1
        # The sum over any block of voxels follows from those over the blocks that begin at zero.
        self._sums = np.pad(mask, [(1, 0)] * 3).astype(np.int32)
        for axis in range(3):
            self._sums.cumsum(axis=axis, out=self._sums)

    def _indices(self, points: np.ndarray) -> np.ndarray:
        return points @ self._affine[:, :-1].T + self._affine[:, -1]

    def _blocks(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last voxel that each set of points reaches into, along each axis."""
        at = self._indices(points) + 0.5
        first = np.floor(at.min(axis=1) + ON_A_PLANE).clip(0, self._last)
        last = np.floor(at.max(axis=1) - ON_A_PLANE).clip(first, self._last)
        return first.astype(int), last.astype(int)

    def sides(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, last = self._blocks(points)
        count = sum(
            (-1) ** sum(ends) * self._sums[*np.where(ends, first, last + 1).T].astype(int)
            for ends in itertools.product((False, True), repeat=3)
        )
        inside = count == (last + 1 - first).prod(axis=1)
        return inside, ~inside & (count > 0)

    def divide(self, pieces: Pieces) -> Sides:
        inside, outside = [pieces.none()], [pieces.none()]
        while len(pieces.owners):
            whole, cut = self.sides(pieces.x)
            inside.append(pieces.only(whole))
            outside.append(pieces.only(~whole & ~cut))
            pieces = pieces.only(cut)
            first, last = self._blocks(pieces.x)
            rows, axis = np.arange(len(first)), (last - first).argmax(axis=1)
            plane = (first + last)[rows, axis] // 2 + 0.5
            level = self._indices(pieces.x)[rows, :, axis] - plane[:, None]
            pieces = joined(list(pieces.divided(np.where(abs(level) < ON_A_PLANE / 2, 0, level))))
        return joined(inside), joined(outside)


type Outline = Box | Ball | Tagged | Contour | Voxels


def traced(space: Space, holds: Callable[[np.ndarray], np.ndarray]) -> Contour:
    """In each cell, the plane that best fits the places where the test changes along its edges."""
    signs, corners = 1.0 - 2 * holds(space.x)[space.vertices], space.x[space.vertices]
    pairs, reference = np.array(basix.topology(space.cell_type)[1]), basix.geometry(space.cell_type)
    cell, edge = np.nonzero(signs[:, pairs[:, 0]] != signs[:, pairs[:, 1]])
    first, second = pairs[edge].T
    along, ends = np.full((len(cell), 1), 0.5), (corners[cell, first], corners[cell, second])
    for halving in range(_HALVINGS):
        is_short = holds(ends[0] + along * (ends[1] - ends[0])) == (signs[cell, first] < 0)
        along += (is_short[:, None] - 0.5) / 2 ** (halving + 1)
    vertices = np.column_stack([reference, np.ones(len(reference))])
    crossings = vertices[first] + along * (vertices[second] - vertices[first])
    cut, place = np.unique(cell, return_inverse=True)
    # The vertices have a faint say, which gives the plane's level its sign.
    normal = np.tile(1e-12 * vertices.T @ vertices, (len(cut), 1, 1))
    np.add.at(normal, place, crossings[:, :, None] * crossings[:, None])
    levels = np.linalg.solve(normal, (signs[cut] @ vertices)[..., None])[..., 0] @ vertices.T
    levels /= np.maximum(abs(levels).max(axis=1, keepdims=True), 1e-300)
    is_sound = (levels * signs[cut] > 0).all(axis=1)  # no plane fits a saddle
    signs[cut[is_sound]] = levels[is_sound]
    return Contour(signs, space.cell_type)
