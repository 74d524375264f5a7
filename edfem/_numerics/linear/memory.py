"""Giving back the memory of temporary arrays, which would otherwise add to a run's peak."""

import ctypes

from mpi4py import MPI

from petsc4py import PETSc

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)  # glibc keeps what is freed until asked


def release_memory(comm: MPI.Intracomm | PETSc.Comm) -> None:
    PETSc.garbage_cleanup(comm)  # under MPI, petsc4py frees objects only when all ranks ask
    if _TRIM:
        _TRIM(0)
