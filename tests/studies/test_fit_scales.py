"""A fit finds the same values whatever the clock, the units, the guess and the sampling are."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit
from scipy.special import lambertw

import edfem
from edfem._simulation.simulation import Simulator
from support import DATA, doubtful, fault, refusal, saved, succeed, table

FLUX, RATE, START = "sources.puff.flux", "sources.uptake.rate", "sources.puff.pulses.start"


def data_of(name):
    return DATA / "faults" / name / "data.csv"


def written(header, *columns):
    np.savetxt("data.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return "data.csv"


def puff(t, flux, rate, start=100.0):
    """0.2 s of a source, with uptake, in a volume fraction of 0.2."""
    during, after = np.clip(t - start, 0, 0.2), np.clip(t - start - 0.2, 0, None)
    return 1 - flux / rate * np.expm1(-5 * rate * during) * np.exp(-5 * rate * after)


def assert_like_scipy(found, model, t, y, guess, rel=0.25, **options):
    values, covariance = curve_fit(model, t, y, guess, **options)
    errors = np.sqrt(np.diag(covariance))
    assert (abs(found["value"].values - values) < 0.2 * errors).all() and found.converged
    assert found["standard_error"].values == pytest.approx(errors, rel=rel)


@pytest.mark.parametrize("late", [0, -99, 1e4])
@pytest.mark.slow
def test_an_onset_wherever_the_clock_starts(late):
    t, y = table(data_of("fit-late-onset")).values()
    case = fault("fit-late-onset").replace(
        {START: f"{100 + late} s", "time.end": f"{103 + late} s"}
    )
    found = edfem.fit(case, written("time [s],ecs.X [mM]", t + late, y), [FLUX, RATE, START])
    assert found["value"].values - [0, 0, late] == pytest.approx([1.209, 0.601, 100.051], abs=1e-3)


@pytest.mark.parametrize(("unit", "right"), [("/ms", 5e-5), ("/s", 0.05), ("/h", 180)])
@pytest.mark.slow
def test_from_zero_in_any_unit(unit, right):
    case = fault("fit-from-zero").replace({RATE: f"0 {unit}"})
    found = edfem.fit(case, data_of("fit-from-zero"), RATE)
    assert found["value"].item() == pytest.approx(right, rel=1e-3)


@doubtful
@pytest.mark.slow
def test_a_conductance_is_never_tried_below_zero():
    key = "cells.n.mechanisms.gk.parameters.gbar"
    found = edfem.fit(fault("fit-gbar-from-zero"), data_of("fit-gbar-from-zero"), key)
    assert found["value"].item() == pytest.approx(2e-4, rel=2e-3) and not found.failed_runs


@pytest.mark.slow
def test_errors_do_not_depend_on_a_far_guess():
    def saturable(t, vmax, km):
        return km * lambertw(0.05 / km * np.exp((0.05 - 5 * vmax * t) / km)).real

    keys = [f"sources.u.parameters.{name}" for name in ("vmax", "km")]
    found = edfem.fit(fault("fit-far-guess"), data_of("fit-far-guess"), keys)
    assert_like_scipy(found, saturable, *table(data_of("fit-far-guess")).values(), [0.002, 0.02])


@pytest.mark.slow
def test_dense_data_is_compared_at_its_own_times():
    t = np.arange(0, 103, 0.01)
    y = puff(t, 1.2, 2) + 0.002 * np.random.default_rng(0).standard_normal(len(t))
    found = edfem.fit(fault("fit-late-onset"), written("time [s],ecs.X [mM]", t, y), [FLUX, RATE])
    assert_like_scipy(found, puff, t, y, [1, 1.5], rel=0.4)


def test_a_column_of_rounding_noise_has_no_say():
    t = np.arange(0.5, 10.1, 0.5)
    noise = 1e-13 * np.random.default_rng(0).standard_normal(len(t))
    case = fault("fit-from-zero", ions__Na__diffusivity="1.3e-9 m^2/s").replace({RATE: "0.1 /s"})
    data = written("time [s],ecs.K [mM],ecs.potential [mV]", t, 3 - 4 * np.expm1(-t / 4), noise)
    assert edfem.fit(case, data, RATE)["value"].item() == pytest.approx(0.05, rel=1e-3)


@pytest.mark.slow
def test_trials_keep_the_steps_of_the_case(monkeypatch):
    simulate, intervals = Simulator.run, set()

    def watched(simulator, case, *arguments, **options):
        intervals.add(case.to_dict()["output"]["every"])
        return simulate(simulator, case, *arguments, **options)

    monkeypatch.setattr("edfem._simulation.simulation.Simulator.run", watched)
    edfem.fit(fault("fit-from-zero", output__every="0.3 s"), data_of("fit-from-zero"), RATE)
    assert intervals == {"0.3 s"}


@pytest.mark.slow
def test_an_outlier_does_not_tie_two_keys():
    t = np.linspace(99.9, 103, 1200)
    y = puff(t, 1.2, 0.6) + 0.002 * np.random.default_rng(1).standard_normal(len(t))
    y[130] += 1
    found = edfem.fit(fault("fit-late-onset"), written("time [s],ecs.X [mM]", t, y), [FLUX, RATE])
    covariance = curve_fit(puff, t, y, [1, 1])[1]
    right = covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance)))
    assert found["correlation"][0, 1] == pytest.approx(right, abs=0.01)


@pytest.mark.slow
def test_standard_deviations_weight_the_rows():
    t = np.linspace(100, 102, 60)
    sizes = np.where(np.arange(60) % 2, 0.2, 0.005)
    y = puff(t, 1.2, 0.6) + 0.8 * sizes * np.random.default_rng(2).standard_normal(60)
    data = written("time [s],ecs.X [mM],SD [uM]", t, y, 1e3 * sizes)
    found = edfem.fit(fault("fit-late-onset"), data, [FLUX, RATE])
    assert_like_scipy(found, puff, t, y, [1, 1], rel=0.02, sigma=sizes, absolute_sigma=True)
    found.to_netcdf("fit.nc")
    assert xr.load_dataset("fit.nc")["value"].equals(found["value"])


@pytest.mark.slow
def test_a_guess_that_misses_the_signal_is_no_quiet_result():
    t = np.linspace(99, 103, 200)
    data = written("time [s],ecs.X [mM]", t, puff(t, 1.2, 6, start=102))
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.fit(fault("fit-late-onset").replace({RATE: "6 /s"}), data, [START])
    assert any("poor" in str(w.message) or "not converged" in str(w.message) for w in caught)


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("edfem._studies.fit._descended", lambda misfit, start: start)
    with pytest.warns(edfem.ModelWarning, match="has not converged"):
        found = edfem.fit(
            fault("fit-from-zero").replace({RATE: "0.04 /s"}), data_of("fit-from-zero"), RATE
        )
    assert not found.converged


RISE = [f"{t},{3 - 4 * np.expm1(-t / 4):.6f}" for t in range(1, 9)]
LAYOUTS = {
    "notes": (
        [
            "time [s],ecs.K [mM],notes",
            *(f"{r},{'bubble 2' * (i == 3)}" for i, r in enumerate(RISE)),
        ],
        {},
    ),
    "a column for an electrode": (["time [s],p [mM]", *RISE], {"p": "ecs.K"}),
    "a probe in the header": (["time [s],ecs.K@p [mM]", *RISE], {}),
    "a column left out": (
        ["time [s],ecs.K [mM],bath [mV]", *(f"{r},1" for r in RISE)],
        {"bath": None},
    ),
    "no header": (RISE, {"1": "time [s]", "2": "ecs.K [mM]"}),
    "clampfit": (["ATF 1.0", "0,2", '"Time (s)","Trace #1 (mM)"', *RISE], {"Trace #1": "ecs.K"}),
    "digitised": (
        ["control,,drug,", "X,Y,X,Y", *(f"{r},1,1" for r in RISE)],
        {"X": "time [s]", "control": "ecs.K [mM]", "drug": None},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_columns_can_be_named_and_left_out(layout):
    lines, columns = LAYOUTS[layout]
    Path("data.csv").write_text("\n".join(lines))
    case = fault("fit-from-zero").replace({RATE: "0.06 /s"})
    assert edfem.fit(case, "data.csv", RATE, columns=columns)["value"] == pytest.approx(0.05, 1e-3)


@pytest.mark.slow
def test_columns_from_the_command_line_and_their_messages():
    Path("data.csv").write_text("\n".join(["t (s),p [mM],frame", *(f"{r},1" for r in RISE)]))
    case = fault("fit-from-zero")
    assert "--column 'p=ecs.K'" in refusal(edfem.fit, case, "data.csv", RATE)
    assert "--skip" in refusal(edfem.fit, case, "data.csv", RATE, columns={"p": "ecs.K"})
    assert "did you mean 'frame'" in refusal(
        edfem.fit, case, "data.csv", RATE, columns={"frames": None}
    )
    options = "--column", "p=ecs.K", "--skip", "frame", "-o", "out"
    succeed("fit", saved(case), "data.csv", "--vary", RATE, *options)
    assert table("out/fit.csv")["value"].astype(float) == pytest.approx(5e-5, rel=1e-3)
