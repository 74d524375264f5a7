"""A whole passage over a hemisphere by `spread`, against exact distances along the surface."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import edfem
from benchmarks.adaptive import CASE, front_from, hemisphere
from benchmarks.line import Curves
from benchmarks.measure import Row, outcome, python, warm_up

SPEED = 85.0  # um/s: the published 5.1 mm/min
_SPREAD = """
import json, sys, time, edfem
case = edfem.read_case("ellingsrud2021").replace(json.loads(sys.argv[1]))
start = time.perf_counter()
edfem.spread(case, "ecs.K > 10 mM", sys.argv[2], overwrite=True)
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([time.perf_counter() - start, int(peak) * 1024]))
"""


def passage(scratch: Path, curves: Curves, refine: int = 0) -> Iterator[Row]:
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    path, vertices, triangles, pole = hemisphere()
    distances = PyGeodesicAlgorithmExact(vertices, triangles).geodesicDistances([pole], None)[0]

    for mesh in ({}, {"symmetry": "cylindrical"}):  # the plane wave, and its launch
        line = {"size": ["1 mm"], "divisions": [10], "adapt": True} | mesh
        warm_up(edfem.read_case(CASE).replace(front_from(line)))
    most_seconds, most_bytes = (300, np.inf) if refine else (60, 2e9)
    changes = front_from({"file": path, "refine": refine}, 2760, vertices[pole])
    changes["output"] = {"every": "60 s"}
    seconds, size = outcome(python("-c", _SPREAD, json.dumps(changes), scratch / "out"))
    front = edfem.load(scratch / "out").front("ecs.K", 10)
    nodes = KDTree(np.column_stack([front.x, front.y, front.z])).query(vertices)[1]
    far = distances > 1e4
    miss = abs(front.arrival.values[nodes][far] * SPEED / distances[far] - 1).max()
    yield Row(
        f"46 minutes by spread, on fsaverage5 with {front.x.size:,} vertices",
        f"{most_seconds} s",
        f"{seconds:.0f} s, {size / 1e9:.2f} GB",
        seconds < most_seconds and size < most_bytes,
        f"arrivals beyond 10 mm within {miss:.2%}",
        miss < 0.015,
    )
