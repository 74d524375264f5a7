"""Hold a results folder of the paper's case against the reference table. Needs only Python."""

import csv
import sys
from pathlib import Path

PROBES = {"15": "input", "150": "middle"}

with open(Path(sys.argv[1], "probes.csv")) as file:
    found = {(row["time [s]"], row["probe"]): row for row in csv.DictReader(file)}
with open(Path(__file__).parent / "data/reference/halnes2013.csv") as file:
    rows = [row for row in csv.DictReader(file) if row["x [um]"] in PROBES]
worst = max(
    abs(float(found[row["time [s]"], PROBES[row["x [um]"]]][name]) - float(row[name]))
    for row in rows
    for name in list(row)[2:]
)
print(f"{sys.argv[1]}: within {worst:.4f} mM or mV of {len(rows)} reference rows")
sys.exit(not worst < 0.02)
