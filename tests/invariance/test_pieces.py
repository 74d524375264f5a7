"""However a run is cut into pieces, and whatever ran before it, it comes out the same."""

import numpy as np
import pytest
from invariance.test_invariances import assert_same
from invariance.tissues import END, MIXTURES, Tissue, mixture
from seeds import covering, marks

import edfem
from support import doubtful

pytestmark = doubtful
PUFF, LEAK = "sources.puff.flux", "cells.neuron.mechanisms.k_leak.conductance"
OTHERS = {
    LEAK: "2 S/m^2",
    PUFF: "0.9 mM/s",
    "ions.K.diffusivity": "1.2e-9 m^2/s",
    "time.tolerance": 1e-4,
}


def pauses(seed):
    """At random, in bursts, and on the outputs."""
    times = np.random.default_rng(seed).uniform(0, END, 12)
    return np.unique([*times, *(times[0] * (1 - np.geomspace(1e-13, 1e-3, 6))), 1, END])


def in_pieces(seed):
    tissue = Tissue(seed)
    with edfem.Simulation(tissue.case) as simulation:
        for time in pauses(seed):
            simulation.advance_to(time)
            simulation.read("ecs.K")
        assert_same(tissue, edfem.simulate(tissue.case), tissue, simulation.result())


def changed_and_changed_back(seed):
    """In no time, so that nothing may be left of it but a restart."""
    tissue = Tissue(seed)
    data = tissue.case.to_dict()
    own = {
        PUFF: data["sources"]["puff"]["flux"],
        "ions.K.diffusivity": data["ions"]["K"]["diffusivity"],
    }
    own = {key: value for key, value in own.items() if " " in str(value) and "(" not in str(value)}
    with edfem.Simulation(tissue.case) as simulation:
        for index, time in enumerate(pauses(seed)[::4]):
            simulation.advance_to(time)
            key = list(own)[index % len(own)]
            simulation.set({key: OTHERS[key]})
            simulation.set({key: own[key]})
        simulation.advance_to(END)
        assert_same(tissue, edfem.simulate(tissue.case), tissue, simulation.result())


def after_a_reset(seed):
    tissue = Tissue(seed)
    with edfem.Simulation(tissue.case) as simulation:
        simulation.advance_to(END / 2)
        simulation.set({"ions.Na.diffusivity": "1e-9 m^2/s"})
        simulation.advance_to(0.6 * END)
        simulation.reset(OTHERS)
        simulation.advance_to(END)
        found, fresh = simulation.result(), edfem.simulate(tissue.case.replace(OTHERS))
    for name, values in tissue.courses(found).items():
        assert values == pytest.approx(tissue.courses(fresh)[name], abs=1e-9, nan_ok=True), name


def each_seed():
    features = {seed: mixture(seed) for seed in range(MIXTURES + 6)}
    for quick, way in enumerate((in_pieces, changed_and_changed_back, after_a_reset), 3):
        needed = covering(features, [quick])
        for seed in features:
            own = marks(seed == quick, seed in needed)
            yield pytest.param(way, seed, marks=own, id=f"{way.__name__}-{seed}")


@pytest.mark.parametrize(("way", "seed"), list(each_seed()))
def test_it_does_not_matter(way, seed):
    way(seed)
