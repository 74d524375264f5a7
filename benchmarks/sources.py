"""How the cost grows with the number of sites in a recording, and of sources."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, timed


def many(scratch: Path, curves: Curves) -> Iterator[Row]:
    generator, times = np.random.default_rng(0), np.linspace(0, 100, 201)
    block = edfem.read_case("cube").replace(
        {"cells": {}, "sources": {}, "mesh.divisions": [12] * 3}
    )

    def played(sites: int) -> float:
        currents = np.sin(times[:, None] / 5 + generator.uniform(0, 7, sites)) / np.sqrt(sites)
        places, file = generator.uniform(0, 300, (sites, 3)), scratch / "currents.npz"
        np.savez(file, time=times, position=places, K=currents, capacitive=-currents[:, ::-1])
        source = {
            "type": "recording",
            "file": file,
            "time_unit": "ms",
            "length_unit": "um",
            "unit": "nA",
        }
        changes = {"sources.network": source, "time.end": "0.1 s", "output.every": "10 ms"}
        return timed(lambda: edfem.simulate(block.replace(changes)))[0]

    _, few, most = map(played, (5, 5, 5000))
    details = f"{most:.2f} s against {few:.2f} s"
    name = "a recording with 5,000 sites, against 5"
    yield Row(name, "at most 3 times", f"{most / few:.2f} times", most <= 3 * few, details)

    def set_up(count: int) -> float:
        """With compiling."""
        names, file = [f"s{i}" for i in range(count)], scratch / "courses.csv"
        rows = np.column_stack([np.arange(1000) / 1000, generator.uniform(size=(1000, count))])
        np.savetxt(file, rows, "%.4f", ",", header=",".join(["time", *names]), comments="")
        course = {"type": "time_course", "file": file, "time_unit": "s", "unit": "uM/s"}
        course["ions"] = {"K": 1, "Cl": 1}
        changes = {
            "sources": {n: course | {"column": n, "region": n} for n in names},
            "time.end": "1 ms",
        }
        changes["regions"] = {
            n: {"x": [f"{i / 2} um", f"{i / 2 + 30} um"]} for i, n in enumerate(names)
        }
        return timed(lambda: edfem.simulate(edfem.read_case("halnes2013").replace(changes)))[0]

    few, most = map(set_up, (100, 300))
    details = f"{most:.2f} s against {few:.2f} s"
    name = "set-up of 300 time courses from one file, against 100"
    yield Row(name, "at most 3.3 times", f"{most / few:.2f} times", most <= 3.3 * few, details)
