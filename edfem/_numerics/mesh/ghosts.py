"""Values at a rank's own nodes, followed by its copies of its neighbours' nodes."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


@dataclass(frozen=True)
class Nodes:
    comm: MPI.Intracomm
    start: int  # global index of the first owned node
    owned: int
    ghosts: np.ndarray  # global indices

    @property
    def local(self) -> int:
        return self.owned + len(self.ghosts)

    @cached_property
    def global_indices(self) -> np.ndarray:
        return np.concatenate([self.start + np.arange(self.owned), self.ghosts]).astype(
            PETSc.IntType
        )

    @cached_property
    def _exchanges(self) -> dict[int, "Ghosted"]:
        """By width. Setting one up costs far more than using it."""
        return {}

    def summed(self, values: np.ndarray, mode: int = PETSc.InsertMode.ADD) -> np.ndarray:
        """Sum the ranks' values at each node, and give the sums to owners and ghosts alike."""
        if self.comm.size == 1:
            return values.astype(float, order="C")
        if (width := int(np.prod(values.shape[1:]))) not in self._exchanges:
            self._exchanges[width] = Ghosted(self, width)
        shared = self._exchanges[width]
        shared.array[:] = values.reshape(shared.array.shape)
        shared.add_to_owners(mode)
        shared.update_ghosts()
        return shared.array.reshape(values.shape).copy()

    def highest(self, values: np.ndarray) -> np.ndarray:
        """Like `summed`, for the largest of the ranks' values."""
        return values if self.comm.size == 1 else self.summed(values, PETSc.InsertMode.MAX)

    def total[T](self, values: T) -> T:
        return values if self.comm.size == 1 else self.comm.allreduce(values)

    def largest(self, value: float) -> float:
        """NaN if any rank's is, which MPI's own maximum does not promise."""
        if self.comm.size == 1:
            return value
        self.comm.Allgather(np.array(value, float), values := np.empty(self.comm.size))
        return float(values.max())

    def largest_of_each(self, values: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return values
        everyone = np.empty((self.comm.size, *values.shape))
        self.comm.Allgather(np.ascontiguousarray(values, float), everyone)
        return everyone.max(axis=0)


class Ghosted:
    """An array with a row for each local node, whose ghost rows PETSc can update."""

    def __init__(self, nodes: Nodes, width: int) -> None:
        self.array = np.zeros((nodes.local, width))
        self.owned = self.array[: nodes.owned].reshape(-1)
        self._vector = None
        if nodes.comm.size > 1:
            ghosts = nodes.ghosts.astype(PETSc.IntType)
            self._vector = PETSc.Vec().createGhostWithArray(
                ghosts, self.array.reshape(-1), (self.owned.size, None), width, nodes.comm
            )

    def set(self, owned: np.ndarray | float) -> None:
        self.owned[:] = owned
        self.update_ghosts()

    def update_ghosts(self) -> None:
        if self._vector is not None:
            self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def add_to_owners(self, mode: int = PETSc.InsertMode.ADD) -> None:
        if self._vector is not None:
            self._vector.ghostUpdate(mode, PETSc.ScatterMode.REVERSE)
