"""Places that need small cells, and the size that this asks of each cell of any mesh."""

import numpy as np
from scipy.spatial import KDTree

from edfem._numerics.adaptive.nested import edge_lengths

_STEP = 2**0.5  # between sizes, as between a triangle and its halves


def thinned(points: np.ndarray, spacing: np.ndarray | float) -> np.ndarray:
    """The indices of one point from each box of a grid. Points with unequal spacings both stay."""
    boxes = np.floor(points / np.reshape(spacing, (-1, 1)) + 1e-6).astype(np.int64)
    primes = np.array([1, 1_000_003, 1_000_006_000_009])[: points.shape[1]]
    return np.unique(boxes @ primes + np.float64(spacing).view(np.int64), return_index=True)[1]


def swept(
    x: np.ndarray, sizes: np.ndarray, shifts: np.ndarray, finest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points along the way that each of some points is about to take, and the size at each."""
    sizes = finest * _STEP ** _levels(sizes, finest)
    lengths = np.linalg.norm(shifts, axis=1)
    counts = (lengths / sizes).astype(int) + 1
    which = np.arange(len(x)).repeat(counts)
    steps = np.arange(len(which)) - (counts.cumsum() - counts)[which]
    x = x[which] + shifts[which] * (steps * (sizes / (lengths + 1e-300))[which])[:, None]
    kept = thinned(x, sizes[which] / 2)
    return x[kept], sizes[which][kept]


def _levels(sizes: np.ndarray, finest: float) -> np.ndarray:
    return np.rint(np.log(np.maximum(sizes / finest, 1)) / np.log(_STEP))


class SizeField:
    """Each point asks for its size within that distance of it, and so for twice the size within
    twice the distance. It meets `Wanted` of nested.py."""

    def __init__(
        self, points: np.ndarray, sizes: np.ndarray, finest: float, coarsest: float
    ) -> None:
        levels, kept = _levels(sizes, finest), points[:0]
        self._trees: list[tuple[float, KDTree]] = []
        for level in range(int(_levels(np.array(coarsest), finest)) + 1):
            size = finest * _STEP**level
            kept = np.concatenate([kept, points[levels == level]])
            if len(kept):
                # The middles of the boxes stand for the points, whichever of them came first.
                kept = (
                    (np.floor(kept / (size / 2) + 1e-6) + 0.5)[thinned(kept, size / 2)] * size / 2
                )
                self._trees.append((size, KDTree(kept)))

    def __call__(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        corners = points[cells]
        centres, longest = corners.mean(axis=1), edge_lengths(corners).max(axis=1)
        wanted = np.full(len(cells), np.inf)
        for size, tree in reversed(self._trees):
            # One pass only halves an edge, so a much smaller size need not be looked for yet.
            own = np.flatnonzero((size < longest) & (longest < 2 * _STEP * size))
            reach = 0.7 * longest[own] + size
            distances = tree.query(centres[own], distance_upper_bound=reach.max(initial=0))[0]
            wanted[own[distances < reach]] = size
        return wanted
