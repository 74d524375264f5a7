"""How the cost grows with the number of sites in a recording, of sources, fields and regions."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, outcome, python, timed, warm_up

_START = """
import contextlib, io, json, sys, time, edfem
case, start = edfem.read_case("halnes2013").replace(json.loads(sys.argv[1])), time.perf_counter()
with contextlib.redirect_stderr(io.StringIO()), edfem.Simulation(case):
    print(time.perf_counter() - start)
"""


def many_sources(scratch: Path, curves: Curves) -> Iterator[Row]:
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
        with warnings.catch_warnings(action="ignore"):  # so few cells do not resolve the sites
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
        course = {"type": "time_course", "file": str(file), "time_unit": "s", "unit": "uM/s"}
        course["ions"] = {"K": 1, "Cl": 1}
        changes = {
            "sources": {n: course | {"column": n, "region": n} for n in names},
            "time.end": "0.9 s",
        }
        changes["regions"] = {
            n: {"x": [f"{i / 2} um", f"{i / 2 + 30} um"]} for i, n in enumerate(names)
        }
        return _first_start(changes, scratch)

    few, most = map(set_up, (100, 300))
    details = f"{most:.2f} s against {few:.2f} s"
    name = "set-up of 300 time courses from one file, against 100"
    yield Row(name, "at most 3.3 times", f"{most / few:.2f} times", most <= 3.3 * few, details)


def _first_start(changes: dict, scratch: Path) -> float:
    """The seconds until the paper's case can take a step, with an empty cache."""
    cache = tempfile.mkdtemp(dir=scratch)
    return outcome(python("-c", _START, json.dumps(changes), EDFEM_CACHE=cache))


def many_fields(scratch: Path, curves: Curves) -> Iterator[Row]:
    def solutes(count: int) -> dict:
        solute = {"valence": 0, "diffusivity": "1e-9 m^2/s", "in": "ecs"}
        return {f"ions.X{i}": solute for i in range(count)} | {
            f"ecs.initial.X{i}": "1 mM" for i in range(count)
        }

    gate = {"steady": "1 / (1 + exp(-(v_m + 50*mV) / (15*mV)))", "tau": "2*ms"}
    channel = {"type": "formula", "ions": {"K": 1}, "gates": {"n": gate}}
    channel["flux"] = "0.1*S/m**2 * n**4 * (v_m - E.K) / F"
    gates = {f"cells.astrocyte.mechanisms.g{i}": channel for i in range(92)}
    for name, changes, most in (
        ("40 more solutes", solutes(40), 15),
        ("92 more solutes, the most", solutes(92), 60),
        ("92 gates, by the split method", gates | {"solver.method": "split"}, 60),
    ):
        seconds = _first_start(changes, scratch)
        yield Row(f"compiling with {name}", f"{most} s", f"{seconds:.1f} s", seconds <= most, "")


def many_regions(scratch: Path, curves: Curves) -> Iterator[Row]:
    def set_up(count: int) -> float:
        ends = [f"{x} um" for x in np.linspace(0, 300, count + 1)]
        regions = {f"r{i}": {"x": ends[i : i + 2]} for i in range(count)}
        tortuosity = {"default": 1.6} | {name: 1.5 + i / 1e3 for i, name in enumerate(regions)}
        changes = {f"regions.{name}": own for name, own in regions.items()}
        case = edfem.read_case("halnes2013").replace(changes | {"ecs.tortuosity": tortuosity})
        warm_up(case)
        return edfem.simulate(case).summary["timings"]["setup"]

    few, most = map(set_up, (200, 400))
    details, name = f"{most:.2f} s against {few:.2f} s", "set-up of 400 regions, against 200"
    yield Row(name, "at most 2.4 times", f"{most / few:.2f} times", most <= 2.4 * few, details)
