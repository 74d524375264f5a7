"""Time stepping, steady states and linear solvers, with PETSc."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc
