"""A refinement of the user's mesh of simplices, which every rank holds whole.

DOLFINx refines but cannot coarsen, so each mesh is refined afresh from a coarse one. Every rank
does that alone and gets the same mesh, so the mesh does not depend on the number of ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.spatial import KDTree

from edfem._numerics.grid import inverse

# Gives the longest edge that each cell may have, from the points and the cells.
type Wanted = Callable[[np.ndarray, np.ndarray], np.ndarray]

ON_A_FACET = 1e-9  # as a barycentric coordinate
_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


class Outgrown(Exception):
    """The mesh would have more nodes than are allowed."""


def edge_lengths(corners: np.ndarray) -> np.ndarray:
    """As (cell, edge) in DOLFINx's order, from corners as (cell, corner, axis)."""
    first, second = np.transpose(basix.topology(_SIMPLICES[corners.shape[1] - 2])[1])
    sides = corners[:, first] - corners[:, second]
    return np.sqrt(np.einsum("cea,cea->ce", sides, sides))


def shares_in(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each point in its own simplex, as (point, corner)."""
    along = np.einsum(
        "pa,pak->pk", points - corners[:, 0], inverse(corners[:, 1:] - corners[:, :1])
    )
    return np.column_stack([1 - along.sum(axis=1), along])


@dataclass(frozen=True, eq=False)
class Nested:
    """Coordinates are in the mesh's own unit."""

    points: np.ndarray
    cells: np.ndarray
    parents: np.ndarray  # the cell of the user's mesh that each cell lies in

    @cached_property
    def corners(self) -> np.ndarray:
        return self.points[self.cells]

    def in_dolfinx(self, comm: MPI.Intracomm) -> dolfinx.mesh.Mesh:
        """The mesh, shared out among the ranks by DOLFINx's partitioner."""
        points, cells = (np.array_split(a, comm.size)[comm.rank] for a in (self.points, self.cells))
        kind, axes = _SIMPLICES[self.cells.shape[1] - 2], self.points.shape[1:]
        geometry = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=axes))
        return dolfinx.mesh.create_mesh(comm, cells, geometry, points)

    def refined(self, wanted: Wanted, most_nodes: float) -> "Nested":
        """Bisect edges until none is longer than its cell wants."""
        mesh = self.in_dolfinx(MPI.COMM_SELF)
        parents, found = self.parents[mesh.topology.original_cell_index], self
        while True:
            topology, points = mesh.topology, mesh.geometry.x[:, : self.points.shape[1]]
            cells = mesh.geometry.dofmaps[0]
            is_long = edge_lengths(points[cells]) > wanted(points, cells)[:, None] * (1 + 1e-9)
            if not is_long.any():
                return found
            topology.create_connectivity(topology.dim, 1)
            edges = np.unique(topology.connectivity(topology.dim, 1).array[is_long.ravel()])
            if len(points) + len(edges) > most_nodes:
                raise Outgrown(len(points) + len(edges))
            mesh, origins, _ = dolfinx.mesh.refine(mesh, edges, None)
            parents = parents[origins[mesh.topology.original_cell_index]]
            points = mesh.geometry.x[:, : self.points.shape[1]].copy()
            found = replace(
                self, points=points, cells=mesh.geometry.dofmaps[0].copy(), parents=parents
            )

    def part(self, chosen: np.ndarray) -> "Nested":
        """Some of its cells, with their own vertices alone."""
        used, cells = np.unique(self.cells[chosen], return_inverse=True)
        cells = cells.reshape(-1, self.cells.shape[1])
        return Nested(self.points[used], cells, self.parents[chosen])

    def halved(self, times: int, most_nodes: float) -> "Nested":
        """With every edge bisected so many times."""
        passes = iter([0.0] * times)
        return self.refined(lambda _, cells: np.full(len(cells), next(passes, np.inf)), most_nodes)

    @cached_property
    def homes(self) -> np.ndarray:
        """For each vertex, one cell of the user's mesh that holds it."""
        homes = np.zeros(len(self.points), int)
        homes[self.cells] = self.parents[:, None]
        return homes

    def _apart(self, points: np.ndarray, homes: np.ndarray) -> np.ndarray:
        """One more coordinate keeps a search within a cell of the user's mesh, and so from
        crossing a wall or a sulcus."""
        return np.column_stack([points, homes * 2.0 * np.ptp(self.points, axis=0).sum()])

    @cached_property
    def _centres(self) -> KDTree:
        centres = self._apart(self.corners.mean(axis=1), self.parents)
        return KDTree(centres, balanced_tree=False, compact_nodes=False)

    def locate(self, points: np.ndarray, homes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each point of another refinement, and its vertices' weights."""
        cells, weights = np.zeros(len(points), int), np.zeros((len(points), self.cells.shape[1]))
        left, targets, tried = np.arange(len(points)), self._apart(points, homes), 0
        best = np.full(len(points), -np.inf)
        while len(left) and tried < len(self.cells):
            ranks = np.arange(tried, min(3 * tried + 1, len(self.cells))) + 1
            near, tried = self._centres.query(targets[left], ranks)[1], ranks[-1]
            is_home = self.parents[near] == homes[left, None]
            shares = shares_in(self.corners[near.ravel()], points[left].repeat(len(ranks), axis=0))
            shares = shares.reshape(*near.shape, -1)
            depths = np.where(is_home, shares.min(axis=2), -np.inf)
            rows = np.flatnonzero(depths.max(axis=1) > best[left])
            chosen = rows, depths.argmax(axis=1)[rows]
            cells[left[rows]], weights[left[rows]] = near[chosen], shares[chosen]
            best[left[rows]] = depths[chosen]
            left = left[(best[left] < -1e-7) & is_home[:, -1]]
        weights[weights < 1e-7] = 0  # so that a vertex of both meshes keeps its value exactly
        return cells, weights / weights.sum(axis=1, keepdims=True)
