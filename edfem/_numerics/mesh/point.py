"""The space of a well-mixed point: one node of unit volume, with no mesh."""

from mpi4py import MPI

import numpy as np

from edfem._numerics.grid import VERTEX, Grid, Shape
from edfem._numerics.mesh.domain import Domain
from edfem._numerics.mesh.ghosts import Nodes
from edfem._numerics.mesh.space import Space


class _Nowhere(Domain):
    def __init__(self) -> None:
        self.unit, self.low, self.high = 1e-6, np.zeros(0), np.zeros(0)


class PointSpace(Space):
    """The first rank has the node, and any others have none."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        count = int(comm.rank == 0)
        self.comm, self.domain, self.degree, self.radial_power = comm, _Nowhere(), 1, 0
        self.cell_dimension = self.ambient_dimension = self.swept_dimension = 0
        self.nodes = Nodes(comm, 1 - count, count, np.zeros(0, np.int64))
        self.x, self.cells = np.zeros((count, 3)), np.zeros((count, 1), np.int32)
        self.vertices, self.cell_integrals = self.cells, np.ones((count, 1))
        self.volume, self.whole_volume = np.ones(count), np.ones(())

    def original_cells(self) -> np.ndarray:
        return np.arange(len(self.cells))

    def grid(self, degree: int) -> Grid:
        return Grid(Shape(VERTEX), self.x[:, :0], self.cells)

    def where(self, point: np.ndarray) -> str:
        return "the point"
