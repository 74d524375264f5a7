"""Ensembles of X = X(0) exp(-k t), whose distribution and Sobol indices have closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_answers.judging import making, solutes
from scipy import stats

import edfem
from support import command, refusal, saved, succeed, table

START, RATE, FINAL = "ecs.initial.X", "reactions.r.parameters.k", "final(ecs.X)"
VARY = {START: "lognormal(2000 uM, 0.5)", RATE: "uniform(0.1 /s, 120 /min)"}


@pytest.fixture(scope="module")
def decay():
    keys = {"reactions": {"r": making("X", "-k * X", k="1 /s")}, "output": {"every": "0.25 s"}}
    return solutes({"X": 1}, 1, **keys)


@pytest.fixture(scope="module")
def many(decay):
    return edfem.ensemble(decay, VARY, runs=530, outcome=FINAL)


def test_each_run_has_its_values_and_those_their_distributions(many):
    start, rate = many["value"].values.T
    assert many["ecs.X"].sizes == {"run": 530, "time": 5, "probe": 1}
    assert many[FINAL].values == pytest.approx(start / 1000 * np.exp(-rate), rel=5e-3)
    assert stats.kstest(start, stats.lognorm(0.5, scale=2000).cdf).statistic < 0.02
    assert stats.kstest(rate, stats.uniform(0.1, 1.9).cdf).statistic < 0.02


def indices_of_the_product():
    """Each factor's variance over its squared mean is v, and the product's (1 + v1)(1 + v2) - 1."""
    first, second = ((np.exp(-0.1 * n) - np.exp(-2 * n)) / (1.9 * n) for n in (1, 2))
    v = np.array([np.exp(0.25) - 1, second / first**2 - 1])
    whole = (1 + v).prod() - 1
    return {"first_order": v / whole, "total_order": (v + v.prod()) / whole}


def test_sobols_indices_are_within_their_uncertainty(many):
    for kind, right in indices_of_the_product().items():
        found, error = (many[kind + end].sel(outcome=FINAL).values for end in ("", "_error"))
        assert (abs(found - right) < 2 * error).all() and (error < 0.2).all()


@pytest.mark.slow
def test_sobols_indices_approach_the_closed_form(decay):
    found = edfem.ensemble(decay, VARY, runs=4096, outcome=FINAL)
    for kind, right in indices_of_the_product().items():
        assert found[kind].values[0] == pytest.approx(right, abs=0.03)


def test_the_figure_has_the_median_and_the_indices(many):
    panels = edfem.figure(many).axes
    assert panels[0].lines[0].get_ydata()[0] == pytest.approx(2, rel=0.02)
    assert "Sobol" in panels[-1].get_title("left")


def test_a_seed_decides_the_draws(decay):
    first, again, other = (edfem.ensemble(decay, VARY, runs=2, seed=seed) for seed in (1, 1, 2))
    assert first.identical(again) and not (first["value"] == other["value"]).any()


def test_a_deviation_in_celsius_is_a_difference(decay):
    found = edfem.ensemble(decay, {"temperature": "normal(37 degC, 2 K)"}, runs=32)["value"]
    assert [found.mean(), found.std()] == pytest.approx([37, 2], abs=0.2)


def test_failed_runs_are_counted_and_give_no_indices(decay):
    with pytest.warns(edfem.ModelWarning) as caught:
        found = edfem.ensemble(decay, {START: "normal(1 mM, 1 mM)"}, runs=32, outcome=FINAL)
    is_negative = found["value"].values[:, 0] < 0
    assert (found["failed"] == is_negative).all() and found["first_order"].isnull().all()
    assert f"{is_negative.sum()} of 32 runs failed" in str(caught[0].message)
    assert np.isnan(found["ecs.X"][is_negative]).all()
    assert f"{is_negative.sum()} failed" in edfem.figure(found).get_suptitle()


@pytest.mark.parametrize("form", ["lists", "frame", "file"])
def test_a_table_of_sets(decay, form):
    frame = pd.DataFrame({f"{START} [uM]": [100, 300], RATE: ["1 /s", "120 /min"]})
    frame.to_csv("sets.csv", index=False)
    given = {"lists": frame.to_dict("list"), "frame": frame, "file": "sets.csv"}[form]
    found = edfem.ensemble(decay, given)["ecs.X"][:, -1, 0]
    assert found.values == pytest.approx([0.1 / np.e, 0.3 / np.e**2], rel=5e-3)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[pytest.mark.mpi, pytest.mark.slow])])
def test_the_command_saves_and_resumes(decay, ranks):
    words = "ensemble", saved(decay), "--vary", f"{START} ~ uniform(1 mM, 2 mM)", "-o", "out"
    words += "--runs", 24, "--outcome", FINAL
    assert "24 runs, of which 0 failed" in succeed(*words, ranks=ranks).stdout
    rows = table("out/ensemble.csv")
    assert rows[FINAL] == pytest.approx(rows[START] / np.e, rel=5e-3)
    assert xr.load_dataset("out/ensemble.nc")["ecs.X"].shape == (24, 5, 1)
    assert Path("out/ensemble.png").exists() and list(table("out/sobol.csv")["key"]) == [START]
    if ranks == 1:
        lost, kept, *_ = sorted(Path("out/trials").iterdir())
        lost.unlink()
        saved_values = dict(np.load(kept))
        saved_values["values"][0] = 99  # which shows whether it is run again
        np.savez(kept, **saved_values)
        assert command(*words, "--seed", 1, "--resume").returncode == 2
        edfem.ensemble(
            decay, {START: "uniform(1 mM, 2 mM)"}, "out", runs=24, outcome=FINAL, resume=True
        )
        again = table("out/ensemble.csv")[FINAL]
        assert lost.exists() and set(again[again != rows[FINAL]]) == {99}


@pytest.mark.parametrize(
    ("vary", "options", "text"),
    [
        ({START: "normal(1 mM)"}, {}, "as in 'normal(1.6, 0.1)'"),
        ({START: "gamma(1 mM, 2 mM)"}, {}, "unknown distribution"),
        ({START: "normal(1 mM, 0.1)"}, {}, "in mM"),
        ({START: "uniform(2 mM, 1 mM)"}, {}, "lower end first"),
        ({START: "lognormal(1 mM, 1 mM)"}, {}, "plain number"),
        ({START: "uniform(1 mV, 2 mV)"}, {}, "wrong unit"),
        ({"ecs.tortuosty": "uniform(1, 2)"}, {}, "did you mean"),
        ({"time.end": "uniform(1 s, 2 s)"}, {}, "share their outputs"),
        ({}, {}, "give distributions"),
        (VARY, {"runs": 1.5}, "runs: "),
        (VARY, {"quantities": ["ecs.Y"]}, "unknown stored quantity"),
        ({START: ["1 mM"], RATE: []}, {}, "same number"),
    ],
)
def test_a_slip_is_named(decay, vary, options, text):
    assert text in refusal(edfem.ensemble, decay, vary, **options)
