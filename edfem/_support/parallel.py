"""Make the ranks of a communicator succeed or fail together."""

from __future__ import annotations

import os
import sys
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from edfem._support.errors import CaseError, EdfemError, RunError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    import numpy as np

RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too
_FORWARDING = 1.0  # seconds for mpiexec to pass a message on; an abort drops what it has not read


def is_first_rank() -> bool:
    """Whether this is rank 0. Before MPI is loaded, the launcher's environment variables tell."""
    if mpi := sys.modules.get("mpi4py.MPI"):
        return mpi.COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


@contextmanager
def together(comm: Intracomm) -> Iterator[None]:
    """Raise on every rank what any rank raises. The block itself must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        reason = os.strerror(error.errno) if error.errno else error
        failure = RunError(f"{where}{reason}; check the free space and the permissions")
    except Exception as error:
        failure = error
    if comm.size > 1:
        portable = failure if isinstance(failure, EdfemError | None) else RunError(repr(failure))
        failure = next((found for found in comm.allgather(portable) if found), None)
    if failure:
        raise failure


def on_root[T](comm: Intracomm, task: Callable[[], T]) -> T:
    """Do the task on rank 0, and give every rank its value or its error."""
    with together(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value)


def require_alike(values: np.ndarray, key: str, comm: Intracomm) -> None:
    if comm.size > 1 and len(set(comm.allgather(zlib.crc32(values.tobytes())))) > 1:
        raise CaseError(f"{key}: the ranks give different values; let each give those of all sites")


@contextmanager
def never_hanging(comm: Intracomm) -> Iterator[None]:
    """Abort the job if this rank fails alone, since the others would wait for it for ever."""
    if comm.size == 1:
        yield
        return
    side = comm.Dup()
    try:
        yield
    except Exception as error:
        arrival, deadline = side.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrival.Test():
            if time.monotonic() > deadline:
                # PETSc wraps what was raised in one of its callbacks.
                cause = traceback.format_exception_only(error.__cause__ or error)[-1].strip()
                print(f"error on rank {comm.rank}: {cause}", file=sys.stderr, flush=True)
                time.sleep(_FORWARDING)
                comm.Abort(1)
                os._exit(1)  # MPICH's abort can return before the launcher ends this rank
            time.sleep(0.01)
        raise
    finally:
        side.Free()
