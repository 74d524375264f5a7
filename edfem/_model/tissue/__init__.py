"""The compartments on a mesh, which every process acts on, and the base of processes."""
