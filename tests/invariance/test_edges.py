"""What is read at an edge in the tissue does not depend on how that edge is given or meshed."""

import numpy as np
import pytest
from known_answers.flow import driven
from known_answers.judging import line
from seeds import each_way

import edfem


def readings(seed, by_formula=False, is_mirrored=False, dimension=1, **mesh):
    """A current crosses a slice, whose edges lie on nodes."""
    random = np.random.default_rng([9, seed])
    edges = 10 * np.cumsum(random.integers(1, 4, 2))
    probe = edges[0] + random.uniform(0.5, 4)
    (low, high), probe = (sorted(100 - edges), 100 - probe) if is_mirrored else (edges, probe)

    def value(inside):
        formula = f"where({low}*um < x < {high}*um, {inside}, 1)"
        return formula if by_formula else {"default": 1, "slice": inside}

    case = driven(
        100,
        10,
        1e-3,
        1e-3,
        mesh=line(100, 10, dimension) | mesh,
        regions={"slice": {"x": [f"{low} um", f"{high} um"]}},
        ecs__volume_fraction=value(random.uniform(0.1, 0.6)),
        ecs__tortuosity=value(random.uniform(1.2, 5)),
        output__probes={"p": [f"{probe} um", "3 um"][:dimension]},
    )
    result, found = edfem.simulate(case), []
    for name in ("ecs.resistivity", "ecs.K.amount", "ecs.potential.gradient"):
        own = result.probes[name], result.mean(name), result.mean(name, "slice")
        found += [np.linalg.norm(values.values[-1]) for values in own]
    return found


OTHER_WAYS = {
    "a formula": {"by_formula": True},
    "mirrored": {"is_mirrored": True},
    "more cells": {"divisions": [50]},
    "degree 2": {"degree": 2},
    "a sheet": {"dimension": 2},
    "triangles": {"dimension": 2, "cell": "triangle"},
}


@pytest.mark.parametrize(("name", "seed"), each_way(OTHER_WAYS, seeds=6, needed=2))
def test_it_does_not_matter(name, seed):
    assert readings(seed, **OTHER_WAYS[name]) == pytest.approx(readings(seed), rel=0.005)
