"""The distributed mesh: its function space, regions, surface and operators."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
