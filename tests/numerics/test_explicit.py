"""Runs that are not stiff take explicit steps, with the same accuracy and the same totals."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import edfem
from support import DATA, doubtful

SIDE, CELLS, SPREAD = 500, 10, 1960 / 1.6**2  # um, and um^2/s


def sheet(initial="3 mM", **changes):
    case = edfem.read_case(DATA / "bistable.toml").replace(
        {
            "mesh": {"size": [f"{SIDE} um"] * 2, "divisions": [CELLS] * 2},
            "reactions": None,
            "ecs.initial.K": initial,
            "time.end": "20 s",
            "output": {"every": "2 s", "probes": {"corner": ["0 um", "0 um"]}},
        }
    )
    return case.replace({key.replace("__", "."): value for key, value in changes.items()})


def reacting(rate, **changes):
    return sheet(reactions={"r": {"in": "ecs", "equation": "-> K", "rate": rate}}, **changes)


def course(case, method="explicit"):
    result = edfem.simulate(case)
    assert result.summary["solver"]["method"] == method
    if not case.to_dict().get("reactions"):
        assert result.summary["conservation"]["ions"] < 1e-12
    potassium = result.probes["ecs.K"]
    return potassium.time.values, potassium.values[:, 0], result


def test_a_cosine_decays_at_the_rate_of_the_stencil():
    time, found, result = course(sheet(f"3*mM + 2*mM * cos(2 * pi * x / ({SIDE}*um))"))
    rate = SPREAD * (2 * np.sin(np.pi / CELLS) / (SIDE / CELLS)) ** 2
    assert found == pytest.approx(3 + 2 * np.exp(-rate * time), abs=2e-3)
    assert result.summary["solver"]["linear_solves"] == 0


def test_rough_initial_values_are_smoothed_and_leave_no_ripple():
    """Error control alone would let the fastest mode ring at the size of the tolerance."""
    rough = (
        f"3*mM + 2*mM * cos(pi * {CELLS} * x / ({SIDE}*um)) * cos(pi * {CELLS} * y / ({SIDE}*um))"
    )
    _, found, _ = course(sheet(rough, time__end="200 s", output__every="100 s"))
    assert found[1:] == pytest.approx(3, abs=1e-8)


def test_a_bath_that_follows_time_is_reached():
    bath = {"type": "bath", "side": "all", "concentrations": {"K": "3*mM + t * 0.1*mM/s"}}
    result = edfem.simulate(sheet(boundaries={"bath": bath}, mesh__divisions=[2, 2]))
    middle = result.sample([[SIDE / 2] * 2])["ecs.K"]
    rate, time = 4 * SPREAD / (SIDE / 2) ** 2, middle.time.values
    right = 3 + 0.1 * (time + np.expm1(-rate * time) / rate)
    assert middle.values[:, 0] == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize(
    ("source", "dose"),
    [
        ({"type": "constant", "flux": "1e5 mM/s", "during": ["17 s", "17.000001 s"]}, 0.1),
        ({"type": "formula", "flux": "50*mM/s * exp(-((t - 7*s) / ms)**2)"}, 0.05 * np.pi**0.5),
        ({"type": "formula", "flux": "1e-3*mM/s * sin(t / s)**2"}, 1e-2 - np.sin(40) / 4e3),
    ],
)
def test_a_source_delivers_exactly_its_dose(source, dose):
    _, found, _ = course(sheet(sources={"puff": source | {"ions": {"K": 1}}}))
    assert found[-1] - 3 == pytest.approx(dose / 0.2, rel=1e-7)


def test_a_faint_seed_grows_on_time():
    time, found, _ = course(reacting("K * (1 - K / mM) / s", initial="1e-6 mM"))
    assert found == pytest.approx(1 / (1 + (1e6 - 1) * np.exp(-time)), abs=0.02)


def test_a_stiff_run_is_coupled_from_its_start():
    _, found, _ = course(reacting("(5*mM - K) * 1e6/s"), "coupled")
    assert found[1:] == pytest.approx(5, abs=1e-4)


def test_a_run_that_turns_stiff_changes_its_method():
    case = reacting("(5*mM - K) * where(t > 5*s, 1e6, 0.1) / s")
    time, found, result = course(case, "explicit, then coupled")
    assert found == pytest.approx(np.where(time > 5, 5, 5 - 2 * np.exp(-0.1 * time)), abs=1e-3)
    assert result.summary["solver"]["steps"] < 400


def test_a_long_run_towards_rest_ends_with_long_steps():
    case = sheet("3*mM + x * mM / mm", time__end="1 day", output__every="1 day")
    result = edfem.simulate(case)
    assert result.probes["ecs.K"].values[-1] == pytest.approx(3.25, abs=1e-4)
    assert result.summary["solver"]["steps"] < 300


@doubtful
def test_a_solute_that_runs_out_is_named():
    with pytest.raises(edfem.RunError, match=r"ecs\.K"):
        edfem.simulate(reacting("-1*mM/s"))


@doubtful
def test_a_law_that_is_not_a_number_stops_the_run():
    with pytest.raises(edfem.RunError):
        edfem.simulate(reacting("(sqrt(4 - K / mM) + 1) * mM/s"))


def test_the_bolus_agrees_with_scipy_on_the_same_stencil():
    count = 9
    case = edfem.read_case(DATA / "bolus.toml").replace({"mesh.divisions": [count - 1] * 3})
    result = edfem.simulate(case)
    line = np.linspace(0, SIDE, count)
    points = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1)
    found = result.sample(points.reshape(-1, 3))["ecs.K"]
    second = np.diff(np.pad(np.eye(count), ((1, 1), (0, 0)), "reflect"), 2, axis=0) / line[1] ** 2

    def rates(_, state):
        free, bound = state.reshape(2, count, count, count)
        spread = sum(
            np.tensordot(second, free, (1, a)).transpose(np.insert([1, 2], a, 0)) for a in range(3)
        )
        binding = 0.8 * (free * (10 - bound) / (1 + np.exp((15 - free) / 1.15)) - bound)
        return np.ravel([SPREAD * spread - binding, binding])

    start = found.values[0]  # the bolus is as narrow as a cell, so each node has its mean of it
    times = found.time.values
    right = solve_ivp(rates, (0, 2), [*start, *0 * start], t_eval=times, rtol=1e-9, atol=1e-9).y
    assert result.summary["solver"]["method"] == "explicit"
    assert found.values == pytest.approx(right[: count**3].T, abs=0.01)
