"""Newton's method through PETSc's SNES, and the test of its accuracy."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
