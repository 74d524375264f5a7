"""The same laws as the weak form's, printed as C and compiled into loops."""

from mpi4py import MPI as _MPI  # noqa: F401  libmpi must be loaded before PETSc and DOLFINx
