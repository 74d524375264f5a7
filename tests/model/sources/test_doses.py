"""A prescribed source delivers its integral, at the default tolerance, whatever its shape."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from scipy.special import erf

import edfem
from edfem._model.sources import doses
from support import F, doubtful, fault, salt, total


def added(result):
    """Per volume of tissue, in mM, at each output."""
    assert result.summary["conservation"]["ions"] < 1e-10
    amounts = total(result, "Na") / 100
    return amounts - amounts[0]


def with_source(end, **source):
    source["ions"] = {"Na": 1, "Cl": 1}
    return salt(sources={"s": source}, time__end=f"{end} s", mesh__divisions=[20])


def with_course(times, values):
    rows = "".join(f"{t:.17g},{v:.17g}\n" for t, v in zip(times, values, strict=True))
    Path("course.csv").write_text("t [s],flux [mM/s]\n" + rows)
    return with_source(times[-1], type="time_course", file="course.csv")


def test_a_spike_smaller_than_the_tolerance():
    assert edfem.simulate(fault("time-course-dose")).probes["ecs.K"][-1, 0] - 3 == pytest.approx(
        0.005, rel=1e-9
    )


def test_the_ion_check_shows_a_wrong_dose(monkeypatch):
    monkeypatch.setattr(doses.CourseDose, "feed", lambda *_: None)
    spike = with_course([0, 0.1, 0.101, 0.104, 1], [0, 0, 1, 0, 0])  # lopsided, or errors cancel
    result = edfem.simulate(spike.replace({"time.tolerance": 0.01}))
    assert result.summary["conservation"]["ions"] > 1e-7


@pytest.mark.parametrize("height", [1e-3, 1, 1e3])
@pytest.mark.parametrize("order", [1, 2, 4, 5])
def test_many_spikes(height, order):
    times = (0.1 * np.arange(20)[:, None] + [0, 0.001, 0.002]).ravel()
    case = with_course(times, [0, height, 0] * 20).replace({"solver.petsc.ts_bdf_order": order})
    assert added(edfem.simulate(case))[-1] == pytest.approx(0.02 * height, rel=1e-7)


def test_noisy_rows_take_two_steps_each_at_most():
    times, values = np.arange(1001) * 1e-3, np.random.default_rng(0).uniform(0, 1, 1001)
    result = edfem.simulate(with_course(times, values))
    assert added(result)[-1] == pytest.approx(np.trapezoid(values, times), rel=1e-9)
    assert result.summary["solver"]["steps"] <= 2000


@pytest.mark.parametrize(
    "pulse",
    [
        "(t > t0 and t < t0 + w)",
        "(t - t0 > 0*s and t - t0 < w)",
        "(abs(t - t0) < w/2)",
        "(t/s > 503.3 and t/s < 503.4)",
        "(sign(t - t0) - sign(t - t0 - w)) / 2",
        "where((t - t0)**2 > w**2/4, 0, 1)",
        "max(0, 1 - abs(t - t0)/w)",
        "max(0, min((t - t0)/w, 2 - (t - t0)/w))",
        "(1 - (t < t0 or t > t0 + w))",
        "(sqrt(abs(t - t0)/w) < sqrt(0.5))",
        "(exp(-((t - t0)/w)**2) > exp(-0.25))",
        "(cos(2*pi*(t - 10*s)/(20*s)) > cos(pi*w/(1000*s)))",
        "exp(-pi*((t - t0)/w)**2)",
        "(tanh((t - t0)/ms) - tanh((t - t0 - w)/ms)) / 2",
        "1 / (1 + exp((t0 - t)/ms)) / (1 + exp((t - t0 - w)/ms))",
        "where(t > t0, (t - t0)/w * exp(-(t - t0)/w), 0)",
        "(t > t0) * exp(-abs(t - t0)/w) * x / (50*um)",
    ],
)
@pytest.mark.parametrize("height", [2, 2e-4])
@pytest.mark.slow
def test_a_short_pulse_however_it_is_written(pulse, height):
    case = fault("formula-pulse-lost", sources__s__flux=f"{height}*mM/s * {pulse}")
    assert added(edfem.simulate(case))[-1] == pytest.approx(0.1 * height, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "mean"),
    [
        ("(sin(2*pi*t/(70*ms)) > 0)", 1 / 2),
        ("abs(sin(2*pi*t/(70*ms)))", 2 / np.pi),
        ("max(sin(2*pi*t/(70*ms)), 0)", 1 / np.pi),
        ("sin(2*pi*t/(70*ms))**2", 1 / 2),
        ("acos(cos(2*pi*t/(70*ms)))", np.pi / 2),
        ("(2 + atan(tan(pi*t/(70*ms))))", 2),
    ],
)
@pytest.mark.slow
def test_periodic_formulas(shape, mean):
    result = edfem.simulate(with_source(2.8, type="formula", flux=f"1e-4*mM/s * {shape}"))
    assert added(result)[-1] == pytest.approx(2.8e-4 * mean, rel=1e-6)


@pytest.mark.parametrize("assembly", ["fast", "plain"])
def test_the_dose_is_right_at_every_output(assembly):
    case = with_source(10, type="formula", flux="1e-3*mM/s * exp(-((t - 5*s)/(0.2*s))**2)")
    result = edfem.simulate(case.replace({"solver.assembly": assembly}))
    expected = 1e-4 * np.sqrt(np.pi) * (1 + erf((result.fields.time.values - 5) / 0.2))
    assert added(result) == pytest.approx(expected, abs=1e-10)


def test_a_pulse_in_a_mechanism_is_not_stepped_over(paper):
    pump = {"type": "formula", "ions": {"K": 1, "Cl": 1}}
    pump["flux"] = "1e-6*mol/m**2/s * (abs(t - 33.3*s) < 5*ms) * inside.K / initial(inside.K)"
    changes = {"cells.astrocyte.mechanisms": {"brief": pump}, "sources": {}}
    gain = edfem.simulate(paper.replace(changes)).fields["ecs.K.deviation"][-1, 0]
    assert gain == pytest.approx(1e-8 * 8e6 / 0.2, rel=2e-3)


@pytest.mark.parametrize("shape", ["(x < t * 50*um/s)", "(sin(t / ns) > 2*t/s - 1e-3)"])
def test_edges_that_cannot_be_found_get_a_warning(shape):
    case = with_source(1, type="formula", flux=f"1e-6*mM/s * {shape}")
    with pytest.warns(edfem.ModelWarning, match="sources.s: .*formula"):
        edfem.simulate(case.replace({"mesh.divisions": [100]}))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sources.volley.parameters.t0": "50.5*s + x/(100*mm/s)"},
        pytest.param({"sources.volley.parameters.t0": "10*s + x/(5*um/s)"}, marks=doubtful),
        {"sources.volley.parameters.t0": "50*s + x/(1*mm/s)", "mesh.divisions": [5000]},
        {"sources.volley.flux": "10*mM/s * sqrt(pi) * (abs(t - t0) < 2.5*ms)"},
        {"sources.volley.flux": "10*mM/s * exp(1e-9*ecs.X/mM - ((t - t0)/(5*ms))**2)"},
    ],
)
@pytest.mark.slow
def test_a_pulse_whose_time_differs_from_place_to_place(changes):
    result = edfem.simulate(fault("smooth-pulse-lost", time__tolerance=1e-5).replace(changes))
    assert result.mean("ecs.X")[-1] == pytest.approx(1 + 50 * np.sqrt(np.pi) * 0.005, abs=5e-4)


BURST = "cells.neuron.mechanisms.burst"
GAIN = 0.1 * 1e6 * 0.02 / F / 0.2  # mM, by 0.1 A/m^2 for 20 ms


class Burst(edfem.Mechanism):
    ions = {"K": 1, "Na": -1}

    def __init__(self, shape):
        self.shape = shape

    def flux(self, m):
        return 0.1 / F * self.shape((m.t - 50.33) / 0.02)


@pytest.mark.parametrize("method", ["coupled", "split"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {f"{BURST}.parameters.since": {"file": "since.csv", "unit": "s"}},
        {BURST: Burst(lambda s: ufl.conditional(ufl.lt(abs(s), 0.5), 1.0, 0.0))},
        {BURST: Burst(lambda s: ufl.exp(-np.pi * s**2))},
        {BURST: Burst(lambda s: (ufl.erf(20 * s) - ufl.erf(20 * (s - 1))) / 2)},
    ],
)
@pytest.mark.slow
def test_a_pulse_timed_by_a_parameter_a_file_or_python(changes, method):
    Path("since.csv").write_text("t [s],since\n0,-50.33\n100,49.67\n")
    if isinstance(since := changes.get(f"{BURST}.parameters.since"), dict):
        changes = {f"{BURST}.parameters.since": since | {"file": str(Path("since.csv").resolve())}}
    case = fault("parameter-pulse-lost", solver__method=method, time__tolerance=1e-6)
    case = case.replace(changes)
    assert edfem.simulate(case).probes["ecs.K"][-1, 0] - 3 == pytest.approx(GAIN, rel=1e-2)


def test_a_smooth_pulse_in_nmodl():
    changes = {
        BURST: {"type": "nmodl", "file": "gaussian.mod"},
        "cells.neuron.capacitance": "1e3 uF/cm^2",
        "time.tolerance": 1e-6,
    }
    gain = edfem.simulate(fault("parameter-pulse-lost").replace(changes)).probes["ecs.K"][-1, 0] - 3
    assert gain == pytest.approx(GAIN * np.sqrt(np.pi) / 10, rel=1e-2)


def test_a_source_that_is_never_on_gets_a_warning(paper):
    with pytest.warns(edfem.ModelWarning, match="sources.activity: .*never on"):
        edfem.simulate(paper.replace({"time.end": "50 s"}))
    with pytest.warns(edfem.ModelWarning, match="sources.s: .*never on"):
        edfem.simulate(fault("formula-pulse-lost", time__end="500 s"))


def test_the_ion_check_follows_what_a_buffer_conserves():
    assert edfem.simulate(fault("buffer-conservation")).summary["conservation"]["ions"] < 1e-12
