"""Spreading depression on a mesh that follows the front: on sheets, and on a human cortex."""

from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, launch, outcome, warm_up

CASE, END = "ellingsrud2021", 40
_UNIFORM = 15  # um, the largest cells that keep arrival times within 1 %
_SHORT, _ON_THE_CORTEX = 8, 20  # s
_REACHED = 1300  # um, by then


def front_from(mesh: dict[str, Any], end: float = END, at: Any = (0, 0, 0)) -> dict[str, Any]:
    squared = " + ".join(f"({a} - {c}*um)**2" for a, c in zip("xyz", at, strict=True))
    trigger = f"5*S/m**2 * exp(-({squared}) / (60*um)**2)"
    changes = {"mesh": mesh, "time.end": f"{end} s", "output": {"every": f"{min(end, 10)} s"}}
    return changes | {"cells.neuron.mechanisms.trigger.parameters.g": trigger}


def _sheet(side: int, cell: int, **keys: Any) -> dict[str, Any]:
    return {"size": [f"{side} um"] * 2, "divisions": [round(side / cell)] * 2} | keys


@cache
def _radial() -> tuple[np.ndarray, np.ndarray]:
    """Distances and arrival times, from cells of 4 um."""
    mesh = {"size": ["4 mm"], "divisions": [1000], "symmetry": "cylindrical"}
    changes = front_from(mesh, END + 2) | {"time.tolerance": 2e-4}
    arrival = edfem.simulate(edfem.read_case(CASE).replace(changes)).front("ecs.K", 10).arrival
    return arrival.x.values[arrival.notnull()], arrival.values[arrival.notnull()]


def _on_a_sheet(changes: dict[str, Any], scratch: Path) -> tuple[dict[str, Any], float]:
    """The summary, and the largest error in arrival once the trigger is over."""
    summary, result = (
        outcome(launch(CASE, changes, 2, scratch / "out")),
        edfem.load(scratch / "out"),
    )
    arrival = result.front("ecs.K", 10).arrival
    due = np.interp(np.hypot(arrival.x, arrival.y), *_radial())
    counts = (due > 2) & (due < 0.97 * summary["time_reached"])
    return summary, float(abs(arrival.values / due - 1)[counts].max())


def sheet(scratch: Path, curves: Curves) -> Iterator[Row]:
    for mesh in (_sheet(400, 400, adapt=True), _sheet(400, _UNIFORM)):
        warm_up(edfem.read_case(CASE).replace(front_from(mesh)))
    nodes, seconds = [], []
    for side in (1500, 3000):  # the later, longer front would cost a uniform mesh more
        short, its_miss = _on_a_sheet(front_from(_sheet(side, _UNIFORM), _SHORT), scratch)
        nodes.append(short["nodes"])
        seconds.append(short["timings"]["setup"] + short["timings"]["solve"] * END / _SHORT)
    ours, miss = _on_a_sheet(front_from(_sheet(20_000, 400, adapt=True)), scratch)
    theirs = np.polynomial.Polynomial.fit(nodes, seconds, 1)((round(20_000 / _UNIFORM) + 1) ** 2)
    yield Row(
        f"{END} s on 20 by 20 mm, against a uniform mesh",
        "30 times",
        f"{theirs / ours['seconds']:.0f} times",
        theirs >= 30 * ours["seconds"],
        f"{ours['seconds']:.0f} s with up to {ours['most_nodes']:,} nodes; uniform {theirs:.0f} s; "
        f"arrival times within {miss:.2%}, against {its_miss:.2%}",
        miss < 0.01,
    )


def hemisphere() -> tuple[str, np.ndarray, np.ndarray, int]:
    """The file of fsaverage5, its vertices in um, its triangles, and the occipital pole."""
    path = str(files("nilearn") / "datasets/data/fsaverage5/pial_left.gii.gz")
    vertices, triangles = nibabel.load(path).agg_data()
    return path, 1000 * vertices.astype(float), triangles, vertices[:, 1].argmin()


def cortex(scratch: Path, curves: Curves) -> Iterator[Row]:
    """So soon the front has reached no vertex, so probes lie along each edge from the pole."""
    path, vertices, triangles, pole = hemisphere()
    ends = np.setdiff1d(triangles[(triangles == pole).any(axis=1)], pole)
    ways = vertices[ends] - vertices[pole]
    places = vertices[pole] + _REACHED * ways / np.linalg.norm(ways, axis=1)[:, None]
    probes = {f"p{n}": [f"{x} um" for x in place] for n, place in enumerate(places)}
    changes = front_from({"file": path, "adapt": True}, _ON_THE_CORTEX, vertices[pole])
    changes |= {"output.probes": probes, "output.trace": ["ecs.K"]}
    warm_up(edfem.read_case(CASE).replace(changes))
    run, result = outcome(launch(CASE, changes, 2, scratch / "out")), edfem.load(scratch / "out")
    arrivals = [float(result.crossings("ecs.K", "10 mM", probe)[0]) for probe in probes]
    miss = abs(np.array(arrivals) / np.interp(_REACHED, *_radial()) - 1).max()
    yield Row(
        f"{_ON_THE_CORTEX} s of front on fsaverage5, two ranks",
        "",
        f"{run['seconds']:.0f} s, {run['bytes'] / 1e9:.2f} GB",
        None,
        f"up to {run['most_nodes']:,} nodes; arrival times within {miss:.2%}",
        miss < 0.01,
    )
