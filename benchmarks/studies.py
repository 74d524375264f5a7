"""Many small runs: a sweep, a fit, an ensemble and a loop of one's own."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, fastest, outcome, python, timed

_KIR, _TORTUOSITY = "cells.astrocyte.mechanisms.kir.conductance", "ecs.tortuosity"
_MEMBERS = 100
_ENSEMBLE = f"""
import time, edfem, numpy as np
from mpi4py import MPI
case = edfem.read_case("halnes2013").replace({{"mesh.divisions": [30]}})
edfem.simulate(case)
values, start = np.linspace(1.4, 1.8, {_MEMBERS}).tolist(), time.perf_counter()
edfem.ensemble(case, {{"ecs.tortuosity": values}})
if not MPI.COMM_WORLD.rank:
    print(time.perf_counter() - start)
"""


def many_runs(scratch: Path, curves: Curves) -> Iterator[Row]:
    case = edfem.read_case("halnes2013").replace({"mesh.divisions": [30]})
    seconds = fastest(lambda: edfem.simulate(case), 5)[0]
    yield Row("the paper's case on 31 nodes", "", f"{seconds:.2f} s", None, "")
    seconds = timed(lambda: edfem.sweep(case, _KIR, [f"{g} S/m^2" for g in range(10, 30)]))[0]
    yield Row("a sweep of it over 20 values", "", f"{seconds:.1f} s", None, "")
    data = edfem.simulate(case.replace({_KIR: "22 S/m^2", _TORTUOSITY: 1.8})).probes[
        ["ecs.K", "astrocyte.v_m"]
    ]
    data = data.isel(time=slice(None, None, 10)).load()
    seconds, found = timed(lambda: edfem.fit(case, data, [_KIR, _TORTUOSITY])["value"])
    miss = abs(found.values / [22, 1.8] - 1).max()
    yield Row("a fit of two keys", "", f"{seconds:.1f} s", None, f"within {miss:.2%}", miss < 0.01)
    alone, shared = (outcome(python("-c", _ENSEMBLE, ranks=ranks)) for ranks in (1, 2))
    yield Row(
        f"an ensemble of {_MEMBERS}", "", f"{alone:.1f} s; {shared:.1f} s on two ranks", None, ""
    )


def in_pieces(scratch: Path, curves: Curves) -> Iterator[Row]:
    case = edfem.read_case("halnes2013").replace({"mesh.divisions": [30]})

    def loop(pieces: int, with_changes: bool = False) -> None:
        with edfem.Simulation(case) as sim:
            for piece, time in enumerate(np.linspace(0, 600, pieces + 1)[1:]):
                if with_changes:
                    sim.set({_KIR: f"{17 + piece % 2} S/m^2"})
                sim.advance_to(time)
                sim.read("ecs.K")
            sim.result()

    whole = fastest(lambda: loop(1), 5)[0]
    for name, with_changes in (("a reading", False), ("a reading and a change", True)):
        seconds = fastest(lambda own=with_changes: loop(100, own), 2)[0]
        details = f"{seconds:.2f} s against {whole:.2f} s"
        yield Row(
            f"100 pieces, each with {name}", "", f"{seconds / whole:.1f} times", None, details
        )
