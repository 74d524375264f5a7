"""What sees each step of a run, and keeps something of it."""
