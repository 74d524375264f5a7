"""The model of tissue, as a list of processes. Each process has a folder of its own."""
