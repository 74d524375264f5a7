"""A long implicit step must not damp what should grow, and may stay long where nothing does."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import edfem
from support import fault, salt


@pytest.mark.parametrize("method", ["split", "coupled"])
@pytest.mark.parametrize("every", ["2 s", "20 ms"])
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
