"""Thresholds, sensitivities, joint fits and a sweep's own measures, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies.test_stability import chemistry
from waves import triggered

import edfem
from edfem._plots.swept import colour_limits
from edfem._simulation.simulation import Simulator
from support import box, command, refusal, saved, succeed, table

MAKING, DECAY = "reactions.make.parameters.a", "reactions.decay.forward"
TIMES = np.linspace(0, 4, 21)
DOSE = 1 / (1 - np.exp(-2))  # mM/s, with which X just reaches 2 mM
HOW = MAKING, "0.1 mM/s", "10 mM/s"


RUN = Simulator.run


def filling(making=1.0, decay=0.5, **changes):
    reactions = {
        "make": {"equation": "-> X", "rate": "a", "parameters": {"a": f"{making} mM/s"}},
        "decay": {"equation": "X -> Y", "forward": f"{decay} /s"},
    }
    return chemistry(reactions, (0, 0), **{"time__end": "4 s", "output__every": "0.2 s"} | changes)


def level(making=1.0, decay=0.5):
    return making / decay * (1 - np.exp(-decay * TIMES))


def assert_brackets(found, value, accuracy=0.01):
    below, above = found["below"].item(), found["above"].item()
    assert below * (1 - 1e-3) < value < above * (1 + 1e-3) and above - below <= accuracy * below


@pytest.fixture
def counted(monkeypatch):
    runs = []

    def simulate(simulator, case, *arguments):
        runs.append(case)
        return RUN(simulator, case, *arguments)

    monkeypatch.setattr("edfem._simulation.simulation.Simulator.run", simulate)
    return runs


def test_a_threshold_by_a_text_and_by_a_function():
    assert_brackets(edfem.threshold(filling(), *HOW, "ecs.X > 2000 uM"), DOSE)
    falls_short = edfem.threshold(filling(), *HOW, lambda result: result.probes["ecs.X"].max() < 2)
    assert_brackets(falls_short, DOSE)
    assert not falls_short.above_it


def test_a_threshold_in_the_unit_of_low_after_a_transient():
    found = edfem.threshold(filling(), MAKING, "100 uM/s", "1 M/s", "ecs.X < 1 mM", after="2 s")
    assert_brackets(found, 500 / (1 - np.exp(-1)))


def test_the_value_at_the_end_of_a_transient_is_exact():
    case = filling(0, ecs__initial__X="1 mM", output__every="4 s")
    found = edfem.threshold(case, DECAY, "0.1 /s", "2 /s", "ecs.X > 0.5 mM", after=1, accuracy=1e-3)
    assert_brackets(found, np.log(2), 1e-3)


def test_a_run_stops_once_its_outcome_is_known():
    """At the upper end it would blow up later."""
    runaway = {"equation": "-> X", "rate": "k * X**2", "parameters": {"k": "1 /mM/s"}}
    case = chemistry({"r": runaway}, (1, 0))
    found = edfem.threshold(
        case, "reactions.r.parameters.k", "0.1 /mM/s", "5 /mM/s", "ecs.X > 2 mM"
    )
    assert_brackets(found, 0.5)
    assert not found["outcome"].isnull().any()


def test_the_same_outcome_at_both_ends():
    assert "same at both ends: false" in refusal(edfem.threshold, filling(), *HOW, "ecs.X > 1 M")


def test_a_failed_run_is_no_outcome(monkeypatch):
    def failing_between(low, high):
        def simulate(simulator, case, *arguments):
            if (
                low
                < float(case.to_dict()["reactions"]["make"]["parameters"]["a"].split()[0])
                < high
            ):
                raise edfem.RunError("no convergence")
            return RUN(simulator, case, *arguments)

        monkeypatch.setattr("edfem._simulation.simulation.Simulator.run", simulate)
        return edfem.threshold(filling(), *HOW, "ecs.X > 2 mM")

    with pytest.warns(edfem.ModelWarning, match="failed and is left out"):
        assert_brackets(failing_between(0.99, 1.01), DOSE)
    with pytest.raises(edfem.RunError, match="the runs between those fail"):
        failing_between(1.1, 1.2)
    with pytest.raises(edfem.RunError, match="at one end"):
        failing_between(9, 11)


def test_a_threshold_resumes_with_no_run_made_twice(counted):
    edfem.threshold(filling(), *HOW, "ecs.X > 2 mM", "out", accuracy="10 %")
    found = edfem.threshold(filling(), *HOW, "ecs.X > 2 mM", "out", resume=True)
    assert (
        len({case.to_toml() for case in counted}) == len(counted)
        and Path("out/threshold.png").exists()
    )
    assert_brackets(found, DOSE)
    for case, when in ((filling(decay=1), "ecs.X > 2 mM"), (filling(), "ecs.X > 1 mM")):
        assert "another study" in refusal(edfem.threshold, case, *HOW, when, "out", resume=True)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_the_threshold_command(ranks):
    done = succeed("threshold", saved(filling()), *HOW, "--when", "ecs.X > 2 mM", ranks=ranks)
    rows = table("results/case-threshold/threshold.csv")
    assert done.stdout.count("lies between 1.15") + done.stdout.count("lies between 1.14") == 1
    assert ((rows[MAKING] > DOSE) == (rows["outcome"] == "true")).all()


@pytest.mark.parametrize(
    ("when", "options", "words"),
    [
        ("ecs.X", {}, "one comparison"),
        ("ecs.Z > 1 mM", {}, "unknown stored quantity"),
        ("ecs.X > 1", {}, "give 1 a unit"),
        ("ecs.X > 1 mV", {}, "wrong unit"),
        ("ecs.X > 1 mM", {"probe": "far"}, "unknown probe"),
        ("ecs.X > 1 mM", {"after": "9 s"}, "earlier time"),
        ("ecs.X > 1 mM", {"accuracy": 0}, "accuracy"),
        (lambda result: result.probes["ecs.X"] > 2, {}, "True or False"),
        (lambda result: 1 / 0, {}, "ZeroDivisionError"),
    ],
)
def test_what_a_threshold_refuses(when, options, words):
    assert words in refusal(edfem.threshold, filling(), *HOW, when, **options)


@pytest.mark.slow
def test_the_longest_pause_of_the_pump():
    pump = "cells.neuron.mechanisms.pump"
    changes = {"sources": {}, f"{pump}.during": [["-1 s", "20 s"], ["29 s", "600 s"]]}
    case = edfem.read_case("hubel2014").replace(changes)
    how = f"{pump}.during[1][0]", "25 s", "35 s", "neuron.v_m > -40 mV"
    found = edfem.threshold(case, *how, after="500 s", accuracy="0.02 %")
    assert [found["below"] - 20, found["above"] - 20] == pytest.approx([8.798] * 2, abs=0.01)


@pytest.mark.slow
def test_the_least_dose_that_starts_a_front():
    puff = {"type": "constant", "ions": {"K": 1, "Cl": 1}, "region": "spot", "flux": "1 mM/s"}
    changes = {"cells.neuron.mechanisms.trigger": None, "regions.spot": {"x": ["0 um", "100 um"]}}
    changes |= {"sources.puff": puff | {"during": ["0 s", "0.1 s"]}, "time.end": "12 s"}
    case = box(triggered("ellingsrud2021"), [600], [60]).replace(changes)
    case = case.replace({"output.probes.far": ["400 um"]})
    found = edfem.threshold(case, "sources.puff.flux", "1 mM/s", "100 mM/s", "ecs.K > 30 mM")
    peaks = [
        edfem.simulate(case.replace({"sources.puff.flux": f"{dose} mM/s"})).probes["ecs.K"].max()
        for dose in (found["below"].item(), found["above"].item())
    ]
    assert peaks[0] < 30 < peaks[1] and found["above"] < 1.01 * found["below"]


def test_sensitivities_over_time_and_their_ranks():
    found = edfem.sensitivity(filling(), [DECAY, MAKING], "out")
    own, by_decay = found["ecs.X"].isel(probe=0), TIMES * np.exp(-0.5 * TIMES) - level()
    assert own.dims == ("key", "time") and own.units == "mM"
    assert own.sel(key=MAKING).values == pytest.approx(level(), rel=0.01, abs=1e-9)
    assert own.sel(key=DECAY).values == pytest.approx(by_decay, rel=0.01, abs=1e-9)
    assert found["rank"].values.tolist() == [2, 1]
    assert table("out/sensitivity.csv")["ecs.X"] == pytest.approx(own.values.ravel(), rel=1e-5)


def test_with_no_keys_it_takes_the_physical_ones_and_resumes(counted):
    found = edfem.sensitivity(filling(), output="out")
    idle = {"temperature", "ions.X.diffusivity", "ions.Y.diffusivity"}
    idle |= {"ecs.volume_fraction", "ecs.tortuosity"}
    assert set(found["key"].values) == {MAKING, DECAY} | idle
    assert set(found["key"].values[found["importance"] == 0]) == idle
    counted.clear()
    xr.testing.assert_equal(edfem.sensitivity(filling(), output="out", resume=True), found)
    assert len(counted) == 1


def test_the_logarithm_of_a_temperature_is_that_in_kelvin():
    case = filling(temperature="27 degC", reactions__make__rate="a * T / (300.15*K)")
    case = case.replace({"reactions.make.parameters.K": "1 K"})
    found = edfem.sensitivity(case, "temperature")["ecs.X"].values.ravel()
    assert found == pytest.approx(level(), rel=0.01, abs=1e-9)


@pytest.mark.mpi
def test_the_sensitivity_command_on_two_ranks():
    done = succeed("sensitivity", saved(filling()), DECAY, MAKING, ranks=2)
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["key", MAKING, DECAY]


def test_a_key_that_is_zero_has_no_logarithm():
    assert "no logarithm" in refusal(edfem.sensitivity, filling(), ["ecs.initial.X"])


def experiments():
    """A drug adds a second way of decay. Only the two experiments together tell the rates apart."""
    drug = {"in": "ecs", "equation": "X -> Y", "forward": "0.3 /s"}
    cases = [filling(2, 1), filling(2, 1, reactions__drug=drug, title="with the drug")]
    return cases, [MAKING, DECAY, "reactions.drug.forward"]


def test_experiments_share_keys_and_take_data_from_memory():
    control = pd.DataFrame({"ecs.X [uM]": 1e3 * level()}, pd.Index(TIMES, name="time [s]"))
    time = ("time", 1e3 * TIMES, {"units": "ms"})
    drug = xr.Dataset({"ecs.X": ("time", level(decay=1.3), {"units": "mM"})}, {"time": time})
    cases, keys = experiments()
    found = edfem.fit(cases, [control, drug], keys, "out")
    assert found["value"].values == pytest.approx([1, 0.5, 0.8], rel=1e-3)
    assert found["experiment"].values.tolist() == [0] * 21 + [1] * 21
    fitted = edfem.load("out/run-002").probes["ecs.X"].values[:, 0]
    assert fitted == pytest.approx(level(decay=1.3), abs=2e-3)
    assert not list(Path("out").glob(".unfinished*"))


def test_the_fit_command_takes_pairs():
    (control, drug), keys = experiments()
    for name, decay in (("control.csv", 0.5), ("drug.csv", 1.3)):
        pd.DataFrame({"time [s]": TIMES, "ecs.X [mM]": level(decay=decay)}).to_csv(name)
    pairs = saved(control, "control.toml"), "control.csv", saved(drug, "drug.toml"), "drug.csv"
    succeed("fit", *pairs, "--vary", *keys, "-o", "out")
    assert table("out/fit.csv")["value"].astype(float) == pytest.approx([1, 0.5, 0.8], rel=1e-3)


def test_a_shared_key_with_two_values_is_named():
    data = pd.DataFrame({"time [s]": TIMES, "ecs.X [mM]": level()})
    with pytest.warns(edfem.ModelWarning, match="gives them one value"):
        edfem.fit([filling(2), filling(3)], [data, data], MAKING)
    assert "one table of data for each" in refusal(edfem.fit, [filling()] * 2, data, MAKING)


@pytest.mark.filterwarnings("ignore:the fit is poor")
def test_an_experiment_with_a_small_dose_counts_too():
    doses, rates = (1, 1e-3), (0.8, 0.5)
    data = [
        pd.DataFrame({"time [s]": TIMES, "ecs.X [mM]": level(*own)})
        for own in zip(doses, rates, strict=True)
    ]
    assert 0.55 < edfem.fit(list(map(filling, doses)), data, DECAY)["value"].item() < 0.75


def test_a_stopped_fit_resumes(monkeypatch):
    data, runs = pd.DataFrame({"time [s]": TIMES, "ecs.X [mM]": level()}), []

    def stopping(*arguments, **options):
        runs.append(1)
        if len(runs) == 6:
            raise KeyboardInterrupt
        return RUN(*arguments, **options)

    monkeypatch.setattr("edfem._simulation.simulation.Simulator.run", stopping)
    with pytest.raises(KeyboardInterrupt):
        edfem.fit(filling(3), data, MAKING, "out")
    found = edfem.fit(filling(3), data, MAKING, "out", resume=True)
    assert found["value"].item() == pytest.approx(1, rel=1e-3)
    together = len(runs)
    edfem.fit(filling(3), data, MAKING, "unbroken")
    assert together == len(runs) - together + 1  # only the run that was stopped is made twice


def test_a_sweep_takes_a_measure():
    def last(result):
        return result.probes["ecs.X"][-1]

    found = edfem.sweep(filling(), MAKING, ["1 mM/s", "2 mM/s"], "out", measure=last)
    assert found["measure"].values == pytest.approx([level(1)[-1], level(2)[-1]], rel=2e-3)
    assert table("out/sweep.csv")["measure"] == pytest.approx(found["measure"].values)
    grid = {MAKING: ["1 mM/s", "2 mM/s"], DECAY: ["1 /s"]}
    found = edfem.sweep(filling(), grid, measure=lambda result: {"twice": 2 * last(result)})
    assert found["twice"].values[:, 0] == pytest.approx(np.array([2, 4]) * (1 - np.exp(-4)), 2e-3)
    assert "one number" in refusal(edfem.sweep, filling(), grid, measure=lambda result: [1, 2])


def test_the_sweep_command_draws_what_is_chosen():
    words = "sweep", saved(filling()), MAKING, "1 mM/s", "2 mM/s", "-o", "out"
    succeed(*words)
    usual = Path("out/sweep.png").read_bytes()
    succeed(*words, "--resume", "--quantity", "ecs.Y", "--statistic", "final", "--probe", "point")
    assert (chosen := Path("out/sweep.png").read_bytes()) != usual
    assert edfem.plot("out", "again")[0].read_bytes() == chosen
    assert "unknown probe" in command(*words, "--resume", "--probe", "far").stderr


def test_rounding_gets_one_colour():
    noise = 1e-13 * np.random.default_rng(0).random((3, 3))
    for values, from_zero in ((noise, True), (140 + noise, False)):
        low, high = colour_limits(values, 140, from_zero)
        assert low <= values.min() and np.ptp(values) < (high - low) / 256 and low >= 0
    assert colour_limits(np.array([1.0, np.nan, 3.0]), 3, False) == (1, 3)
