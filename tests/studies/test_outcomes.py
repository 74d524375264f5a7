"""Named outcomes in sweeps and sensitivities, against closed forms."""

import numpy as np
import pytest
from known_answers.judging import line, making, solutes

import edfem
from cubic import speed, tissue, um
from support import refusal, saved, succeed, table

RATE, A = "reactions.r.parameters.k", "reactions.r.parameters.a"


@pytest.fixture
def pulse():
    """Y = t exp(-t), whose peak the one output does not see."""
    first = making("Y", "k * (X - Y)", k="1 /s")
    reactions = {"r": first, "s": making("X", "-X / s")}
    return solutes({"X": 1, "Y": 0}, 8, reactions=reactions, output={"every": "8 s"})


def test_outcomes_of_a_course(pulse):
    right = {
        "max(ecs.Y)": np.exp(-1),
        "min(ecs.X)": np.exp(-8),
        "final(ecs.Y@point)": 8 * np.exp(-8),
        "mean(ecs.X)": (1 - np.exp(-8)) / 8,
        "arrival(ecs.X < 500 uM)": np.log(2),
        "duration(ecs.Y > 0.3 mM)": 1.781337 - 0.489402,
        "arrival(ecs.Y > 1 mM)": np.nan,
    }
    found = edfem.sweep(pulse.replace({"time.tolerance": 1e-5}), RATE, ["1 /s"], outcome=right)
    assert [found[text].item() for text in right] == pytest.approx(
        [*right.values()], 5e-3, nan_ok=True
    )
    assert found["duration(ecs.Y > 0.3 mM)"].units == "s"


def test_outcomes_of_a_front():
    keys = {"regions__far": {"x": um(600, 1000)}, "output__probes": {"p": um(500)}}
    case = tissue((1000,), 9, 4, mesh__adapt=False, **keys)
    texts = [f"{word} > 0.5 mM)" for word in ("speed(ecs.X", "speed(ecs.X@p", "arrival(ecs.X@p")]
    texts += ["arrival(ecs.X@far > 0.5 mM)", "reached(ecs.X@far > 0.5 mM)"]
    found = edfem.sweep(case, RATE, ["10 /s"], outcome=texts)
    whole, there, first, later, share = (found[text].item() for text in texts)
    assert [whole, there] == pytest.approx([0.06 * speed()] * 2, rel=0.01)
    assert later - first == pytest.approx(100 / speed(), rel=0.01)
    assert share == pytest.approx((9 - later) * speed() / 400, abs=0.015)


def test_a_sensitivity_ranks_by_an_outcome(pulse):
    """The peak of Y is X(0) k^(1 / (1 - k)), whose logarithm has the slope 1 / 2 at k = 1."""
    words = "sensitivity", saved(pulse), RATE, "ecs.initial.X", "--outcome", "max(ecs.Y)"
    assert succeed(*words, "-o", "out").stdout.index(RATE) > 0
    found = table("out/sensitivity.csv")
    assert found["max(ecs.Y)"] == pytest.approx(np.exp(-1) * np.array([0.5, 1]), rel=0.01)
    assert list(table("out/ranking.csv")["key"]) == [RATE, "ecs.initial.X"]
    assert "max" in edfem.figure("out").axes[0].get_title("left")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ecs.X", "as in 'max(ecs.K)'"),
        ("maxi(ecs.X)", "did you mean 'max'"),
        ("max(ecs.Z)", "unknown stored quantity"),
        ("max(ecs.X > 1 mM)", "takes no level"),
        ("arrival(ecs.X)", "takes a level"),
        ("arrival(ecs.X > 1)", "a unit"),
        ("speed(ecs.X > 1 mM)", "needs a mesh"),
        ("max(ecs.X@nowhere)", "unknown place"),
    ],
)
def test_a_slip_is_named(pulse, text, message):
    assert message in refusal(edfem.sweep, pulse, RATE, ["1 /s"], outcome=text)


def test_a_trigger_that_starts_no_front_has_no_speed():
    case, text = tissue((500,), 5, 4, mesh__adapt=False), "speed(ecs.X > 0.5 mM)"
    assert np.isnan(
        edfem.sweep(case.replace({"output.probes.p": um(0)}), A, [0.6], outcome=text)[text]
    )


def test_a_median_duration_counts_what_has_not_returned():
    """X = exp(-t / tau) stays above a half for 0.69 tau, and tau is 1 s in a third of the line."""
    rate = making("X", "-X / tau", tau={"default": "100 s", "quick": "1 s"})
    keys = {"regions": {"quick": {"x": um(0, 1000)}, "all": {"x": um(0, 3000)}}}
    keys |= {"mesh": line(3000, 30), "output": {"probes": {"p": um(0)}}}
    case = solutes(
        {"X": 1}, 5, reactions={"r": rate}, ions={"X": {"valence": 0, "immobile": True}}, **keys
    )
    texts = [f"duration(ecs.X@{region} > 0.5 mM)" for region in ("quick", "all")]
    found = edfem.sweep(case, "ecs.initial.X", ["1 mM"], outcome=texts)
    assert [found[t].item() for t in texts] == pytest.approx([np.log(2), np.nan], 0.01, nan_ok=True)
    assert "after:" in refusal(
        edfem.sweep, case, "ecs.initial.X", ["1 mM"], outcome=texts, after="1 s"
    )
    assert "no slope" in refusal(edfem.sensitivity, case, outcome="reached(ecs.X > 0.5 mM)")
