"""Points in the tissue, shared out among the vertices of their cells."""

from functools import cached_property

import numpy as np

from edfem._numerics.grid import OUTSIDE, Grid
from edfem._numerics.mesh.remarks import Remarks
from edfem._numerics.mesh.space import Space
from edfem._support.errors import CaseError


class PointShares:
    def __init__(self, space: Space, remarks: Remarks) -> None:
        self.space, self._remarks = space, remarks

    def sharing(self, key: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of each point's cell and the point's share of each, as (point, vertex).

        One rank has a point's shares, and the others have zeros.
        """
        space = self.space
        nodes, weights, excess = self.located(points)
        outside = np.flatnonzero(excess > (1e-6 if space.cell_dimension == 1 else OUTSIDE))
        if outside.size:
            which = (
                f"{outside.size} of its sites, first number {outside[0]} at "
                f"{space.where(points[outside[0]])}, are"
            )
            raise CaseError(
                f"{key}: {'it is' if len(points) == 1 else which} {space.domain.outside()}; move "
                "them inside"
            )
        is_shared, is_given = (weights > 1e-9).sum(axis=1) > 1, np.zeros(space.nodes.local, bool)
        is_given[nodes[is_shared][weights[is_shared] > 1e-9]] = True
        self._remarks.jumping[key] = np.flatnonzero(is_given[space.vertices].sum(axis=1) > 1)
        return nodes, weights

    def located(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `sharing`, for any points. It also gives how far outside each is, in cells."""
        nodes, weights, excess = self._vertex_grid.locate(1e6 * points)
        everyone = np.array(self.space.comm.allgather(excess))
        is_here = everyone.argmin(axis=0) == self.space.comm.rank
        return nodes, weights * is_here[:, None], everyone.min(axis=0)

    def densities(self, nodes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Nodal values of a degree 1 density whose integral is the given amounts at vertices."""
        count = self.space.nodes.local
        return self.per_volume(np.bincount(nodes.ravel(), amounts.ravel(), count)[:count])

    def per_volume(self, amounts: np.ndarray) -> np.ndarray:
        """Like `densities`, from this rank's amount at each local node."""
        space = self.space
        at_vertices = space.nodes.summed(amounts) / self._vertex_volumes
        if space.degree == 1:
            return at_vertices
        return space.at_nodes(at_vertices[space.vertices] @ space.hats.T)[:, 0]

    @cached_property
    def _vertex_grid(self) -> Grid:
        return self.space.grid(1)

    @cached_property
    def _vertex_volumes(self) -> np.ndarray:
        space = self.space
        parts = (space.cell_integrals @ space.hats).ravel()
        volumes = space.nodes.summed(
            np.bincount(space.vertices.ravel(), parts, space.nodes.local) * 1.0
        )
        in_si = space.domain.unit**space.swept_dimension * (space.domain.thickness or 1.0)
        return np.where(volumes > 0, volumes * in_si, np.inf)
