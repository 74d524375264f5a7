"""Steady states that take long to reach, that do not exist, or that only some fields have."""

import numpy as np
import pytest
from known_answers.judging import line, making, solutes

import edfem
from support import doubtful, fault


def test_a_cell_with_fixed_reversals_has_a_rest_and_hopf_points():
    """Hodgkin and Huxley's values are -65 mV, and 9.78 and 154.5 uA/cm^2."""
    case = fault("fixed-reversal-no-rest")
    assert edfem.simulate(case).fields["neuron.v_m"][0] == pytest.approx(-65, abs=0.01)
    assert edfem.rest(case).to_dict()["cells"]["neuron"]["initial"]["v_m"].startswith("-64.99")
    summary = edfem.steady(case).summary
    assert summary["stability"]["stable"] and "neuron.Na" in summary["held"]
    ends = "0 uA/cm^2", "200 uA/cm^2"
    branch = edfem.bifurcation(case, "sources.electrode.current_density", *ends)
    hopf = np.sort(branch["value"].values[branch["kind"] == "hopf"])
    assert hopf == pytest.approx([9.78, 154.53], rel=2e-3)


def test_the_solute_that_piles_up_is_named():
    with pytest.raises(edfem.RunError, match="ecs.B never stops changing"):
        edfem.steady(fault("steady-blames-wrong-solute"))


@pytest.mark.parametrize(("decay", "turning"), [(0.007, 1), (0.007, 30), (0.05, 500)])
def test_a_weakly_damped_focus_is_found(decay, turning):
    x, y = "(X - 1*mM)", "(Y - 1*mM)"
    reactions = {
        "x": making("X", f"(-{decay} * {x} - {turning} * {y}) / s"),
        "y": making("Y", f"({turning} * {x} - {decay} * {y}) / s"),
    }
    result = edfem.steady(solutes({"X": 1.5, "Y": 1}, 1, reactions=reactions))
    assert result.fields["ecs.X"].item() == pytest.approx(1)
    assert result.summary["stability"]["eigenvalues"][0] == pytest.approx([-decay, turning], 1e-3)


@pytest.mark.parametrize(
    "rate", ["-A/s", "-A**2/mM/s", "-A/(A + 1*uM) * mM/s", "-sqrt(A*mM)/s", "-A*log(1 + A/mM)/s"]
)
@pytest.mark.parametrize("mesh", [{}, {"mesh": line(100, 4)}])
def test_a_solute_may_be_used_up(rate, mesh):
    result = edfem.steady(solutes({"A": 1}, 1, reactions={"r": making("A", rate)}, **mesh))
    assert abs(result.fields["ecs.A"]).max() < 1e-5


def test_the_built_in_wash_in_is_held_with_its_bath_and_drug_on():
    result = edfem.steady("wash_in")
    assert 200 < result.fields.time.item() < 380
    assert result.fields["ecs.K"].values == pytest.approx(12, rel=1e-3)


def test_a_moment_that_is_one_of_several_is_named():
    level = "where(t < 10*s, 3, where(t < 20*s, 8, 5)) * mM"
    case = solutes({"A": 3}, 30, reactions={"r": making("A", "(goal - A) / s", goal=level)})
    with pytest.warns(edfem.ModelWarning, match="at: reactions.r would differ.* t = 15 s"):
        assert edfem.steady(case).fields["ecs.A"].item() == pytest.approx(8)
    assert edfem.steady(case, at=25).fields["ecs.A"].item() == pytest.approx(5)


@doubtful
def test_nodes_that_hold_each_other_still_take_long_steps():
    """One node alone would oscillate ever more, but its damped neighbour is well mixed with it."""
    x, y, growth = "(X - 1*mM)", "(Y - 1*mM)", "(0.1 - 1.2 * x / um)"
    reactions = {
        "x": making("X", f"({growth} * {x} - 500 * {y}) / s"),
        "y": making("Y", f"(500 * {x} + {growth} * {y}) / s"),
        "z": making("Z", "1*uM/s"),
    }
    case = solutes({"X": 1, "Y": 1, "Z": 1}, 400, reactions=reactions, mesh=line(1, 1))
    result = edfem.simulate(case)
    assert result.summary["solver"]["steps"] < 1000
    assert result.fields["ecs.Z"][-1].values == pytest.approx(1.4)


def test_a_fast_damped_oscillation_does_not_bound_the_steps():
    x, y = "(X - 1*mM - t * uM/s)", "(Y - 1*mM)"
    reactions = {
        "x": making("X", f"(-5 * {x} - 500 * {y}) / s"),
        "y": making("Y", f"(500 * {x} - 5 * {y}) / s"),
    }
    result = edfem.simulate(solutes({"X": 1.01, "Y": 1}, 400, reactions=reactions))
    assert result.summary["solver"]["steps"] < 3000
    assert result.fields["ecs.X"][-1] == pytest.approx(1.4, rel=1e-3)


@pytest.mark.slow
@doubtful
def test_a_neuron_in_block_takes_few_steps():
    trace = edfem.simulate(fault("still-but-slow")).trace("neuron.v_m", "soma")
    assert len(trace.sel(time=slice(200, 600))) < 1000


@pytest.mark.parametrize(
    ("goal", "flux"),
    [
        ("where(t < 2*s, 2, where(t < 3*s, 3, 1)) * mM", "0*mM/s"),
        ("(2.5 + tanh((t - 50*s) / s) / 2) * mM", "0*mM/s"),
        ("2*mM", "where(t < 1*s, 0.2, -0.2) * mM/s"),
        ("2*mM", "where(t < 1*s, x < 50*um, x > 50*um) * mM/s"),
    ],
)
def test_a_moment_that_is_as_full_as_another_is_named(goal, flux):
    case = solutes(
        {"A": 2},
        10,
        mesh=line(100, 4),
        reactions={"r": making("A", "(goal - A) / s", goal=goal)},
        sources={"s": {"type": "formula", "ions": {"A": 1}, "flux": flux}},
    )
    with pytest.warns(edfem.ModelWarning, match="would differ at other moments"):
        edfem.steady(case)
