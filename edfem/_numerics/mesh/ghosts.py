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

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Sum the ranks' values at each node, and give the sums to owners and ghosts alike."""
        shared = Ghosted(self, int(np.prod(values.shape[1:])))
        shared.array[:] = values.reshape(shared.array.shape)
        shared.add_to_owners()
        shared.update_ghosts()
        return shared.array.reshape(values.shape).copy()

    def total[T](self, values: T) -> T:
        return values if self.comm.size == 1 else self.comm.allreduce(values)

    def largest(self, value: float) -> float:
        return value if self.comm.size == 1 else float(np.max(self.comm.allgather(value)))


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
