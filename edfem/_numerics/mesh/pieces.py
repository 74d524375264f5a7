"""Simplices within the cells of a mesh, and how a linear function divides them.

Each corner carries its physical coordinates, and then those in the reference cell.
"""

from dataclasses import dataclass, replace

import basix
import numpy as np

# How far a facet is moved into its own side, in sizes of its simplex. Where another region's edge
# coincides with it, that decides which zone it is in.
ASIDE = 1e-8


@dataclass
class Pieces:
    owners: np.ndarray  # the cell that each simplex is a part of
    corners: np.ndarray  # (simplex, corner, coordinate)
    axes: int  # how many of the coordinates are physical
    labels: np.ndarray  # a number for each simplex, which its parts inherit

    @property
    def x(self) -> np.ndarray:
        return self.corners[..., : self.axes]

    @property
    def reference(self) -> np.ndarray:
        return self.corners[..., self.axes :]

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    def only(self, chosen: np.ndarray | slice) -> "Pieces":
        return Pieces(self.owners[chosen], self.corners[chosen], self.axes, self.labels[chosen])

    def none(self) -> "Pieces":
        return self.only(slice(0))

    def split(self, first: np.ndarray, second: np.ndarray, at: object) -> "Pieces":
        """Split each simplex in two, at the fraction `at` along its edge from `first` to `second`.

        The parts without the corner `first` come first in the result.
        """
        corners, rows = self.corners, np.arange(len(self.owners))
        point = corners[rows, first] + at * (corners[rows, second] - corners[rows, first])
        halves = np.stack([corners, corners])
        halves[0, rows, first] = halves[1, rows, second] = point
        owners, labels = np.tile(self.owners, 2), np.tile(self.labels, 2)
        return Pieces(owners, np.concatenate(halves), self.axes, labels)

    def divided(self, level: np.ndarray) -> tuple["Pieces", "Pieces"]:
        """The parts where `level`, a linear function, is negative, and the other parts."""
        pieces, level = self._cut_along(level)
        is_positive = level.max(axis=1) > 0
        return pieces.only(~is_positive), pieces.only(is_positive)

    def facets_at(self, level: np.ndarray) -> tuple["Pieces", "Pieces"]:
        """Where `level` is zero, as facets of the negative parts and as those of the others."""
        pieces, level = self._cut_along(level)
        has_facet = (level == 0).sum(axis=1) == self.dimension
        pieces, level = pieces.only(has_facet), level[has_facet]
        shape = len(level), self.dimension, pieces.corners.shape[2]
        on, apex = pieces.corners[level == 0].reshape(shape), pieces.corners[level != 0][:, None]
        facets = replace(pieces, corners=on + ASIDE * (apex - on))
        return facets.only(level.sum(axis=1) < 0), facets.only(level.sum(axis=1) > 0)

    def _cut_along(self, level: np.ndarray) -> tuple["Pieces", np.ndarray]:
        """Smaller simplices in none of which `level` changes sign, and its values in those."""
        pieces, done, levels = self, [self.none()], [level[:0]]
        while len(pieces.owners):
            highest, lowest = level.max(axis=1), level.min(axis=1)
            cut = (highest > 0) & (lowest < 0)
            done.append(pieces.only(~cut))
            levels.append(level[~cut])
            first, second = level[cut].argmax(axis=1), level[cut].argmin(axis=1)
            at = (highest[cut] / (highest - lowest)[cut])[:, None]
            pieces, level = pieces.only(cut).split(first, second, at), np.tile(level[cut], (2, 1))
            level[np.arange(len(level)), np.concatenate([first, second])] = 0
        return joined(done), np.concatenate(levels)


def joined(parts: list[Pieces]) -> Pieces:
    arrays = zip(*((p.owners, p.corners, p.labels) for p in parts), strict=True)
    owners, corners, labels = map(np.concatenate, arrays)
    return Pieces(owners, corners, parts[0].axes, labels)


def hats(cell: basix.CellType, points: np.ndarray) -> np.ndarray:
    """Each vertex's hat function at points of the reference cell, as (point, vertex)."""
    if not len(points):
        return np.zeros((0, len(basix.geometry(cell))))
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
