"""Units and formulas, read from the text that users write and never run as code."""
