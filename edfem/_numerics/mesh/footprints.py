"""Sites on the mesh: the share of each site that each node has."""

from collections.abc import Iterator

import numpy as np

from edfem._numerics.grid import OUTSIDE
from edfem._numerics.mesh.regions import Regions

_MOST_ACROSS = 32  # points; on a still finer mesh, diffusion soon evens out the gaps
# Sharing a point among nodes adds to a ball's variance of R^2 / 5, so R^2 is made smaller by this
# times h^2, by degree. Lumping takes a fifth of h^2 / 6 back, and with degree 2 it adds h^2 / 4.
_SMEAR = 2 / 3, 5 / 4
_AT_ONCE = 50_000  # points


class Footprints:
    """A site is a point, or the part of a ball that lies in the tissue. Lengths are in metres.

    The same shares spread what a site gives and average what it feels. Every rank has all sites.
    """

    def __init__(
        self, regions: Regions, key: str, centres: np.ndarray, radii: np.ndarray | None = None
    ) -> None:
        from scipy import sparse

        self._regions, space = regions, regions.space
        self.space, shape = space, (len(centres), space.nodes.local)
        nodes, shares = regions.points.sharing(key, centres)
        sites = np.arange(len(centres)).repeat(nodes.shape[1])
        matrix = sparse.csr_array((shares.ravel(), (sites, nodes.ravel())), shape)
        is_here = shares.any(axis=1)
        self.cell_sizes = np.zeros(centres.shape)  # by site and axis, around its centre
        self.cell_sizes[is_here] = np.ptp(space.x[nodes[is_here], : centres.shape[1]], axis=1)
        self.cell_sizes = space.nodes.total(self.cell_sizes)
        if radii is not None:
            matrix *= 1e-9  # so that a ball with no points, such as a small one, is its centre
            for sites, points, weights in self._points(centres, radii):
                nodes, shares, excess = regions.points.located(points)
                shares *= (weights * (excess <= (OUTSIDE if space.domain.is_surface else 1e-6)))[
                    :, None
                ]
                places = sites.repeat(nodes.shape[1]), nodes.ravel()
                matrix += sparse.csr_array((shares.ravel(), places), shape)
        matrix.eliminate_zeros()
        self._means = sparse.diags_array(1 / space.nodes.total(matrix.sum(axis=1))) @ matrix
        self._spread = self._means.T.tocsr()
        self.nodes = np.unique(self._means.indices)  # those that have any share

    def _points(self, centres: np.ndarray, radii: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Lattices in the balls, with two points to a cell: their sites, places and weights."""
        space, domain = self.space, self.space.domain
        low = np.maximum(centres - radii[:, None], domain.low * domain.unit)
        widths = np.minimum(centres + radii[:, None], domain.high * domain.unit).clip(low) - low
        cells = self.cell_sizes.max(axis=1, keepdims=True) if domain.is_surface else self.cell_sizes
        scales = np.sqrt((1 - _SMEAR[space.degree - 1] * (cells / radii[:, None]) ** 2).clip(0))
        counts = np.ceil(2 * widths / cells).clip(1, _MOST_ACROSS).astype(int)
        kinds, kind_of = np.unique(counts, axis=0, return_inverse=True)
        for kind, count in enumerate(kinds):
            lattice = (np.indices(count).reshape(len(count), -1).T + 0.5) / count
            alike, size = (
                np.flatnonzero((kind_of == kind) & scales.any(axis=1)),
                _AT_ONCE // len(lattice) + 1,
            )
            for own in np.split(alike, range(size, len(alike), size)):
                points = low[own, None] + lattice * widths[own, None]
                depths = radii[own, None] - np.linalg.norm(points - centres[own, None], axis=2)
                # A point near the ball's surface stands for a box that lies partly outside.
                weights = (0.5 + depths / (widths[own] / count).max(axis=1)[:, None]).clip(0, 1)
                weights *= (points[..., 0] / (low + widths)[own, :1]) ** space.radial_power
                points += (points - centres[own, None]) * (scales[own, None] - 1)
                inside = weights > 0
                yield own[inside.nonzero()[0]], points[inside], weights[inside]

    def densities(self, amounts: np.ndarray) -> np.ndarray:
        """From (row, site) to (row, local node). Each row integrates to its sum."""
        return np.array([self._regions.points.per_volume(self._spread @ row) for row in amounts])

    def means(self, values: np.ndarray) -> np.ndarray:
        """From (row, local node) to (row, site)."""
        return self.space.nodes.total(np.array([self._means @ row for row in values]))
