"""Steps in time by the coupled and the split method, and steady states."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
