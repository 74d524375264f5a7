"""What the keys of all processes are built from: values, compartments and tables."""
