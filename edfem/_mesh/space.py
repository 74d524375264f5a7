"""The Lagrange space that every field is in, with its nodes and their volumes."""

from functools import cached_property

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl

from edfem._compile import compile_form
from edfem._errors import CaseError
from edfem._mesh.domain import Domain
from edfem._mesh.ghosts import Nodes
from edfem._parallel import together


class Space:
    """Volumes and areas are in the mesh's own unit; `x` is in metres."""

    def __init__(self, domain: Domain, comm: MPI.Intracomm, degree: int = 1) -> None:
        """`comm` is the caller's: PETSc's garbage on the mesh's own copy would outlive the run."""
        self.domain, self.mesh = domain, domain.mesh
        self.comm, self.dimension, self.degree = comm, domain.dimension, degree
        self.V = dolfinx.fem.functionspace(self.mesh, ("Lagrange", self.degree))
        # In the discontinuous space, assembly leaves each cell's part apart.
        self.broken = dolfinx.fem.functionspace(self.mesh, ("DG", self.degree))
        index_map = self.V.dofmap.index_map
        self.nodes = Nodes(
            self.comm, index_map.local_range[0], index_map.size_local, index_map.ghosts
        )
        count = self.mesh.topology.index_map(self.dimension).size_local
        self.cells = self.V.dofmap.list[:count]
        self.broken_cells = self.broken.dofmap.list[:count]
        self.x = self.V.tabulate_dof_coordinates() * domain.unit
        self.cell_type = self.mesh.basix_cell()
        self.vertices = self.cells[:, : len(basix.geometry(self.cell_type))]
        self.simplex = self.vertices.shape[1] == self.dimension + 1

        integrals = compile_form(ufl.TestFunction(self.broken) * ufl.dx, self.comm)
        self.cell_integrals = dolfinx.fem.assemble_vector(integrals).array[self.broken_cells]
        self.volume = self.nodes.summed(self.on_nodes(self.cell_integrals))
        self.whole_volume = self.integral(np.ones(self.nodes.owned))
        with together(self.comm):
            if not np.all(self.cell_integrals.sum(axis=1) > 0):
                raise CaseError("mesh.file: a cell has no volume; mesh the geometry again")

    def corners(self) -> np.ndarray:
        """(cell, vertex, axis)"""
        return self.x[self.vertices, : self.dimension]

    def on_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Add this rank's values by cell and node into its nodes."""
        return np.bincount(self.cells.ravel(), by_cell.ravel(), self.nodes.local).astype(float)

    @cached_property
    def node_sizes(self) -> np.ndarray:
        """Like `volume`, but positive for any degree."""
        sizes = self.cell_integrals.mean(axis=1).repeat(self.cells.shape[1])
        return self.nodes.summed(self.on_nodes(sizes))

    def at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """From values at each cell's nodes to their mean by volume, as (node, component)."""
        components = by_cell.reshape(*self.cells.shape, int(np.prod(by_cell.shape[2:]))).T
        sizes = self.cell_integrals.mean(axis=1)
        sums = np.column_stack([self.on_nodes((values * sizes).T) for values in components])
        return self.nodes.summed(sums) / self.node_sizes[:, None]

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Over the tissue, of values whose last axis is the nodes."""
        owned = self.nodes.owned
        return self.nodes.total(values[..., :owned] @ self.volume[:owned])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.integral(values) / self.whole_volume

    def where(self, point: np.ndarray) -> str:
        return ", ".join(
            f"{'xyz'[i]} = {round(point[i] * 1e6, 6) + 0:.4g} um" for i in range(self.dimension)
        )
