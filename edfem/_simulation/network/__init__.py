"""The tissue around a network that NEURON runs."""
