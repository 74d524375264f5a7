"""Writing results, reading them back, and what is derived from them. No DOLFINx or MPI."""
