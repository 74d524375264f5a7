"""What an instrument would read: formulas of the tissue's quantities."""
