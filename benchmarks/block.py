"""3D tissue: against baseline C, with mesh size, and on two ranks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import edfem
from benchmarks import plain_dolfinx
from benchmarks.line import Curves
from benchmarks.measure import (
    TOLERANCES,
    Row,
    at_probes,
    error,
    launch,
    loosest,
    outcome,
    timed,
    warm_up,
)


def _octant() -> edfem.Case:
    """A Gmsh mesh of tetrahedra, with astrocytes and with neurons whose channel is a formula."""
    case = edfem.read_case("cube")
    gate = {"steady": "1 / (1 + exp(-(v_m + 53*mV) / (15*mV)))", "tau": "2*ms"}
    neuron = case.to_dict()["cells"]["astrocyte"] | {"tortuosity": 5, "membrane_density": "1 /um"}
    neuron["mechanisms"]["kdr"] = {
        "type": "formula",
        "ions": {"K": 1},
        "flux": "g * n**4 * (v_m - E.K) / F",
        "parameters": {"g": "36 mS/cm^2"},
        "gates": {"n": gate},
    }
    return case.replace(
        {
            "mesh": {"file": Path(__file__).parent / "data/octant.msh", "unit": "um"},
            "regions.input": {"centre": ["0 um"] * 3, "radius": "60 um"},
            "cells.neuron": neuron,
        }
    )


def cube(scratch: Path, curves: Curves) -> Iterator[Row]:
    yield _against_c("cube", edfem.read_case("cube"), 30, curves)


def gmsh(scratch: Path, curves: Curves) -> Iterator[Row]:
    yield _against_c("Gmsh tetrahedra, two cell compartments", _octant(), 10, {})


def _against_c(name: str, case: edfem.Case, target: int, curves: Curves) -> Row:
    cells, points = len(case.to_dict()["cells"]), curves.setdefault("edfem, cube", [])
    tight = at_probes(edfem.simulate(case.replace({"time.tolerance": 3e-5})))

    def miss(tolerance: float) -> Any:
        seconds, result = timed(lambda: edfem.simulate(case.replace({"time.tolerance": tolerance})))
        found = error(at_probes(result), tight, cells)
        points.append((found.share, seconds))
        return found

    # C steps as edfem does, so the fast path finds where to start looking for its loosest setting.
    start = loosest(TOLERANCES[1:], miss)
    seconds, result = timed(lambda: edfem.simulate(case))
    ours = error(at_probes(result), tight, cells)
    points.append((ours.share, seconds))
    warm_up(case.replace({"solver.assembly": "plain", "solver.petsc": {"pc_type": "ilu"}}))
    for tolerance in TOLERANCES[TOLERANCES.index(start) :]:
        their_seconds, theirs = timed(lambda t=tolerance: plain_dolfinx.gmres_with_ilu(case, t))
        their_error = error(at_probes(theirs), tight, cells)
        curves.setdefault("C: plain DOLFINx, cube", []).append((their_error.share, their_seconds))
        if their_error.share <= 1:
            break
    ratio = their_seconds / seconds
    return Row(
        f"{name}, {result.summary['unknowns']:,} unknowns, against C",
        f"{target} times",
        f"{ratio:.1f} times",
        ratio >= target,
        f"edfem {seconds:.1f} s ({ours}; {_conserved(result.summary)}). C {their_seconds:.0f} s at "
        f"tolerance {tolerance:g} ({their_error})",
        ours.share <= 1,
    )


def _conserved(run: dict[str, Any]) -> str:
    return f"ions conserved to {run['conservation']['ions']:.0e}"


def _cube(scratch: Path, divisions: int, ranks: int = 1, **changes: Any) -> dict[str, Any]:
    """Until 30 s after the input begins, which takes half of the case's steps."""
    changes |= {"mesh.divisions": [divisions] * 3, "time.end": "130 s"}
    return outcome(launch("cube", changes, ranks, scratch / "out"))


def _iterations(run: dict[str, Any]) -> float:
    return run["solver"]["krylov_iterations"] / run["solver"]["linear_solves"]


def scaling(scratch: Path, curves: Curves) -> Iterator[Row]:
    warm_up(edfem.read_case("cube"))
    small, large = _cube(scratch, 20), _cube(scratch, 40)
    costs = [
        1e6 * run["seconds"] / (run["unknowns"] * run["solver"]["steps"]) for run in (small, large)
    ]
    growth = costs[1] / costs[0]
    details = f"{costs[0]:.2f} and {costs[1]:.2f} µs; {large['seconds']:.0f} s at 40"
    details += f", {_conserved(large)}"
    yield Row(
        "cube, 20 to 40 divisions: time per unknown and step",
        "at most 1.5 times",
        f"{growth:.2f} times",
        growth <= 1.5,
        details,
    )
    growth = _iterations(large) / _iterations(small)
    details = f"{_iterations(small):.2f} and {_iterations(large):.2f}"
    yield Row(
        "the same: Krylov iterations per solve",
        "at most 1.3 times",
        f"{growth:.2f} times",
        growth <= 1.3,
        details,
    )
    yield _memory(large, "one rank")

    shares = {name: event["time"] / large["seconds"] for name, event in large["events"].items()}
    shares |= {name: seconds / large["seconds"] for name, seconds in large["timings"].items()}
    yield Row(
        "where the time goes at 40 divisions",
        "",
        f"Krylov solves {shares['KSPSolve']:.0%}",
        None,
        f"Jacobians with factors {shares['SNESJacobianEval']:.0%}, residuals "
        f"{shares['SNESFunctionEval']:.0%}, set-up {shares['setup']:.0%}, "
        f"output {shares['of_which_output']:.0%}; "
        f"{large['solver']['steps']} steps, {large['solver']['linear_solves']} solves",
    )

    shared = _cube(scratch, 40, ranks=2)
    gain = large["seconds"] / shared["seconds"]
    yield Row(
        "two ranks against one, at 40 divisions",
        "1.6 times",
        f"{gain:.2f} times",
        gain >= 1.6,
        f"{_iterations(shared):.2f} iterations per solve; {shared['ghosts']:,} halo nodes; "
        f"{_conserved(shared)}",
    )
    yield _memory(shared, "two ranks")
    apart = _cube(scratch, 40, 2, **{"solver.petsc": {"mg_levels_pc_type": "bjacobi"}})
    yield Row(
        "the same, with smoothers that do not overlap",
        "",
        f"{apart['seconds'] / shared['seconds']:.2f} times the time; "
        f"{apart['bytes'] / apart['unknowns'] / 1e3:.2f} kB per unknown",
        None,
        f"{_iterations(apart):.2f} iterations per solve",
    )


def _memory(run: dict[str, Any], where: str) -> Row:
    size = run["bytes"] / run["unknowns"] / 1e3
    details = f"{run['bytes'] / 1e6:.0f} MB for {run['unknowns']:,} unknowns"
    name = f"peak memory at 40 divisions, {where}"
    return Row(name, "2.5 kB per unknown", f"{size:.2f} kB", size <= 2.5, details)


def million(scratch: Path, curves: Curves) -> Iterator[Row]:
    warm_up(edfem.read_case("cube"))
    run = _cube(scratch, 55, ranks=2)
    yield Row(
        f"cube, {run['unknowns']:,} unknowns, two ranks",
        "",
        f"{run['seconds']:.0f} s, {run['bytes'] / 1e9:.2f} GB",
        None,
        f"{run['solver']['steps']} steps, {run['solver']['linear_solves']} solves of "
        f"{_iterations(run):.2f} iterations; {_conserved(run)}",
    )
