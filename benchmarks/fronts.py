"""Spreading depression on uniform meshes: the split method against the coupled one, and its
sizes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, launch, outcome, timed, warm_up

SHEET = str(Path(__file__).parent / "data/sheet.toml")
_CORNER = {
    "cells.neuron.mechanisms.trigger.parameters.g": (
        "where(x**2 + y**2 + z**2 < (100*um)**2, 5, 0) * S/m**2"
    )
}


def _against_coupled(name: str, case: edfem.Case, target: int) -> Row:
    """Arrivals are compared once the trigger is over."""
    seconds, arrivals = [], []
    for method in ("split", "coupled"):
        warm_up(chosen := case.replace({"solver.method": method}))
        took, result = timed(lambda c=chosen: edfem.simulate(c))
        seconds.append(took)
        arrivals.append(result.front("ecs.K", 10).arrival.values)
    ours, theirs = arrivals
    miss, ratio = np.nanmax(abs(ours / theirs - 1)[theirs > 2]), seconds[1] / seconds[0]
    return Row(
        f"{name}, against the coupled method",
        f"{target} times",
        f"{ratio:.0f} times",
        ratio >= target,
        f"{seconds[0]:.3g} s against {seconds[1]:.3g} s; arrival times within {miss:.2%}",
        miss < 0.01,
    )


def _block(side: int, dimension: int, end: int, every: float) -> dict[str, Any]:
    """Cells of 20 um."""
    mesh = {"size": [f"{20 * side} um"] * dimension, "divisions": [side] * dimension}
    return {"mesh": mesh, "time.end": f"{end} s", "output": {"every": f"{every} s"}}


def against_coupled(scratch: Path, curves: Curves) -> Iterator[Row]:
    case = edfem.read_case("ellingsrud2021")
    line = case.replace({"mesh.divisions": [200]})
    yield _against_coupled("`ellingsrud2021`, 100 cells per mm", line, 5)
    yield _against_coupled("the same on a sheet", case.replace(_block(20, 2, 4, 1) | _CORNER), 10)


def scaling(scratch: Path, curves: Curves) -> Iterator[Row]:
    warm_up(edfem.read_case(SHEET))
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
    yield _on_two_ranks("the same", large, outcome(launch(SHEET, _block(100, 2, 8, 0.05), 2)))
    alone, shared = (_from_a_corner(_block(150, 2, 15, 1), ranks) for ranks in (1, 2))
    yield _size("3 by 3 mm for 15 s", shared)
    yield _on_two_ranks("the same", alone, shared)


def block(scratch: Path, curves: Curves) -> Iterator[Row]:
    yield _size("a block of 0.7 mm for 6 s", _from_a_corner(_block(35, 3, 6, 1), 2))


def _from_a_corner(changes: dict[str, Any], ranks: int) -> dict[str, Any]:
    small = _block(8, len(changes["mesh"]["size"]), 1, 1)
    warm_up(edfem.read_case("ellingsrud2021").replace(small | _CORNER))
    return outcome(launch("ellingsrud2021", changes | _CORNER, ranks))


def _size(name: str, run: dict[str, Any]) -> Row:
    return Row(
        f"`ellingsrud2021`, {name}, {run['unknowns']:,} unknowns, two ranks",
        "",
        f"{run['seconds']:.0f} s, {run['bytes'] / 1e9:.2f} GB",
        None,
        f"{run['solver']['steps']} common steps; "
        f"ions conserved to {run['conservation']['ions']:.0e}",
    )


def _on_two_ranks(name: str, alone: dict[str, Any], shared: dict[str, Any]) -> Row:
    gain, set_up = alone["seconds"] / shared["seconds"], shared["timings"]["setup"]
    details = (
        f"{shared['seconds']:.3g} s, {set_up:.2g} of them set-up, against {alone['seconds']:.3g} s"
    )
    return Row(
        f"{name}: two ranks against one", "1.6 times", f"{gain:.2f} times", gain >= 1.6, details
    )
