"""Membrane mechanisms that are read from NEURON's NMODL files."""
