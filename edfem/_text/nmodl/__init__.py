"""NEURON's NMODL files, read into expressions for their currents and their states' rates.

`syntax` parses a file, `declarations` lists what it declares, and `machine` goes through its
statements with symbols in place of numbers, which leaves expressions on a `tape`. `channel` puts
those together as NEURON would. Nothing in a file is run as code.
"""
