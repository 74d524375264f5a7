"""One order of the nodes for files, whatever the number of ranks.

Each rank writes and reads one unbroken slab of that order, so none holds a whole field.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Slabs:
    def __init__(self, comm: "Intracomm", keys: np.ndarray) -> None:
        """`keys` tell this rank's owned nodes apart from all others, and do not depend on ranks."""
        self.comm, self.owned = comm, len(keys)
        self._sending = np.argsort(keys)
        self._in_order = bool(np.all(np.diff(keys) > 0))
        span = max(comm.allgather(int(keys.max(initial=0)))) // comm.size + 1
        self._sent = np.bincount(keys // span, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._sorting = np.argsort(self._exchange(keys[self._sending], self._sent, self._received))
        sizes = comm.allgather(len(self._sorting))
        self.start, self.size, self.total = sum(sizes[: comm.rank]), sizes[comm.rank], sum(sizes)

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return rows
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
        return arrived

    def to_slab(self, values: np.ndarray) -> np.ndarray:
        """From local nodes to this rank's slab, along the last axis."""
        if self.comm.size == 1:
            return values if self._in_order else np.take(values, self._sending, axis=-1)
        rows = self._exchange(values.T[self._sending], self._sent, self._received)
        return np.ascontiguousarray(rows[self._sorting].T)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """From local nodes to all nodes in order, along the last axis and on every rank."""
        slab = self.to_slab(values)
        return slab if self.comm.size == 1 else np.concatenate(self.comm.allgather(slab), axis=-1)

    def to_owned(self, slab: np.ndarray) -> np.ndarray:
        """From this rank's slab to its owned nodes, along the last axis."""
        rows = self._exchange(slab.T[np.argsort(self._sorting)], self._received, self._sent)
        return rows[np.argsort(self._sending)].T
