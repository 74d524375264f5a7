"""The answers of the studies do not depend on how a case is written."""

import numpy as np
import pytest
from invariance.styles import Style
from invariance.tissues import MIXTURES, Tissue, mixture
from seeds import covering, marks

import edfem
from support import doubtful

pytestmark = doubtful
STYLES = (Style(other_units=True), Style(other_names=True), Style(idle_solute=True))
# A spike's time is too sensitive, and a mesh that changes with a key is not smooth in it.
FEATURES = {seed: mixture(seed) - {"firing", "ramp", "adapt"} for seed in range(MIXTURES)}
NEEDED = covering(FEATURES, [6])
SEEDS = [pytest.param(seed, marks=marks(seed == 6, seed in NEEDED)) for seed in FEATURES]


def both(seed, style):
    return [Tissue(seed, own, FEATURES[seed]) for own in (Style(), style)]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_slowest_mode(seed):
    results = (edfem.steady(tissue.case, at=0) for tissue in both(seed, STYLES[seed % 2]))
    first, second = (result.summary["stability"] for result in results)
    assert first["stable"] == second["stable"]
    assert first["eigenvalues"][0] == pytest.approx(second["eigenvalues"][0], rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_sensitivity_and_a_threshold(seed):
    tissues = both(seed, STYLES[seed % 3])
    keyed = [(tissue.case, f"sources.{tissue.name('puff')}.flux") for tissue in tissues]
    first, second = (edfem.sensitivity(*own)["ecs.K"].values for own in keyed)
    assert first == pytest.approx(second, abs=0.01 * abs(first).max())
    when = f"ecs.K > {edfem.simulate(tissues[0].case).probes['ecs.K'].max().item() + 3} mM"
    doses = [edfem.threshold(*own, "0 mM/s", "50 mM/s", when)["above"].item() for own in keyed]
    assert np.ptp(doses) < 0.02 * max(doses)
