"""A long implicit step must not damp what should grow, and may stay long where nothing does."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import edfem
from support import fault, salt


@pytest.mark.parametrize("method", ["split", "coupled"])
@pytest.mark.parametrize("every", ["2 s", "20 ms"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*an oscillation died down")
def test_a_neuron_under_a_slow_ramp_fires(method, every):
    """The onset depends on rounding, so it is judged by the Na+ that the spikes let in. LSODA gives
    0.2 to 0.35 mM, and a neuron that never fires gains 0.04."""
    case = fault("ramp-never-fires", solver__method=method, output__every=every)
    sodium = edfem.simulate(case).fields["neuron.Na"]
    assert 0.2 < (sodium[-1] - sodium[0]).mean() < 0.35


def brusselator(b, method, **changes):
    """Its rest at X = 1, Y = b loses its stability to an oscillation at b = 2."""
    solute = {"valence": 0, "diffusivity": "1e-9 m^2/s"}
    rates = {"X": f"1*mM - ({b} + 1)*ecs.X + auto", "Y": f"({b})*ecs.X - auto"}
    sources = {
        k: {
            "type": "formula",
            "ions": {k: 1},
            "define": {"auto": "ecs.X**2 * ecs.Y / mM**2"},
            "flux": f"0.2 * ({rate}) / ms",
        }
        for k, rate in rates.items()
    }
    return salt(
        ions={"X": solute, "Y": solute},
        sources=sources,
        mesh__divisions=[4],
        solver__method=method,
        **changes,
    )


@pytest.mark.parametrize("method", ["split", "coupled"])
def test_an_oscillation_grows_from_far_below_the_tolerance(method):
    start = {"X": "1.0000001 mM", "Y": "2.2 mM"}
    case = brusselator(2.2, method, ecs__initial=start, time__end="0.3 s")
    late = np.linspace(0.28, 0.3, 81)
    result = edfem.simulate(case.replace({"output.times": [f"{t:.6f} s" for t in late]}))
    exact = solve_ivp(
        lambda t, c: 1e3 * np.array([1 - 3.2 * c[0], 2.2 * c[0]]) + np.array([1e3, -1e3])
        * c[0] ** 2 * c[1],
        (0, 0.3),
        [1.0000001, 2.2],
        t_eval=late,
        rtol=1e-11,
        atol=1e-13,
    )  # fmt: skip
    swing = np.ptp(result.fields["ecs.X"].values[1:, 0])
    assert swing == pytest.approx(np.ptp(exact.y[0]), rel=0.03)


@pytest.mark.parametrize("method", ["split", "coupled"])
def test_a_stable_rest_keeps_its_long_steps(method):
    """Its damped oscillation has a period of 6 ms, of which the run spans 16,000."""
    start = {"X": "1 mM", "Y": "1.5 mM"}
    case = brusselator(1.5, method, ecs__initial=start, time__end="100 s", output__every="100 s")
    solver = edfem.simulate(case).summary["solver"]
    assert max(solver["steps"], solver.get("node_steps", 0) / 5) < 100


def squid(reversal, end):
    """Hodgkin and Huxley's axon. The leak's reversal stands for the applied current."""
    mechanisms = {
        "na": {"type": "hh_na", "conductance": "1200 S/m^2", "reversal": "50 mV"},
        "k": {"type": "hh_k", "conductance": "360 S/m^2", "reversal": "-77 mV"},
        "leak": {"type": "leak", "ion": "K", "conductance": "3 S/m^2", "reversal": reversal},
    }
    changes = {"cells.neuron.mechanisms": mechanisms, "cells.neuron.membrane_density": "1e3 /m"}
    changes |= {"sources": {}, "cells.neuron.initial.v_m": "-65 mV", "output": {}}
    return fault("ramp-never-fires").replace(changes | {"time": {"end": f"{end} s"}})


@pytest.mark.parametrize("method", ["split", "coupled"])
@pytest.mark.parametrize(("current", "end", "onset"), [(10.1, 2.2, 1.70), (9.9, 4, 2.69)])
@pytest.mark.slow
def test_a_current_just_past_the_hopf_point_fires(current, end, onset, method):
    """The first swings of v_m make the growth seem to come and go. The onsets are LSODA's; the
    error of a step is a disturbance too, and may bring one forward to the Hopf point at 1 s."""
    case = squid(f"(-54.4 + min(t / s, 1) * {current} / 0.3) * mV", end)
    v_m = edfem.simulate(case.replace({"solver.method": method})).fields["neuron.v_m"][:, 0]
    assert 1 < v_m.time[v_m < -68][0] < 1.15 * onset


@pytest.mark.slow
def test_a_weak_growth_is_not_damped_away():
    """The normal form of a Hopf point. It takes 500 periods to grow by a factor of e."""
    states = {
        "a": {"rate": "(0.02 * (1 - a*a - b*b) * a - 60 * b) / s", "initial": 1e-3},
        "b": {"rate": "(0.02 * (1 - a*a - b*b) * b + 60 * a) / s", "initial": 0},
    }
    own = {"type": "formula", "ions": {"K": 1}, "states": states, "flux": "1e-12*mol/m**2/s * a"}
    case = squid("-54.4 mV", 100).replace({"cells.neuron.mechanisms.own": own})
    last = edfem.simulate(case).fields.isel(time=-1, x=0)
    growth = np.log(np.hypot(last["neuron.own.a"], last["neuron.own.b"]) / 1e-3)
    assert growth == pytest.approx(2, rel=0.06)
