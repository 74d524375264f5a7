"""Bounds on input, far above real use, past which a case is refused at once."""

CASE_BYTES = 1_000_000
COURSE_BYTES = 50_000_000
MESH_BYTES = 20_000_000_000
FORMULA_CHARACTERS = 4_000
FORMULA_DEPTH = 100
OUTPUT_TIMES = 1_000_000
PULSES = 1_000_000
SWITCHES = 250_000  # in one formula
MESH_CELLS = 2_000_000_000
FIELDS_PER_NODE = 100
FORMULA_TERMS = 20_000  # with its definitions written out
