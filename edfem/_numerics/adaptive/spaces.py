"""The function space on a refinement, with the tags of the user's mesh carried over."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from edfem._numerics.adaptive.nested import ON_A_FACET, Nested, shares_in
from edfem._numerics.mesh.domain import GivenMesh
from edfem._numerics.mesh.space import Space
from edfem._numerics.triangles import Triangles


class Coarse:
    """The user's mesh, whole on every rank and in an order that does not depend on the ranks."""

    def __init__(self, space: Space, numbers: np.ndarray, has_maps: bool) -> None:
        """`numbers` has that order's number for each local node."""
        self.space, self.numbers, comm, domain = space, numbers, space.comm, space.domain
        self.as_given: GivenMesh | None = domain.as_given() if has_maps else None
        order = np.argsort(np.concatenate(comm.allgather(space.original_cells())))

        def whole(by_cell: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.allgather(by_cell))[order]

        cells, geometry = whole(numbers[space.cells]), domain.mesh.geometry
        points = np.zeros((cells.max() + 1, geometry.dim))
        points[cells] = whole(geometry.x[geometry.dofmaps[0][: len(space.cells)], : geometry.dim])
        self.mesh = Nested(points, cells, np.arange(len(cells)))
        # For each tag, whether each cell has it, or each facet of each cell.
        self.tagged = {
            group: whole(np.isin(_entities(space, group[0]), members))
            for group, members in domain.groups.items()
            if group[0] >= space.cell_dimension - 1
        }

    @cached_property
    def _triangles(self) -> Triangles:
        return Triangles(self.mesh.corners)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On a curved surface: the cell that is nearest to each point, and the place on it."""
        cells, weights, _ = self._triangles.nearest(points, np.inf)
        return cells, np.einsum("pk,pka->pa", weights, self.mesh.corners[cells])


def _entities(space: Space, dimension: int) -> np.ndarray:
    """The numbers of this rank's cells as (cell, 1), or of their facets as (cell, facet)."""
    topology, count = space.mesh.topology, len(space.cells)
    if dimension == topology.dim:
        return np.arange(count)[:, None]
    topology.create_connectivity(topology.dim, dimension)
    facets = topology.connectivity(topology.dim, dimension).array.reshape(-1, topology.dim + 1)
    # A facet is numbered as the vertex that it lacks, except for the ends of an interval.
    return facets[:count, :: -1 if topology.dim == 1 else 1]


class FineSpace(Space):
    adapts = True

    def __init__(self, coarse: Coarse, nested: Nested, symmetry: str | None) -> None:
        self.coarse, self.nested, comm = coarse, nested, coarse.space.comm
        mesh = nested.in_dolfinx(comm)
        domain = replace(coarse.space.domain, mesh=mesh, groups={}, from_file=coarse.as_given)
        super().__init__(domain, comm, 1, symmetry)
        self.numbers = np.zeros(self.nodes.local, int)  # of the local nodes, in `nested`
        self.numbers[self.cells] = nested.cells[self.original_cells()]
        for group, has in coarse.tagged.items():
            domain.groups[group] = self._inherited(group[0], has)

    def _inherited(self, dimension: int, has: np.ndarray) -> np.ndarray:
        """This rank's cells or facets that lie in those of the user's mesh with a tag."""
        parents = self.nested.parents[self.original_cells()]
        own, entities = np.flatnonzero(has[parents].any(axis=1)), _entities(self, dimension)
        if dimension == self.cell_dimension:
            return own.astype(np.int32)
        corners = self.nested.points[self.numbers[self.cells[own]]]
        around, found = self.coarse.mesh.corners[parents[own]], []
        for side in range(self.cell_dimension + 1):
            centres = np.delete(corners, side, axis=1).mean(axis=1)
            is_on = (abs(shares_in(around, centres)) < ON_A_FACET) & has[parents[own]]
            found.append(entities[own[is_on.any(axis=1)], side])
        return np.unique(np.concatenate(found))

    def whole(self, values: np.ndarray) -> np.ndarray:
        """From values by local node to those at all vertices of `nested`, on every rank."""
        owned, gather = self.nodes.owned, self.comm.allgather
        whole = np.empty((len(self.nested.points), *values.shape[1:]), values.dtype)
        whole[np.concatenate(gather(self.numbers[:owned]))] = np.concatenate(gather(values[:owned]))
        return whole

    @cached_property
    def given_vertices(self) -> np.ndarray:
        """The vertex of `nested` at each vertex of the user's mesh."""
        given = self.coarse.mesh
        cells, weights = self.nested.locate(given.points, given.homes)
        return self.nested.cells[cells, weights.argmax(axis=1)]


class Picker:
    """Gives every rank the values at some vertices of a fine space's mesh."""

    def __init__(self, space: FineSpace, vertices: np.ndarray) -> None:
        local = np.full(len(space.nested.points), -1)
        local[space.numbers[: space.nodes.owned]] = np.arange(space.nodes.owned)
        self._is_own, self._total = local[vertices] >= 0, space.nodes.total
        self.nodes = local[vertices[self._is_own]]  # those of them that this rank owns

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From values at the local nodes to those at all the vertices, along the last axis."""
        picked = np.zeros((*values.shape[:-1], len(self._is_own)))
        picked[..., self._is_own] = values[..., self.nodes]
        return self._total(picked)
