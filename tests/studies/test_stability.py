"""Eigenvalues and branches of steady states, against closed forms and an independent solver."""

import numpy as np
import pytest
from published import BRANCHES, branch

import edfem
from support import D, box, command, refusal, salt, saved, succeed, table

B = "reactions.y.parameters.b"


def chemistry(reactions, initial, diffusivities=(500, 500), **changes):
    """Solutes X and Y, at a point."""
    pairs = zip("XY", diffusivities, strict=True)
    data = {
        "temperature": "300 K",
        "ions": {k: {"valence": 0, "diffusivity": f"{d} um^2/s"} for k, d in pairs},
        "ecs": {"volume_fraction": 0.2, "tortuosity": 1},
        "reactions": {name: own | {"in": "ecs"} for name, own in reactions.items()},
        "time": {"end": "1 s"},
    }
    data["ecs"]["initial"] = {k: f"{c} mM" for k, c in zip("XY", initial, strict=True)}
    return edfem.Case(data).replace({key.replace("__", "."): v for key, v in changes.items()})


def brusselator(b, a=1.0, **options):
    """It is stationary at X = a and Y = b / a, with a Hopf point at b = 1 + a^2."""
    reactions = {
        "x": {"equation": "-> X", "rate": f"({a}*mM - X) / s"},
        "y": {"equation": "X -> Y", "rate": "(b*X - X**2 * Y / mM**2) / s", "parameters": {"b": b}},
    }
    return chemistry(reactions, (a, b / a), **options)


def exchange(**changes):
    reaction = {"equation": "X <-> Y", "forward": "3 /s", "backward": "2 /s"}
    return chemistry({"swap": reaction}, (1, 0), **changes)


def eigenvalues(result):
    return np.array([complex(*pair) for pair in result.summary["stability"]["eigenvalues"]])


def test_a_conserved_total_has_no_eigenvalue():
    result = edfem.steady(exchange())
    assert result.summary["stability"]["stable"] and eigenvalues(result) == pytest.approx([-5])


@pytest.mark.parametrize("divisions", [[40], [500], [30, 20]], ids=["LAPACK", "ARPACK", "2D"])
def test_the_slowest_modes_are_those_of_diffusion(divisions):
    result = edfem.steady(box(exchange(), [300, 100][: len(divisions)], divisions))
    exact = -500 * (np.pi * np.array([1, 2]) / 300) ** 2
    assert eigenvalues(result)[:2] == pytest.approx(exact, rel=5e-3)
    cell = 300 / divisions[0]
    on_the_stencil = -500 * (2 / cell * np.sin(np.pi * np.array([1, 2]) * cell / 600)) ** 2
    assert eigenvalues(result)[:2] == pytest.approx(on_the_stencil, rel=1e-4)


@pytest.mark.parametrize("divisions", [None, [500]], ids=["point", "ARPACK"])
def test_a_growing_oscillation_is_found_and_warned_of(divisions):
    case = box(brusselator(3), [30], divisions) if divisions else brusselator(3)
    with pytest.warns(
        edfem.ModelWarning, match="unstable.* within 2 s, and oscillates at 0.138 Hz"
    ):
        result = edfem.steady(case)
    assert result.summary["stability"]["stable"] is False
    assert eigenvalues(result)[0] == pytest.approx(0.5 + 0.75**0.5 * 1j, rel=1e-4)


def test_the_potential_and_its_constraint_have_no_eigenvalue():
    for closure in ("local", "potential"):
        ambipolar = 2 * D["Na"] * D["Cl"] / (D["Na"] + D["Cl"]) / 1.6**2
        result = edfem.steady(salt(solver__closure=closure))
        assert eigenvalues(result)[0] == pytest.approx(-ambipolar * (np.pi / 100e-6) ** 2, rel=1e-3)


@pytest.mark.mpi
def test_two_ranks_agree_with_the_closed_form():
    done = succeed("steady", saved(box(exchange(), [300], [500])), "--no-plot", ranks=2)
    assert done.stderr.count("The state is stable. Its leading eigenvalues are -0.0548,") == 1


def test_rest_says_so_too():
    assert (
        "is stable. Its leading eigenvalues are -5 per" in succeed("rest", saved(exchange())).stderr
    )
    with pytest.warns(edfem.ModelWarning, match="unstable"):
        edfem.rest(brusselator(3))


def special(found):
    return found.isel(step=found["kind"].values != "")


@pytest.mark.parametrize("start", [0.5, 4.0], ids=["stable", "unstable"])
def test_a_hopf_point_from_either_side(start):
    found = edfem.bifurcation(brusselator(start, a=1.5), B, 0.1, 6)
    assert special(found)["kind"].values.tolist() == ["hopf"]
    assert special(found)["value"].item() == pytest.approx(3.25, rel=1e-5)
    assert special(found)["frequency"].item() == pytest.approx(1.5 / (2 * np.pi), rel=1e-5)
    assert found["ecs.Y"].values[:, 0] == pytest.approx(found["value"].values / 1.5, rel=1e-6)
    assert (found["stable"] == (found["value"] < 3.25 - 1e-5)).all()
    assert sorted(found["value"].values[[0, -1]]) == pytest.approx([0.1, 6])


def cubic(**changes):
    """With u = X / mM - 2 it is du/dt = 1 / tau - 1 + u - u^3, with folds at u^2 = 1/3."""
    rate = "(1/tau + (u - u**3 - 1) / s) * mM"
    own = {
        "equation": "-> X",
        "rate": rate,
        "define": {"u": "X/mM - 2"},
        "parameters": {"tau": "4 s"},
    }
    return chemistry({"r": own}, (1, 0), **changes)


def test_two_folds_over_a_key_that_acts_through_its_inverse():
    found = special(edfem.bifurcation(cubic(), "reactions.r.parameters.tau", "100 ms", "10 s"))
    assert found["kind"].values.tolist() == ["fold", "fold"] and found["value"].units == "ms"
    assert found["value"].values == pytest.approx(1e3 / (1 + np.array([2, -2]) / 27**0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "high", "crossings"),
    [("1 / b - 0.2", 1000, [5]), ("exp(-(b - 5)**2) - exp(-1)", 20, [4, 6])],
)
def test_a_key_that_changes_the_growth_but_not_the_state(rate, high, crossings):
    own = {"equation": "-> X", "parameters": {"b": 9.0}, "define": {"growth": rate}}
    reactions = {
        "y": own | {"rate": "(growth * (X - mM) - (Y - mM)) / s"},
        "z": {"equation": "-> Y", "rate": "(X - mM) / s"},
    }
    found = special(edfem.bifurcation(chemistry(reactions, (1, 1)), B, 1, high))
    assert sorted(found["value"].values) == pytest.approx(crossings, rel=1e-4)


def test_a_key_that_sets_a_conserved_total():
    found = edfem.bifurcation(exchange(), "ecs.initial.X", "0.1 mM", "30 mM")
    assert found["ecs.Y"].values[:, 0] == pytest.approx(0.6 * found["value"].values, rel=1e-4)
    assert found["stable"].all()


def test_a_pattern_sets_in_along_a_line():
    """Turing's mode k grows from b = (1 + Dx k^2) (1 + a^2 / (Dy k^2)) on."""
    case = box(brusselator(1.0, a=2.0, diffusivities=(100, 1600)), [45], [30])
    found = special(edfem.bifurcation(case.replace({"output.probes.end": ["0 um"]}), B, 0.5, 2.6))
    squared = (np.pi / 45) ** 2
    assert found["kind"].values.tolist() == ["branch"]
    exact = (1 + 100 * squared) * (1 + 4 / (1600 * squared))
    assert found["value"].item() == pytest.approx(exact, rel=1e-3)


def test_a_branch_says_why_it_ends_early():
    reaction = {"equation": "-> X", "rate": "(c - 0.4*mM - X) / s", "parameters": {"c": "1 mM"}}
    case = chemistry({"r": reaction}, (1, 0))
    with pytest.warns(edfem.ModelWarning, match=r"ends within the range, at 0.(4|39999).* mM"):
        edfem.bifurcation(case, "reactions.r.parameters.c", "0.1 mM", "2 mM")


@pytest.mark.parametrize("key", [pytest.param("pump", marks=pytest.mark.slow), "vessel"])
def test_every_row_of_the_neuron_and_no_other(key):
    found, (kinds, values, potentials, counts) = branch(key), zip(*BRANCHES[key], strict=True)
    assert found["kind"].values.tolist() == list(kinds)
    assert found["value"].values == pytest.approx(values, rel=1e-3)
    assert found["neuron.v_m"].values[:, 0] == pytest.approx(potentials, rel=1e-3)
    assert found["unstable"].values.tolist() == list(counts)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[pytest.mark.mpi, pytest.mark.slow])])
def test_the_command(ranks):
    done = succeed("bifurcation", saved(brusselator(1.0)), B, 0.5, 3, "-o", "out", ranks=ranks)
    assert done.stdout.count("hopf") == 1 and "the range ends there" in done.stdout
    rows = table("out/bifurcation.csv")
    assert rows["frequency"][rows["kind"] == "hopf"] == pytest.approx(1 / (2 * np.pi), rel=1e-4)
    assert "already exists" in command("bifurcation", "case.toml", B, 0.5, 3, "-o", "out").stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((B, 2, 3), "case's own 1.0"),
        ((B, 3, 0), "swap"),
        ((B, "0 mM", "3 mM"), "no unit"),
        (("reactions.y.parameters.c", 0, 3), "unknown key"),
        (("ecs.initial.X", 0, 3), "needs a unit"),
        (("ecs.initial.X", "-1 mM", "3 mM"), "ecs.initial.X"),
    ],
)
def test_what_is_refused(arguments, words):
    assert words in refusal(edfem.bifurcation, brusselator(1.0), *arguments)
