"""Bounds on input, far above real use, past which a case is refused at once."""

CASE_BYTES = 1_000_000
COURSE_BYTES = 50_000_000
WORKBOOK_BYTES = 200_000_000  # unpacked
MESH_BYTES = 20_000_000_000
MAP_BYTES = 1_000_000_000  # of a map or a GIFTI file, also when it is unpacked
MAP_VALUES = 150_000_000  # voxels or pixels
FORMULA_CHARACTERS = 4_000
FORMULA_DEPTH = 100
OUTPUT_TIMES = 1_000_000
PULSES = 1_000_000
SWITCHES = 250_000  # in one formula
TIMINGS = 64  # different times of one edge across the mesh; the solver restarts at each
MESH_CELLS = 2_000_000_000
FIELDS_PER_NODE = 100
FORMULA_TERMS = 20_000  # in one formula, with its definitions written out
NMODL_BYTES = 300_000
NMODL_NESTING = 40  # the depth of nested brackets, and of nested calls
NMODL_COUNT = 1_000  # entries in an array, and turns of a loop
NMODL_WORK = 100_000  # statements and operations, with calls and loops written out
NMODL_DEPTH = 120  # the longest chain of operations that leads to a current or a rate
NMODL_TABLE_ROWS = 400  # of a FUNCTION_TABLE, without the rows that interpolation gives
RECORDING_BYTES = 1_000_000_000_000
