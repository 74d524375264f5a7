"""What every layer shares: errors, limits on input, locks, and failing together under MPI."""
