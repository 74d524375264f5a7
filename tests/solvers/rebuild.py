"""Rebuild the reference tables with the independent solvers, which use nothing of edfem.

    python tests/solvers/rebuild.py FOLDER [TABLE...]

Each new table has the rows and columns of the one in tests/data/reference.
"""

import sys
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from solvers import depression
from solvers.buffering import Buffering, Case
from solvers.flow import M1, M2, M3, SAETRA, Flow, FlowCase
from solvers.saline import Slice

REFERENCE = Path(__file__).parents[1] / "data/reference"
CENTRE = {"zone": (0.0, 60e-6)}
THIN = Case(length=150e-6, window=(10.0, 40.0), t_end=60.0)
AS_PRINTED = Case(o_m=4.8e5, p_max=1.12e-6, j_in=7e-8)
# Each gives a solver on a mesh that is so many times as fine as its coarser one.
ON_MESHES = {
    "halnes2013": lambda n: Buffering(Case(), 600 * n),
    "halnes2013_table1_as_printed": lambda n: Buffering(AS_PRINTED, 600 * n),
    "disc": lambda n: Buffering(Case(symmetry=1, **CENTRE), 600 * n),
    "ball": lambda n: Buffering(Case(symmetry=2, **CENTRE), 600 * n),
    "saetra2023_swelling": lambda n: Flow(FlowCase(**SAETRA), 600 * n),
    "saetra2023_m1": lambda n: Flow(FlowCase(**SAETRA | M1), 600 * n),
    "saetra2023_m2": lambda n: Flow(FlowCase(**SAETRA | M2), 600 * n),
    "saetra2023_m3": lambda n: Flow(FlowCase(**SAETRA | M3), 600 * n),
    "saetra2023_disc": lambda n: Flow(FlowCase(symmetry=1, **SAETRA | M3 | CENTRE), 600 * n),
    "slice": lambda n: Slice(THIN, 1e-6 / n, 100e-6, 0.0),
    "slice_end_feet": lambda n: Slice(THIN, 1e-6 / n, 100e-6, 2e4),
}
WAVES = {"ellingsrud2021": "two", "ellingsrud2022": "three"}
TABLES = [*ON_MESHES, *WAVES, "halnes2013_fluxes"]


def stored(name):
    """A table's header and its rows."""
    path = REFERENCE / f"{name}.csv"
    header = path.read_text("utf-8").partition("\n")[0].split(",")
    return header, np.genfromtxt(path, delimiter=",", skip_header=1)


def fluxes(places):
    """In umol/m^2/s at 400 s: for each ion the four along the tissue, and that of the membrane."""
    solver = Buffering(case := Case(), 1200).solve(1e-9)
    f, columns = solver.at(400), []
    for k in range(3):
        for name, share in (
            ("jdi", case.a_i),
            ("jfi", case.a_i),
            ("jde", case.a_e),
            ("jfe", case.a_e),
        ):
            columns.append(np.interp(places, solver.faces, share * np.pad(f[name][k], 1)))
        columns.append(np.interp(places, solver.x, f["jm"][k]))
    return 1e6 * np.transpose(columns)


def rebuilt(name):
    header, rows = stored(name)
    if name in WAVES:
        found = depression.courses(WAVES[name], rows[:, 0])
        return np.column_stack([rows[:, 0], *(found[title.split()[0]] for title in header[1:])])
    if name not in ON_MESHES:
        return np.column_stack([rows[:, 0], fluxes(1e-6 * rows[:, 0])])
    coarse, fine = (
        np.array([solver.probe(t, 1e-6 * x) for t, x in rows[:, :2]])
        for solver in (ON_MESHES[name](n).solve(1e-9) for n in (1, 2))
    )
    return np.column_stack([rows[:, :2], fine + (fine - coarse) / 3])  # they are of second order


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for name in sys.argv[2:] or TABLES:
        lines = [",".join(f"{v:.7g}".replace("nan", "") for v in row) for row in rebuilt(name)]
        (folder / f"{name}.csv").write_text("\n".join([",".join(stored(name)[0]), *lines, ""]))
        print(name, flush=True)
