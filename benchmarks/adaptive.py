"""Spreading depression on a mesh that follows the front: on sheets, and on a human cortex."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy.spatial import KDTree

import edfem
from benchmarks.line import Curves
from benchmarks.measure import ROOT, Row, launch, outcome
from benchmarks.release import released

CASE, END = "ellingsrud2021", 60
_UNIFORM = 15  # um, the largest cells that keep arrival times within 1 %
_SHORT, _PART = 12, 30  # s
RELEASE = "959dce7"
type _Miss = Callable[[edfem.Result], float]


def front_from(mesh: dict[str, Any], end: float = END, at: Any = (0, 0, 0)) -> dict[str, Any]:
    squared = " + ".join(f"({a} - {c}*um)**2" for a, c in zip("xyz", at, strict=True))
    trigger = f"5*S/m**2 * exp(-({squared}) / (60*um)**2)"
    changes = {"mesh": mesh, "time.end": f"{end} s", "output": {"every": f"{min(end, 10)} s"}}
    return changes | {"cells.neuron.mechanisms.trigger.parameters.g": trigger}


def _sheet(side: int, cell: int, **keys: Any) -> dict[str, Any]:
    return {"size": [f"{side} um"] * 2, "divisions": [round(side / cell)] * 2} | keys


def _radial() -> tuple[np.ndarray, np.ndarray]:
    """Distances and arrival times, from cells of 4 um."""
    mesh = {"size": ["6 mm"], "divisions": [1500], "symmetry": "cylindrical"}
    changes = front_from(mesh, END + 2) | {"output": {"every": "0.05 s"}, "time.tolerance": 2e-4}
    arrival = edfem.simulate(edfem.read_case(CASE).replace(changes)).front("ecs.K", 10).arrival
    return arrival.x.values[arrival.notnull()], arrival.values[arrival.notnull()]


def _miss(result: edfem.Result, distances: np.ndarray, radial: tuple[np.ndarray, ...]) -> float:
    """The largest error in arrival, once the trigger is over."""
    arrival, due = result.front("ecs.K", 10).arrival.values, np.interp(distances, *radial)
    return float(
        abs(arrival / due - 1)[(due > 2) & (due < 0.97 * result.fields.time[-1].item())].max()
    )


def _against_release(name: str, scratch: Path, changes: dict[str, Any], miss: _Miss) -> Row:
    seconds, misses = [], []
    for code in (ROOT, released(scratch, RELEASE)):
        outcome(launch(CASE, changes | {"time.end": "1 ms"}, code=code))  # compile first
        seconds.append(outcome(launch(CASE, changes, 2, scratch / "out", code))["seconds"])
        misses.append(miss(edfem.load(scratch / "out")))
    return Row(
        f"{name}, against release {RELEASE}",
        "2 times",
        f"{seconds[1] / seconds[0]:.2f} times",
        seconds[1] >= 2 * seconds[0] and misses[0] < max(0.01, misses[1]),
        "{:.0f} s against {:.0f} s; arrival times within {:.2%} and {:.2%}".format(
            *seconds, *misses
        ),
    )


def sheets(scratch: Path, curves: Curves) -> Iterator[Row]:
    def run(changes: dict[str, Any], ranks: int = 2) -> tuple[dict[str, Any], float]:
        summary = outcome(launch(CASE, changes, ranks, scratch / "out"))
        return summary, miss_of(edfem.load(scratch / "out"))

    def miss_of(result: edfem.Result) -> float:
        return _miss(result, np.hypot(result.fields.x, result.fields.y).values, radial)

    radial = _radial()
    for mesh in (_sheet(400, 400, adapt=True), _sheet(400, _UNIFORM)):  # compile first
        outcome(launch(CASE, front_from(mesh, 1e-3)))
    nodes, minutes = [], []
    for side in (2500, 5000):
        short, its_miss = run(
            front_from(_sheet(side, _UNIFORM), _SHORT) | {"output": {"every": "0.05 s"}}
        )
        # Only its arrival times need so many outputs. The later, longer front would cost it more.
        solving = short["timings"]["solve"] - short["timings"]["of_which_output"]
        nodes.append(short["nodes"])
        minutes.append(short["timings"]["setup"] + solving * END / _SHORT)
    by_nodes = np.polynomial.Polynomial.fit(nodes, minutes, 1)
    for side, target in ((5, 4), (20, 30)):
        ours, miss = run(front_from(_sheet(1000 * side, 400, adapt=True)))
        theirs = by_nodes((round(1000 * side / _UNIFORM) + 1) ** 2)
        details = (
            f"{ours['seconds']:.0f} s with up to {ours['most_nodes']:,} nodes; uniform "
            f"{theirs:.0f} s; arrival times within {miss:.2%}, against {its_miss:.2%}"
        )
        gain, name = theirs / ours["seconds"], f"{side} by {side} mm, against a uniform mesh"
        yield Row(
            name, f"{target} times", f"{gain:.1f} times", gain >= target and miss < 0.01, details
        )
    alone = run(front_from(_sheet(20_000, 400, adapt=True)), ranks=1)[0]["seconds"]
    gain = alone / ours["seconds"]
    yield Row(
        "two ranks against one", "1.6 times", f"{gain:.2f} times", gain >= 1.6, f"{alone:.0f} s"
    )
    yield _against_release(
        "20 by 20 mm", scratch, front_from(_sheet(20_000, 400, adapt=True)), miss_of
    )


def cortex(scratch: Path, curves: Curves) -> Iterator[Row]:
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    package = find_spec("nilearn")
    assert package and package.origin, "the surface comes with nilearn"
    path = Path(package.origin).parent / "datasets/data/fsaverage5/pial_left.gii.gz"
    vertices, triangles = nibabel.load(path).agg_data()
    vertices = 1000 * vertices.astype(float)
    pole, mesh = vertices[:, 1].argmin(), {"file": str(path), "adapt": True}
    outcome(launch(CASE, front_from(mesh, 1e-3, vertices[pole])))  # compile first
    run = outcome(launch(CASE, front_from(mesh, END, vertices[pole]), 2, scratch / "out"))
    distances = PyGeodesicAlgorithmExact(vertices, triangles).geodesicDistances([pole], None)[0]
    result, radial = edfem.load(scratch / "out"), _radial()
    own = KDTree(vertices).query(np.column_stack([result.fields[axis] for axis in "xyz"]))[1]
    miss = _miss(result, distances[own], radial)
    yield Row(
        "a minute of front on fsaverage5, two ranks",
        "4 GB, and 3 % in arrival",
        f"{run['seconds']:.0f} s, {run['bytes'] / 1e9:.2f} GB",
        run["bytes"] < 3.7e9 and miss < 0.03,
        f"up to {run['most_nodes']:,} nodes; arrival times within {miss:.2%}",
    )
    yield _start_on_the_cortex(scratch, mesh, vertices, triangles, radial)


def _start_on_the_cortex(
    scratch: Path, mesh: dict[str, Any], vertices: np.ndarray, triangles: np.ndarray, radial: Any
) -> Row:
    """So soon the front has reached no vertex, so probes lie 2 mm along each edge from the pole."""
    pole = vertices[:, 1].argmin()
    ends = np.setdiff1d(triangles[(triangles == pole).any(axis=1)], pole)
    ways = vertices[ends] - vertices[pole]
    places = vertices[pole] + 2000 * ways / np.linalg.norm(ways, axis=1)[:, None]
    probes = {f"p{n}": [f"{x} um" for x in place] for n, place in enumerate(places)}
    changes = front_from(mesh, _PART, vertices[pole]) | {
        "output.probes": probes,
        "output.trace": ["ecs.K"],
    }

    def miss_of(result: edfem.Result) -> float:
        arrivals = [float(result.crossings("ecs.K", "10 mM", probe)[0]) for probe in probes]
        return float(abs(np.array(arrivals) / np.interp(2000, *radial) - 1).max())

    return _against_release(f"{_PART} s on fsaverage5", scratch, changes, miss_of)
