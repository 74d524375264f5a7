"""The public functions. Each imports the solver only when it is called."""
