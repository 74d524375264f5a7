"""NEURON's NMODL files, read into expressions for their currents and their states' rates.

`includes` reads a file, `syntax` parses it, and `declarations` lists what it declares. `machine`
goes through its statements with symbols in place of numbers, which leaves expressions on a `tape`.
`channel` puts those together as NEURON would. What a file means is decided by algebra (`facts`,
`branches`), never by trying values. Nothing in a file is run as code.
"""
