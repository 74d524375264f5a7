"""Many small runs: a sweep, a fit and a loop of one's own, against release 959dce7."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import BIN, ROOT, Row, fastest
from benchmarks.release import python, released

RELEASE = "959dce7"
_STUDY = """
import json, sys, time, edfem
case = edfem.read_case("halnes2013").replace({"mesh.divisions": [30]})
kir, tortuosity = "cells.astrocyte.mechanisms.kir.conductance", "ecs.tortuosity"
data = edfem.simulate(case.replace({kir: "22 S/m^2", tortuosity: 1.8})).probes[["ecs.K"]]
data = data.isel(time=slice(None, None, 10)).load()
start = time.perf_counter()
if sys.argv[1] == "sweep":
    found = edfem.sweep(case, kir, [f"{g} S/m^2" for g in range(10, 30)])["ecs.K"]
else:
    found = edfem.fit(case, data, [kir, tortuosity])["value"]
print(json.dumps([time.perf_counter() - start, found.values.ravel().tolist()]))
"""


def against_release(scratch: Path, curves: Curves) -> Iterator[Row]:
    codes = ROOT, released(scratch, RELEASE)
    for study in ("sweep", "fit"):
        turns = [
            [json.loads(python(code, scratch, "-c", _STUDY, study)) for code in codes]
            for _ in range(3)
        ]
        (ours, found), (theirs, earlier) = map(min, zip(*turns, strict=True))
        apart = abs(np.divide(found, earlier) - 1).max()
        yield Row(
            f"a {study} of the paper's case on 31 nodes, against release {RELEASE}",
            "2 times",
            f"{theirs / ours:.1f} times",
            theirs >= 2 * ours and apart < 0.01,
            f"{ours:.2f} s against {theirs:.2f} s; results within {apart:.2%}",
        )


def in_pieces(scratch: Path, curves: Curves) -> Iterator[Row]:
    case = edfem.read_case("halnes2013").replace({"mesh.divisions": [30]})

    def loop(pieces: int, with_changes: bool = False) -> None:
        with edfem.Simulation(case) as sim:
            for piece, time in enumerate(np.linspace(0, 600, pieces + 1)[1:]):
                if with_changes:
                    sim.set(
                        {"cells.astrocyte.mechanisms.kir.conductance": f"{17 + piece % 2} S/m^2"}
                    )
                sim.advance_to(time)
                sim.read("ecs.K")
            sim.result()

    whole = fastest(lambda: loop(1), 5)[0]
    for name, with_changes in (("a reading", False), ("a reading and a change", True)):
        seconds = fastest(lambda own=with_changes: loop(100, own), 5)[0]
        details = f"{seconds:.2f} s against {whole:.2f} s"
        yield Row(
            f"100 pieces, each with {name}", "", f"{seconds / whole:.1f} times", None, details
        )


_LOOP = """
import json, sys, time, edfem, numpy as np
from mpi4py import MPI
case = edfem.read_case("halnes2013").replace({"mesh.divisions": [30]})
edfem.simulate(case)
values, start = np.linspace(1.4, 1.8, 1000).tolist(), time.perf_counter()
if hasattr(edfem, "ensemble"):
    found = edfem.ensemble(case, {"ecs.tortuosity": values})["ecs.K"].values
else:
    cases = (case.replace({"ecs.tortuosity": own}) for own in values)
    found = np.array([edfem.simulate(own).probes["ecs.K"].values for own in cases])
if not MPI.COMM_WORLD.rank:
    print(json.dumps([time.perf_counter() - start, found[:, 105].tolist()]))
"""


def ensemble(scratch: Path, curves: Curves) -> Iterator[Row]:
    theirs, earlier = json.loads(python(released(scratch, RELEASE), scratch, "-c", _LOOP))
    for ranks in (1, 2):
        command = [str(BIN / "mpiexec"), "-n", str(ranks), sys.executable, "-c", _LOOP]
        ours, found = json.loads(subprocess.check_output(command, cwd=scratch))
        apart = abs(np.divide(found, earlier) - 1).max()
        yield Row(
            f"an ensemble of 1,000 on 31 nodes, on {ranks} of 2 cores, against a loop of {RELEASE}",
            "2 times",
            f"{theirs / ours:.1f} times",
            theirs >= 2 * ours and apart < 0.01,
            f"{ours:.0f} s against {theirs:.0f} s; results within {apart:.2%}",
        )
