"""Units, formulas and tables, read from the text that users write."""
