"""The nearest point on a surface of triangles in 3D."""

import itertools
from collections.abc import Iterator

import numpy as np

_TARGETS_AT_ONCE = 20_000


class Triangles:
    def __init__(self, corners: np.ndarray) -> None:
        """`corners` has the shape (triangle, corner, axis)."""
        from scipy.spatial import KDTree

        self._corners, centres = corners, corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        # Triangles of one size share a tree, so that a few large ones do not widen every search.
        sizes = np.ceil(np.log2(radii))
        members = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self._groups = [(own, KDTree(centres[own]), radii[own].max()) for own in members]

    def nearest(
        self, targets: np.ndarray, reach: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each target: its triangle, the weights of that one's corners, and the distance.

        The distance is infinite if it is beyond `reach`.
        """
        found, weights = np.zeros(len(targets), int), np.zeros((len(targets), 3))
        distances = np.full(len(targets), np.inf)
        for first in range(0, len(targets) if self._groups else 0, _TARGETS_AT_ONCE):
            pairs = self._candidates(targets[first : first + _TARGETS_AT_ONCE], reach)
            target, triangle = np.concatenate(list(pairs), axis=1) + [[first], [0]]
            shares, gaps = _projected(targets[target], self._corners[triangle])
            order = np.lexsort((gaps, target))
            hit, best = np.unique(target[order], return_index=True)
            best = order[best]
            found[hit], weights[hit], distances[hit] = triangle[best], shares[best], gaps[best]
        return found, weights, np.where(distances <= reach, distances, np.inf)

    def _candidates(self, targets: np.ndarray, reach: float) -> Iterator[np.ndarray]:
        """Pairs of a target and a triangle that may be its nearest."""
        nearby = (self._corners[own[tree.query(targets)[1]]] for own, tree, _ in self._groups)
        bound = np.minimum(reach, np.min([_projected(targets, c)[1] for c in nearby], axis=0))
        for own, tree, radius in self._groups:
            near = tree.query_ball_point(
                targets, (bound + radius) * (1 + 1e-9), return_sorted=False
            )
            triangles = own[np.fromiter(itertools.chain.from_iterable(near), int)]
            yield np.array([np.arange(len(near)).repeat(list(map(len, near))), triangles])


def _projected(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners' weights at the nearest point of each triangle, and the distance to that."""
    sides, offsets = corners[:, 1:] - corners[:, :1], points - corners[:, 0]
    along = np.linalg.solve(sides @ sides.mT, sides @ offsets[..., None])[..., 0]
    options = np.zeros((4, len(points), 3))  # within the triangle, and on each of its edges
    options[0] = np.column_stack([1 - along.sum(axis=1), along])
    for option, (a, b) in zip(options[1:], ((0, 1), (1, 2), (2, 0)), strict=True):
        edge = corners[:, b] - corners[:, a]
        share = np.clip(((points - corners[:, a]) * edge).sum(axis=1) / (edge**2).sum(axis=1), 0, 1)
        option[:, a], option[:, b] = 1 - share, share
    gaps = np.linalg.norm(np.einsum("opc,pca->opa", options, corners) - points, axis=2)
    gaps[0, options[0].min(axis=1) < 0] = np.inf
    return options[gaps.argmin(axis=0), np.arange(len(points))], gaps.min(axis=0)
