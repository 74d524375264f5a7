"""Spreading depression, and the split method against the coupled one."""

from pathlib import Path

import numpy as np
import pytest
from published import front_figures
from waves import triggered

import edfem
from support import (
    DATA,
    ROOT,
    STATE,
    difference,
    doubtful,
    refusal,
    salt,
    saved,
    succeed,
    table,
    total,
    water_model,
)

NEURON = "cells.neuron.mechanisms"
# From an independent solver. The last are the least and the most of each volume fraction.
PUBLISHED = {
    "ellingsrud2021": (
        (5.070, 90.618, 26.449, -3.911),
        {"neuron": (0.79853, 0.88002), "ecs": (0.11998, 0.20147)},
    ),
    "ellingsrud2022": (
        (5.802, 80.378, 25.330, -9.734),
        {"neuron": (0.49910, 0.55842), "glia": (0.29950, 0.32139), "ecs": (0.12048, 0.20111)},
    ),
}


def require_conserved(result):
    errors = result.summary["conservation"]
    assert max(errors.get(name) or 0 for name in ("ions", "water", "charge")) < 1e-10


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.slow
def test_published_models(name):
    result, (figures, fractions) = edfem.simulate(name), PUBLISHED[name]
    front, probe = result.front("ecs.K", "10 mM"), result.probes.sel(probe="middle")
    assert front_figures(result) == pytest.approx(figures, rel=0.01)
    assert front.speed.sel(x=slice(500, 1000)).median() == pytest.approx(figures[0], rel=0.01)
    for n, extremes in fractions.items():
        fraction = probe[f"{n}.volume_fraction"]
        assert (fraction.min(), fraction.max()) == pytest.approx(extremes, rel=0.01)
    expected = table(DATA / f"reference/{name}.csv")
    probe = probe.sel(time=expected.pop("time"))
    for quantity, values in expected.items():
        assert np.sqrt(np.mean((probe[quantity].values - values) ** 2)) < 0.01 * np.ptp(values)
    assert result.summary["solver"]["method"] == "split"
    require_conserved(result)


@pytest.fixture(scope="module")
def front():
    changes = {
        "mesh": {"size": ["0.3 mm"], "divisions": [30]},
        "time.end": "4 s",
        "output": {"every": "0.1 s"},
    }
    return edfem.read_case("ellingsrud2021").replace(changes)


def both(case, tolerance=5e-4):
    return [
        edfem.simulate(case.replace({"solver.method": m, "time.tolerance": tolerance}))
        for m in ("split", "coupled")
    ]


def lateness(result, reference):
    ours, theirs = (r.front("ecs.K", 10).arrival.values for r in (result, reference))
    return abs(ours / theirs - 1)[theirs > 2].max()


@pytest.mark.slow
def test_the_error_falls_with_the_tolerance(front):
    reference = edfem.simulate(front.replace({"solver.method": "coupled", "time.tolerance": 1e-7}))
    errors = [
        lateness(edfem.simulate(front.replace({"time.tolerance": t})), reference)
        for t in (5e-3, 5e-4, 1e-5)
    ]
    assert errors[0] > errors[1] > 4 * errors[2] and errors[1] < 0.01


@doubtful
@pytest.mark.slow
def test_a_front_in_cells_that_conduct_goes_over_to_the_split_method(front):
    case = front.replace(
        {"cells.neuron.transport": True, "cells.neuron.tortuosity": 1000, "time.end": "10 s"}
    )
    case = case.replace({"mesh": {"size": ["0.8 mm"], "divisions": [80]}})
    chosen, coupled = (
        edfem.simulate(case),
        edfem.simulate(case.replace({"solver.method": "coupled"})),
    )
    assert chosen.summary["solver"]["method"] == "coupled, then split"
    assert lateness(chosen, coupled) < 0.01
    require_conserved(chosen)


@pytest.mark.parametrize("name", ["dry", "swelling", "m3"])
def test_with_transport_in_the_cells_swelling_and_flow(name):
    split, coupled = both(
        water_model(name).replace({"mesh.divisions": [50], "time.end": "22 s"}), 1e-4
    )
    assert difference(split.fields, coupled.fields, [*STATE, "ecs.potential"]) < 0.02
    require_conserved(split)


@pytest.mark.slow
def test_with_a_bath_an_electrode_and_doses(short):
    Path("flux.csv").write_text("t [s],flux [mM/s]\n1,0\n1.002,30\n3,0\n")
    pair = {"ions": {"K": 1, "Cl": 1}, "region": "input"}
    sources = {
        "course": pair | {"type": "time_course", "file": "flux.csv"},
        "wave": pair | {"type": "formula", "flux": "0.1*mM/s * sin(3*t/s)**2"},
    }
    case = edfem.Case(short.to_dict()).replace({"sources": sources, "mesh.divisions": [50]})
    split, coupled = both(case, 1e-4)
    gained = (total(split, "K")[-1] - total(split, "K")[0]) / 30
    assert gained == pytest.approx(30 + 0.1 * (4 - np.sin(48) / 12), rel=1e-9)
    require_conserved(split)
    ends = {
        "wash": {
            "type": "bath",
            "side": "x_max",
            "concentrations": {"K": "3*mM + t*mM/s", "Cl": "electroneutral"},
        },
        "anode": {"type": "current", "side": "x_min", "ion": "K", "current_density": "1 A/m^2"},
    }
    for pair in ((split, coupled), both(case.replace({"boundaries": ends}), 1e-4)):
        assert difference(*(r.fields for r in pair), [*STATE, "ecs.potential"]) < 0.03


@doubtful
@pytest.mark.slow
def test_firing_neurons(short):
    neuron = {
        "volume_fraction": 0.3, "transport": False, "membrane_density": "0.3 /um",
        "capacitance": "1 uF/cm^2",
        "initial": {"K": "100 mM", "Na": "15 mM", "Cl": "10 mM", "v_m": "-65 mV"},
        "mechanisms": {
            "na": {"type": "hh_na", "conductance": "120 mS/cm^2"},
            "k": {"type": "hh_k", "conductance": "36 mS/cm^2", "reversal": "-77 mV"},
            "leak": {"type": "leak", "ion": "Cl", "conductance": "3 S/m^2", "reversal": "-20 mV"},
        },
    }  # fmt: skip
    changes = {"cells.neuron": neuron, "sources": {}, "mesh.divisions": [20], "time.end": "0.1 s"}
    case = short.replace(changes | {"output.every": "0.1 ms"})
    split = edfem.simulate(case)
    coupled = edfem.simulate(case.replace({"solver.method": "coupled", "time.tolerance": 1e-8}))
    spikes = [r.probes["neuron.v_m"][:, 0].values for r in (split, coupled)]
    assert (np.diff(1 * (spikes[1] > 0)) == 1).sum() > 5 and abs(spikes[0] - spikes[1]).max() < 1
    assert difference(split.fields, coupled.fields) < 0.01


def test_resuming(front):
    edfem.simulate(front.replace({"time.end": "2.5 s"}), "out")
    resumed = edfem.simulate(front, "out", resume=True)
    assert lateness(resumed, edfem.simulate(front)) < 2e-3
    require_conserved(resumed)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.wide)])
@pytest.mark.slow
def test_ranks(ranks):
    changes = {
        "mesh": {"size": ["0.3 mm"] * 2, "divisions": [15] * 2},
        "time.end": "3 s",
        "output.probes": {},
    }
    case = edfem.read_case(ROOT / "benchmarks/data/sheet.toml").replace(changes)
    succeed("run", saved(case), "-o", "out", "--no-plot", ranks=ranks)
    assert lateness(edfem.load("out"), edfem.simulate(case)) < 2e-3
    require_conserved(edfem.load("out"))


@pytest.mark.parametrize(
    ("flux", "words"),
    [
        ("-30*mM/s", "ecs.K has fallen to zero"),
        ("sqrt(1 - t/s) * mM/s", "sources.odd.flux is not finite"),
    ],
)
@pytest.mark.slow
def test_failures_by_name(front, flux, words):
    odd = {"type": "formula", "ions": {"K": 1, "Na": -1}, "flux": flux}
    with pytest.raises(edfem.RunError, match=words):
        edfem.simulate(front.replace({"sources.odd": odd}))


def test_what_cannot_be_split(front):
    assert "degree 2" in refusal(front.replace, {"mesh.degree": 2, "solver.method": "split"})


@pytest.mark.parametrize("sign", [1, -1])
def test_arrival_speed_and_duration_of_a_known_pulse(sign):
    """An immobile dye follows a pulse that travels at 50 um/s along the diagonal."""
    phase = "(t/s - (0.6*x + 0.8*y) / (50*um) - 4)"
    flux = f"{-2 * sign * 0.2}*mM/s * {phase} * exp(-{phase}**2)"
    case = salt(
        mesh={"size": ["100 um"] * 2, "divisions": [10] * 2},
        ions__dye={"valence": 0, "immobile": True},
        ecs__initial__dye="2 mM",
        sources__pulse={"type": "formula", "ions": {"dye": 1}, "flux": flux},
        time__end="7 s",
        output__every="20 ms",
    )
    result = edfem.simulate(case)
    front = result.front("ecs.dye", f"{2000 + sign * 1000 / np.e} uM")
    arrival = 3 + (0.6 * front.x + 0.8 * front.y) / 50
    assert abs(front.arrival - arrival).max() < 1e-3 and abs(front.speed - 3).max() < 0.01
    assert abs(front.duration - 2).max() < 1e-3
    assert (front.duration.isnull() == (arrival > 5)).where(abs(arrival - 5) > 0.01, True).all()
    assert "threshold" in refusal(result.front, "ecs.dye", "3 mV")


def test_a_spreading_depression_that_the_mesh_holds_still():
    case = edfem.read_case("ellingsrud2021").replace({"mesh.divisions": [4], "time.end": "20 s"})
    with (
        pytest.warns(edfem.ModelWarning, match="trigger: its values have detail"),
        pytest.warns(edfem.ModelWarning, match="a front in ecs.* is narrower than the cells"),
    ):
        edfem.simulate(case)


def test_swelling_leaves_the_split_method_stable_on_small_cells():
    """Chloride diffuses, so it cannot zigzag from node to node. Water follows it at once, and a
    correction that overlooks that does make it, by 0.04 mM."""
    changes = {"mesh": {"size": ["0.3 mm"], "divisions": [120]}, "time.end": "3 s"}
    case = triggered("ellingsrud2021").replace(changes | {"output": {"every": "0.5 s"}})
    chloride = edfem.simulate(case).fields["ecs.Cl"].values
    assert abs(np.diff(chloride, 4, axis=1)).max() / 16 < 0.01 < np.ptp(chloride)
