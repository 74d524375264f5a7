"""Mesh readers, regions, boundaries and the function space."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
