"""Spreading depression: the split method against the coupled one."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import ROOT, Row, launch, outcome, timed
from benchmarks.release import LAST_RELEASE, RELEASE, released, simulate

SHEET = str(Path(__file__).parent / "data/sheet.toml")
_CORNER = "where(x**2 + y**2 + z**2 < (100*um)**2, 5, 0) * S/m**2"


def _arrivals(result: edfem.Result) -> np.ndarray:
    return result.front("ecs.K", 10).arrival.values


def _row(name: str, target: int, seconds: list[float], arrivals: list[np.ndarray]) -> Row:
    """Arrivals are compared once the trigger is over."""
    ours, theirs = arrivals
    miss, ratio = np.nanmax(abs(ours / theirs - 1)[theirs > 2]), seconds[1] / seconds[0]
    details = f"{seconds[0]:.3g} s against {seconds[1]:.3g} s; arrival times within {miss:.2%}"
    return Row(
        name, f"{target} times", f"{ratio:.0f} times", ratio >= target and miss < 0.01, details
    )


def _against_coupled(name: str, case: edfem.Case, target: int) -> Row:
    seconds, arrivals = [], []
    for method in ("split", "coupled"):
        chosen = case.replace({"solver.method": method})
        edfem.simulate(chosen.replace({"time.end": "1 ms"}))  # compile first
        took, result = timed(lambda c=chosen: edfem.simulate(c))
        seconds.append(took)
        arrivals.append(_arrivals(result))
    return _row(f"{name}, against the coupled method", target, seconds, arrivals)


def _block(side: int, dimension: int, end: int, every: float) -> dict[str, Any]:
    """Cells of 20 um, and a trigger in one corner."""
    mesh = {"size": [f"{20 * side} um"] * dimension, "divisions": [side] * dimension}
    return {"mesh": mesh, "time.end": f"{end} s", "output": {"every": f"{every} s"}}


def against_coupled(scratch: Path, curves: Curves) -> Iterator[Row]:
    seconds, arrivals = [], []
    for code in (ROOT, released(scratch)):
        simulate(code, scratch, SHEET, {"time.end": "1 ms"})
        seconds.append(simulate(code, scratch, SHEET, {}))
        arrivals.append(_arrivals(edfem.load(scratch / "out")))
    yield _row(f"a front on a square millimetre, against release {RELEASE}", 20, seconds, arrivals)
    for name in ("ellingsrud2021", "ellingsrud2022"):
        case = edfem.read_case(name).replace({"mesh.divisions": [200]})
        yield _against_coupled(f"`{name}`, 100 cells per mm", case, 5)
    trigger = {"cells.neuron.mechanisms.trigger.parameters.g": _CORNER}
    yield _against_coupled(
        "`ellingsrud2022` on a sheet", case.replace(_block(25, 2, 4, 0.05) | trigger), 10
    )


def against_last_release(scratch: Path, curves: Curves) -> Iterator[Row]:
    """What it costs to watch for growing modes, which that release stepped over."""
    fine = {"mesh.divisions": [200]}
    cases = {"the sheet": (SHEET, {})}
    cases |= {f"`{name}`": (name, fine) for name in ("ellingsrud2021", "ellingsrud2022")}
    codes = ROOT, released(scratch, LAST_RELEASE)
    for name, (case, changes) in cases.items():
        for code in codes:  # compile first
            simulate(code, scratch, case, changes | {"time.end": "1 ms"})
        rounds = [[simulate(code, scratch, case, changes, 2) for code in codes] for _ in range(3)]
        ours, theirs = np.min(rounds, axis=0)
        details = f"{ours:.3g} s against {theirs:.3g} s"
        label = f"{name}: speed against release {LAST_RELEASE}"
        yield Row(label, "0.8 times", f"{theirs / ours:.2f} times", theirs >= 0.8 * ours, details)


def scaling(scratch: Path, curves: Curves) -> Iterator[Row]:
    outcome(launch(SHEET, {"time.end": "1 ms"}))  # compile first
    small, large = (outcome(launch(SHEET, _block(side, 2, 8, 0.05))) for side in (50, 100))
    growth = large["seconds"] / large["unknowns"] / (small["seconds"] / small["unknowns"])
    details = f"{small['seconds']:.3g} s and {large['seconds']:.3g} s"
    name = "the sheet with four times the area: time per node"
    yield Row(name, "at most 1.3 times", f"{growth:.2f} times", growth <= 1.3, details)
    shares = {name: event["time"] / large["seconds"] for name, event in large["events"].items()}
    shares |= {name: seconds / large["seconds"] for name, seconds in large["timings"].items()}
    details = (
        f"Krylov solves {shares['KSPSolve']:.0%}, set-up {shares['setup']:.0%}, output "
        f"{shares['of_which_output']:.0%}; {large['solver']['steps']} common steps"
    )
    yield Row(
        "where its time goes", "", f"the nodes' steps {shares['NodeSteps']:.0%}", None, details
    )
    shared = outcome(launch(SHEET, _block(100, 2, 8, 0.05), ranks=2))
    gain = large["seconds"] / shared["seconds"]
    name = "the same on two ranks, with the front on one side"
    yield Row(name, "1.4 times", f"{gain:.2f} times", gain >= 1.4, f"{shared['seconds']:.3g} s")


def large(scratch: Path, curves: Curves) -> Iterator[Row]:
    trigger = {"cells.neuron.mechanisms.trigger.parameters.g": _CORNER}
    for name, block in (
        ("5 by 5 mm for 60 s", (250, 2, 60, 1)),
        ("a 0.9 mm block for 18 s", (45, 3, 18, 1)),
    ):
        run = outcome(launch("ellingsrud2021", _block(*block) | trigger, ranks=2))
        yield Row(
            f"`ellingsrud2021`, {name}, {run['unknowns']:,} unknowns, two ranks",
            "completes",
            f"{run['seconds']:.0f} s, {run['bytes'] / 1e9:.2f} GB",
            run["status"] == "complete",
            f"{run['solver']['steps']} common steps; "
            f"ions conserved to {run['conservation']['ions']:.0e}",
        )
