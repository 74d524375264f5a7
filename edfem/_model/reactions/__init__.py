"""Chemical reactions between the solutes of a compartment."""
