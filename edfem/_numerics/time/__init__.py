"""Steps in time by three methods under one controller, and steady states."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
