"""The physics laid on a mesh: its starting values, unknowns, sources and checks."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
