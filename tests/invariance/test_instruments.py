"""An instrument's reading does not depend on its unit, on the outputs or on the method."""

import numpy as np
import pytest
from known_answers.judging import line, making, solutes
from seeds import each_way

import edfem


def peak(seed, unit="mV", **changes):
    between = np.random.default_rng([8, seed]).uniform
    reading = {"value": "60*mV * log10(ecs.X/mM)", "unit": unit, "lag": f"{between(0.2, 3)} s"}
    probes = {"p": {"at": [f"{between(50, 150)} um"], "radius": f"{between(5, 50)} um"}}
    keys = {"mesh": line(400, 200), "observables": {"o": reading}, "output": {"probes": probes}}
    keys["reactions"] = {"r": making("X", "(mM - X) / (5*s)")}
    case = solutes({"X": "mM + 20*mM * exp(-(x / (40*um))**2)"}, 10, **keys).replace(changes)
    text = "max(observables.o)"
    found = edfem.sweep(case, "ecs.tortuosity", [1.0], outcome=text)[text].item()
    return found * {"mV": 1, "kV": 1e6}[unit]


OTHER_WAYS = {
    "another unit": {"unit": "kV"},
    "one output": {"output.every": "10 s"},
    "degree 2": {"mesh.degree": 2, "mesh.divisions": [50]},
    "adaptive": {"mesh.adapt": True, "mesh.divisions": [8]},
}


@pytest.mark.parametrize(("name", "seed"), each_way(OTHER_WAYS, seeds=3))
def test_it_does_not_matter(name, seed):
    assert peak(seed, **OTHER_WAYS[name]) == pytest.approx(peak(seed), rel=0.01)
