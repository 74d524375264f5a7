"""Rest and steady states are those that a run reaches, whatever the route to them."""

import numpy as np
import pytest

import edfem
from support import fault

CHANNEL = "cells.dendrite.mechanisms.channel"


@pytest.mark.parametrize("pairing", [3, 300])
def test_competing_reactions_share_as_they_do_in_time(pairing):
    case = fault("steady-competing-reactions", reactions__b__forward=f"{pairing} 1/mM/s")
    right = pytest.approx(np.log(1 + 2 * pairing) / (2 * pairing), rel=5e-3)
    assert edfem.steady(case).fields["ecs.Y"].values == right
    assert edfem.simulate(case.replace({"time.start": "rest"})).fields["ecs.Y"].values == right


def test_a_state_that_no_run_settles_in_gets_a_warning():
    """The Brusselator is stationary at X = 1 and Y = 3, and circles around that."""
    reactions = {
        "x": {"equation": "Z -> X", "rate": "(1*mM - X) / s"},
        "y": {"equation": "X -> Y", "rate": "(3*X - X**2 * Y / mM**2) / s"},
    }
    case = fault(
        "steady-competing-reactions",
        reactions={name: table | {"in": "ecs"} for name, table in reactions.items()},
        ecs__initial={"X": "1.5 mM", "Y": "2 mM", "Z": "100 mM"},
    )
    with pytest.warns(edfem.ModelWarning) as caught:
        fields = edfem.steady(case).fields
    assert "has not settled" in str(caught[0].message) and "unstable:" in str(caught[1].message)
    assert fields["ecs.Y"].values == pytest.approx(3, rel=1e-6)


def dendrite(**channel):
    changes = {f"{CHANNEL}.{key}": value for key, value in channel.items()}
    return fault("rest-with-pulse-on", mesh__divisions=[20], time__end="200 ms").replace(changes)


def gated(alpha):
    gates = {"o": {"alpha": alpha, "beta": "1 / ms"}}
    table = {"type": "formula", "ions": {"Ca": 1}, "flux": "-o * 1e-8*mol/m**2/s", "gates": gates}
    return dendrite().replace({CHANNEL: table})


@pytest.mark.parametrize(
    "case",
    [
        lambda: dendrite(),
        lambda: dendrite(pulses=None, during=["0 s", "100 ms"]),
        lambda: dendrite(pulses=None, permeability="where(t < 5*ms, 2e-8, 0) * m/s"),
        lambda: dendrite(pulses=None, permeability="2e-8*m/s * exp(-t / (3*ms))"),
        lambda: gated("where(t < 1*ms, 1, 0) / ms"),
    ],
    ids=["pulses", "window", "formula", "decay", "gate"],
)
def test_a_stimulus_that_is_on_at_rest_gets_a_warning(case):
    with pytest.warns(edfem.ModelWarning, match=f"{CHANNEL}: .*rest is found with it"):
        edfem.simulate(case())


def test_a_stimulus_just_after_the_start_leaves_rest_alone():
    fields = edfem.simulate(dendrite(**{"pulses.start": "1 ms"})).fields
    assert fields["dendrite.Ca"][0].values == pytest.approx(50e-6, rel=1e-4)


def test_a_window_from_before_the_start_is_part_of_rest():
    fields = edfem.simulate(dendrite(pulses=None, during=["-1 s", "5 ms"])).fields
    assert fields["dendrite.Ca"][0].max() > 1e-3


def test_rest_warns_of_a_reaction_whose_goal_moves_with_the_initial_values():
    reaction = {"in": "ecs", "equation": "-> X", "rate": "(2*initial(X) - X) / s"}
    case = fault("steady-competing-reactions", reactions={"r": reaction})
    with pytest.warns(edfem.ModelWarning, match="ecs.X settles elsewhere"):
        edfem.rest(case)


def test_rest_is_quiet_if_the_initial_value_that_a_reaction_reads_stays():
    reaction = {"in": "ecs", "equation": "-> X", "rate": "(initial(X) - X) / s"}
    case = fault("steady-competing-reactions", reactions={"r": reaction})
    found, given = (edfem.simulate(own).fields["ecs.X"] for own in (edfem.rest(case), case))
    assert found[-1].values == pytest.approx(given[0].values)
