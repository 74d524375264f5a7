"""The linear solvers, which are PETSc's, and how they are set up."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
