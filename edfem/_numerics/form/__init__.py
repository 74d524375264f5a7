"""The weak form of a system of laws, in plain DOLFINx."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
