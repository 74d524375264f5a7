"""On an adaptive mesh, the mesh that is given and what is saved do not matter."""

import numpy as np
import pytest
from seeds import each_way

import edfem


def puff(seed, divisions=4, turned=False):
    """A messenger from a small region, and the marker that it leaves behind above a level."""
    between, axes = np.random.default_rng([3, seed]).uniform, 1 + seed % 2
    side, level = 10 ** between(2, 3.5), 10 ** between(-6, 1)
    reach, centre = side * between(0.05, 0.1), side * between(0.3, 0.7, axes)
    probe, end = centre + reach * between(-0.7, 0.7, axes), reach**2 / 1000

    def place(point):
        return [f"{x} um" for x in (side - point[::-1] if turned else point)]

    source = {"type": "constant", "ions": {"X": 1}, "flux": f"{level / end} mM/s", "region": "spot"}
    rate = f"{level / end}*mM/s * X**2 / (X**2 + ({0.3 * level}*mM)**2)"
    data = {
        "temperature": "300 K",
        "mesh": {"size": [f"{side} um"] * axes, "divisions": [divisions] * axes, "adapt": True},
        "regions": {"spot": {"centre": place(centre), "radius": f"{reach} um"}},
        "ions": {
            "X": {"valence": 0, "diffusivity": "1000 um^2/s"},
            "P": {"valence": 0, "immobile": True},
        },
        "ecs": {"volume_fraction": 0.2, "tortuosity": 1, "initial": {"X": "0 mM", "P": "0 mM"}},
        "sources": {"puff": source},
        "reactions": {"marking": {"in": "ecs", "equation": " -> P", "rate": rate}},
        "time": {"end": f"{end} s"},
        "output": {"every": f"{end} s", "probes": {"near": place(probe)}},
    }
    return edfem.Case(data), [probe]


def at_the_probe(case):
    probes = edfem.simulate(case).probes
    return [probes[name].values[-1].item() for name in ("ecs.X", "ecs.P")]


def from_the_fine_meshes(seed):
    case, points = puff(seed)
    found = edfem.simulate(case.replace({"output.fine": True, "output.probes": {}})).sample(points)
    return [found[name].values[-1].item() for name in ("ecs.X", "ecs.P")]


OTHER_WAYS = {
    "one cell": lambda seed: at_the_probe(puff(seed, divisions=1)[0]),
    "many cells": lambda seed: at_the_probe(puff(seed, divisions=23)[0]),
    "turned": lambda seed: at_the_probe(puff(seed, turned=True)[0]),
    "sampled": from_the_fine_meshes,
}


@pytest.mark.parametrize(("name", "seed"), each_way(OTHER_WAYS, seeds=8, needed=2))
def test_it_does_not_matter(name, seed):
    """Each run is within about 1 %."""
    assert OTHER_WAYS[name](seed) == pytest.approx(at_the_probe(puff(seed)[0]), rel=0.02, abs=0)
