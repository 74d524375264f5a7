"""A whole passage over a hemisphere by `spread`, against exact distances along the surface."""

import json
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial import KDTree

import edfem
from benchmarks.adaptive import front_from
from benchmarks.line import Curves
from benchmarks.measure import ROOT, Row
from benchmarks.release import python

SPEED = 85.0  # um/s: the published 5.1 mm/min
_SPREAD = """
import json, sys, time, edfem
case = edfem.read_case("ellingsrud2021").replace(json.loads(sys.argv[1]))
start = time.perf_counter()
edfem.spread(case, "ecs.K > 10 mM", "out", overwrite=True)
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([time.perf_counter() - start, int(peak) * 1024]))
"""


def passage(scratch: Path, curves: Curves) -> Iterator[Row]:
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    path = str(files("nilearn") / "datasets/data/fsaverage5/pial_left.gii.gz")
    vertices, triangles = nibabel.load(path).agg_data()
    vertices = 1000 * vertices.astype(float)
    pole = vertices[:, 1].argmin()
    distances = PyGeodesicAlgorithmExact(vertices, triangles).geodesicDistances([pole], None)[0]

    def run(refine: int) -> tuple[float, float]:
        changes = front_from({"file": path, "refine": refine}, 2760, vertices[pole])
        changes["output"] = {"every": "60 s"}
        seconds, size = json.loads(python(ROOT, scratch, "-c", _SPREAD, json.dumps(changes)))
        return seconds, size

    run(0)  # compile first
    for refine, most_seconds, most_bytes in ((0, 60, 2e9), (2, 300, np.inf)):
        seconds, size = run(refine)
        front = edfem.load(scratch / "out").front("ecs.K", 10)
        nodes = KDTree(np.column_stack([front.x, front.y, front.z])).query(vertices)[1]
        far = distances > 1e4
        miss = abs(front.arrival.values[nodes][far] * SPEED / distances[far] - 1).max()
        yield Row(
            f"46 minutes by spread, on fsaverage5 with {front.x.size:,} vertices",
            f"{most_seconds} s, and 1.5 % in arrival",
            f"{seconds:.0f} s, {size / 1e9:.2f} GB",
            seconds < most_seconds and size < most_bytes and miss < 0.015,
            f"arrivals beyond 10 mm within {miss:.2%}",
        )
