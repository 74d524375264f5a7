"""A model's declarations laid on a mesh, and how the solvers see their discrete equations."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
