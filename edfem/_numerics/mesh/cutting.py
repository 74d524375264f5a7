"""How much of each cell lies within an outline, whose edge may cut through cells.

A cut cell is split into simplices, which are clipped exactly.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import basix
import numpy as np

from edfem._numerics.mesh.outlines import Contour, Outline, Tagged
from edfem._numerics.mesh.pieces import ASIDE, Pieces, hats, joined

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


def entered(zones: list[frozenset[str]], labels: np.ndarray, name: str) -> np.ndarray:
    """From indices into `zones` to those of their parts within a shape, which it appends."""
    outer, place = np.unique(labels, return_inverse=True)
    zones += [zones[label] | {name} for label in outer]
    return len(zones) - len(outer) + place


def by_zone(pieces: Pieces, shapes: Mapping[str, Outline]) -> dict[frozenset[str], Pieces]:
    """Simplices in parts, by the names of the shapes that each part lies in."""
    zones, pieces = [frozenset[str]()], replace(pieces, labels=np.zeros(len(pieces.owners), int))
    for name, shape in shapes.items():
        inside, outside = shape.divide(pieces)
        pieces = joined([replace(inside, labels=entered(zones, inside.labels, name)), outside])
    return {zones[label]: pieces.only(pieces.labels == label) for label in np.unique(pieces.labels)}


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
        if isinstance(shape, Contour):
            whole = shape.levels.max(axis=1) <= 0
            cut = ~whole & (shape.levels.min(axis=1) < 0)
        else:
            whole, cut = shape.sides(self.corners)
        return whole[:, None] + self._shares(shape.divide(self.simplices(cut))[0])

    def partition(
        self, chosen: np.ndarray, shapes: Mapping[str, Outline]
    ) -> dict[frozenset[str], np.ndarray]:
        """The shares of the chosen cells, by the names of the shapes that they lie in."""
        parts = by_zone(self.simplices(chosen), shapes)
        return {names: self._shares(pieces)[chosen] for names, pieces in parts.items()}

    def simplices(self, chosen: np.ndarray) -> Pieces:
        """The cells of a mask."""
        count, dimension = basix.geometry(self.cell).shape
        cells, paths = np.flatnonzero(chosen), _paths(count, dimension)
        return self._pieces(cells.repeat(len(paths)), np.tile(paths, (len(cells), 1)))

    def facets(self, cells: np.ndarray, sides: np.ndarray, aside: float = ASIDE) -> Pieces:
        """Some facets, each given by its cell and its number in that cell."""
        vertices = np.array(basix.topology(self.cell)[-2])[sides]
        paths = _paths(vertices.shape[1], basix.geometry(self.cell).shape[1] - 1)
        pieces = self._pieces(
            cells.repeat(len(paths)), vertices[:, paths].reshape(-1, paths.shape[1])
        )
        whole = self._pieces(pieces.owners, np.arange(self.corners.shape[1])[None])
        pieces.corners += aside * (whole.corners.mean(axis=1, keepdims=True) - pieces.corners)
        return pieces

    def _pieces(self, cells: np.ndarray, vertices: np.ndarray) -> Pieces:
        physical, reference = (
            self.corners[cells[:, None], vertices],
            basix.geometry(self.cell)[vertices],
        )
        reference = np.broadcast_to(reference, (*physical.shape[:2], reference.shape[2]))
        corners = np.concatenate([physical, reference], axis=2)
        return Pieces(cells, corners, physical.shape[2], np.zeros(len(cells), int))

    def _shares(self, pieces: Pieces) -> np.ndarray:
        shares, power = np.zeros(self.corners.shape[:2]), self.power
        if len(pieces.owners):
            sides = pieces.reference[:, 1:] - pieces.reference[:, :1]
            everywhere, rule = basix.make_quadrature(self.cell, 1 + power)
            table, radii = hats(self.cell, everywhere), self.corners[pieces.owners, :, 0]
            whole = ((radii @ table.T) ** power * rule) @ table
            sizes = abs(np.linalg.det(sides))[:, None]
            np.add.at(shares, pieces.owners, sizes * self._moments(pieces) / whole)
        return shares

    def areas(self, facets: Pieces) -> np.ndarray:
        """The integral of each hat function over each of some facets, as (facet, vertex)."""
        if not len(facets.owners):
            return np.zeros((0, self.corners.shape[1]))
        sides = facets.x[:, 1:] - facets.x[:, :1]
        return np.sqrt(abs(np.linalg.det(sides @ sides.mT)))[:, None] * self._moments(facets)

    def _moments(self, pieces: Pieces) -> np.ndarray:
        """The integrals of the hats over simplices, as if each were the reference simplex."""
        points, weights = np.zeros((1, 0)), np.ones(1)
        if pieces.dimension:
            degree = pieces.reference.shape[2] + self.power
            points, weights = basix.make_quadrature(_SIMPLICES[pieces.dimension - 1], degree)
        origin, radii = pieces.reference[:, 0], self.corners[pieces.owners, :, 0]
        sides, moments = pieces.reference[:, 1:] - origin[:, None], np.zeros(radii.shape)
        for point, weight in zip(points, weights, strict=True):
            values = hats(self.cell, origin + point @ sides)
            moments += weight * (values * radii).sum(axis=1, keepdims=True) ** self.power * values
        return moments


def _paths(vertices: int, dimension: int) -> np.ndarray:
    """The simplices of a cell or a facet, as (simplex, corner)."""
    if vertices == dimension + 1:
        return np.arange(vertices)[None]
    # Each order of the axes is a path from the first vertex to the last.
    return np.array(
        [np.cumsum([0, *order]) for order in itertools.permutations(2 ** np.arange(dimension))]
    )
