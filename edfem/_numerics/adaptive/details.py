"""Refine a mesh until it sees the details of a function, of which only bounds are known.

Samples could miss a spot that is smaller than a cell, and bounds cannot. A cell in which the
function may vary much is split, until whole cells with its highest and its lowest values lie near
it. So a small spot gets several cells across, while a long edge between two large parts gets none.
"""

from collections.abc import Callable, Sequence

import numpy as np

from edfem._numerics.adaptive.nested import edge_lengths

# Gives a function's lower and upper bound in each cell, from corners as (cell, corner, axis).
type Bounded = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MUCH = 0.25  # of the function's range
_NEAR = 4  # rings of cells


def wanted_by(
    functions: Sequence[Bounded], finest: float, points: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """With its first two arguments fixed, it meets `Wanted` of nested.py."""

    def highest_around(values: np.ndarray, rings: int) -> np.ndarray:
        for _ in range(rings):
            at_points = np.full(len(points), -np.inf)
            np.maximum.at(at_points, cells.ravel(), values.repeat(cells.shape[1]))
            values = at_points[cells].max(axis=1)
        return values

    corners, is_hidden = points[cells], np.zeros(len(cells), bool)
    for function in functions:
        low, high = function(corners)
        finite = np.append(low, high)[np.isfinite(np.append(low, high))]
        much = _MUCH * np.ptp(finite) + 1e-9 * abs(finite).max() if len(finite) else 0.0
        is_steep = high > low + much
        for least, most in ((low, high), (-high, -low)) if is_steep.any() else ():
            reached = highest_around(-highest_around(-least, 1), _NEAR)
            is_hidden |= is_steep & (reached + much < most)
    return np.where(is_hidden, np.maximum(0.6 * edge_lengths(corners).max(axis=1), finest), np.inf)


def with_inner_nodes(finest: float, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Split each cell that has all its vertices on the boundary.

    Across a layer that is one cell thick every field is straight, so no error would show there.
    """
    facets = np.concatenate([np.delete(cells, k, axis=1) for k in range(cells.shape[1])])
    facets, counts = np.unique(np.sort(facets, axis=1), axis=0, return_counts=True)
    is_spanning = np.isin(cells, facets[counts == 1]).all(axis=1)
    longest = edge_lengths(points[cells]).max(axis=1)
    return np.where(is_spanning, np.maximum(0.99 * longest, finest), np.inf)
