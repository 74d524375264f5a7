"""Meshes, regions, the function space, the form and its fast assembly."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
