"""For `spread`, the cells of the mesh, its direction and the outputs do not matter."""

from functools import cache

import numpy as np
import pytest
from seeds import each_way

import edfem
from cubic import WHEN, A, tissue, um


@cache
def at_the_probe(seed, cell=500, turned=False, **changes):
    between = np.random.default_rng([7, seed]).uniform
    edge, a, probe = between(1000, 2000), between(0.15, 0.3), between(2200, 3000, 2)

    def place(*point):
        return um(*(3000 - np.array(point[::-1]) if turned else point))

    slow = {"y": um(0, 3000 - edge)} if turned else {"x": um(edge, 3000)}
    regions = {"spot": {"centre": place(0, 0), "radius": "100 um"}, "slow": slow}
    output = {"every": "5 s", "probes": {"p": place(*probe)}, "trace": ["ecs.X"]}
    case = tissue((3000, 3000), 120, cell, regions=regions, output=output)
    case = case.replace(changes | {"reactions.r.parameters.a": {"default": A, "slow": a}})
    return edfem.spread(case, WHEN).crossings("ecs.X", 0.5).item()


OTHER_WAYS = {
    "one cell": {"cell": 3000},
    "quadrilaterals": {"cell": 100, "mesh.adapt": False},
    "turned": {"turned": True},
    "one output": {"output.every": "120 s"},
}


@pytest.mark.parametrize(("name", "seed"), each_way(OTHER_WAYS, seeds=2, needed=1, has_quick=False))
def test_it_does_not_matter(name, seed):
    assert at_the_probe(seed, **OTHER_WAYS[name]) == pytest.approx(at_the_probe(seed), rel=0.01)
