"""What should not matter does not, in random cases that mix features.

Each case is held to one invariance. `make validate` holds every feature to every invariance, and
tries every mixture. The wide search has each mixture with each invariance.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from invariance.styles import Style
from invariance.tissues import END, FEATURES, MIXTURES, Tissue, mixture
from seeds import covering, marks

import edfem
from support import doubtful, simulate_on

pytestmark = doubtful
# What the tolerance is relative to: 20 mV, a concentration up to 10 mM, and a volume fraction.
SCALES = {"v_m": 20, "potential": 20, "K": 10, "Na": 10, "Cl": 10, "volume_fraction": 0.1}


def assert_same(tissue, result, other, other_result):
    """A run makes its tolerance in each of its steps, so ten times that is allowed, and a hundredth
    of the change."""
    first, second = tissue.courses(result), other.courses(other_result)
    if "ramp" in tissue.features:
        # Rounding decides when the firing begins. A run that misses it gains a fifth as much.
        gains = [
            np.nanmean(found["neuron.Na"][-1] - found["neuron.Na"][1]) for found in (first, second)
        ]
        assert gains[0] == pytest.approx(gains[1], rel=0.3)
        first, second = ({name: v[:2] for name, v in found.items()} for found in (first, second))
    for name, values in first.items():
        allowed = 10 * tissue.tolerance * SCALES[name.partition(".")[2]]
        allowed += 0.01 * np.nanmax(np.ptp(values, axis=0))
        assert (np.isnan(values) == np.isnan(second[name])).all(), name
        assert np.nanmax(abs(values - second[name])) < allowed, (name, sorted(tissue.features))


def by_style(**style):
    def compare(seed):
        waits = "clock" in style
        plain, other = (Tissue(seed, s, from_rest=waits) for s in (Style(), Style(**style)))
        assert_same(plain, edfem.simulate(plain.case), other, edfem.simulate(other.case))

    return compare


def by_keys(first, second):
    def compare(seed):
        tissue = Tissue(seed)
        one, other = (edfem.simulate(tissue.case.replace(keys)) for keys in (first, second))
        assert_same(tissue, one, tissue, other)

    return compare


def resumed(seed):
    tissue = Tissue(seed)
    stop = np.random.default_rng(seed).uniform(0.1, END)
    case = tissue.case.replace({"output.times": None, "output.every": "1 s"})
    edfem.simulate(case.replace({"time.end": f"{stop} s"}), "out")
    assert_same(tissue, edfem.simulate(case), tissue, edfem.simulate(case, "out", resume=True))


def on_two_ranks(seed):
    tissue = Tissue(seed)
    simulate_on(2, tissue.case, "out")
    assert_same(tissue, edfem.simulate(tissue.case), tissue, edfem.load("out"))


def fitted(case, truth, guess, idle_column):
    """The puff's strength, from a run with the true one."""
    probes = edfem.simulate(case.replace({"output.every": "0.25 s", "time.tolerance": 1e-6})).probes
    columns = {"time [s]": probes.time.values, "ecs.K [mM]": probes["ecs.K"].values[:, 0]}
    if idle_column:
        columns["ecs.dye [mM]"] = 1e-15 * np.random.default_rng(0).standard_normal(probes.time.size)
    table = np.transpose(list(columns.values()))
    np.savetxt("data.csv", table, delimiter=",", header=",".join(columns), comments="")
    key = "sources.puff.flux"
    found = edfem.fit(case.replace({key: guess}), Path("data.csv"), key)
    return found["value"].item() / truth


def from_any_guess(seed):
    tissue = Tissue(seed, features=mixture(seed) - {"firing", "ramp"})
    guess = ("0 M/ms", 1e-6), (f"{tissue.puff * 3} mM/s", 1), (f"{tissue.puff / 5} mM/s", 1)
    text, size = guess[seed % 3]
    assert fitted(tissue.case, tissue.puff * size, text, False) == pytest.approx(1, rel=2e-3)


def with_an_idle_column(seed):
    tissue = Tissue(seed, Style(idle_solute=True), mixture(seed) - {"firing", "ramp"})
    guess = f"{1.5 * tissue.puff} mM/s"
    assert fitted(tissue.case, tissue.puff, guess, True) == pytest.approx(1, rel=2e-3)


INVARIANCES = {
    "output interval": by_keys({}, {"output.every": "2 ms"}),
    "method": by_keys({"solver.method": "coupled"}, {"solver.method": "split"}),
    "clock": by_style(clock=5000.0),
    "units": by_style(other_units=True),
    "formula": by_style(writing="formula"),
    "parameter": by_style(writing="parameter"),
    "file": by_style(writing="file"),
    "names and order": by_style(other_names=True),
    "idle solute": by_style(idle_solute=True),
    "resume": resumed,
    "ranks": on_two_ranks,
    "starting guess": from_any_guess,
    "idle column": with_an_idle_column,
}
# Without the features that it lacks, release bc85ae0 fails five of these.
QUICK = (247, 27, 145, 3, 4, 5, 6, 7, 8, 191, 10, 24, 12)

# After a slow ramp through a Hopf point, the steps' own errors decide when firing begins.
KNOWN = {171: "it begins at 2.5 or 3.3 s", 470: "it begins at 2.3 or 3.7 s"}


def is_costly(name, features):
    """A fit on an adaptive mesh is long, and "starting guess" has one."""
    return "adapt" in features and (name == "idle column" or features & {"firing", "ramp", "sheet"})


def each_seed():
    names = {seed: list(INVARIANCES)[seed % len(INVARIANCES)] for seed in range(3000)}
    tried = {
        seed: {seed % MIXTURES, *((name, feature) for feature in mixture(seed))}
        for seed, name in names.items()
        if seed not in KNOWN and not is_costly(name, mixture(seed))
    }
    needed = covering(tried, QUICK)
    for seed in sorted({*range(500), *needed}):
        name = names[seed]
        own = marks(seed in QUICK, seed in needed) + [pytest.mark.mpi] * (name == "ranks")
        own += [pytest.mark.xfail(reason=KNOWN[seed])] if seed in KNOWN else []
        yield pytest.param(name, seed, marks=own, id=f"{name}-{seed}")


@pytest.mark.parametrize(("name", "seed"), list(each_seed()))
def test_it_does_not_matter(name, seed):
    INVARIANCES[name](seed)


def test_the_quick_set_has_every_feature_and_every_invariance():
    assert set().union(*map(mixture, QUICK)) == set(FEATURES)
    assert len({seed % len(INVARIANCES) for seed in QUICK}) == len(INVARIANCES)


def test_a_real_difference_is_noticed():
    tissue = Tissue(0)
    other = tissue.case.replace({"sources.puff.flux": f"{1.2 * tissue.puff} mM/s"})
    with pytest.raises(AssertionError):
        assert_same(tissue, edfem.simulate(tissue.case), tissue, edfem.simulate(other))


def test_every_feature_meets_every_invariance_outside_the_wide_search():
    kept = [p.values for p in each_seed() if "wide" not in {mark.name for mark in p.marks}]
    pairs = {(name, feature) for name, seed in kept for feature in mixture(seed)}
    assert set(product(INVARIANCES, FEATURES)) - pairs == {("idle column", "adapt")}
    assert len({seed % MIXTURES for _, seed in kept}) == MIXTURES
