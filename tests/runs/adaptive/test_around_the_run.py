"""A run with an adaptive mesh is saved, resumed, studied and drawn as any other."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from runs.adaptive.test_small_things import SPOT, D, at, dye, probed
from runs.adaptive.test_travelling import MIDDLE, SPEED, assert_on_time, bistable
from runs.test_long_runs import reached, wait_until
from waves import triggered

import edfem
from edfem._simulation.adapt import adapter
from support import EDFEM, box, difference, refusal, saved, simulate_on, succeed


def strip(**changes):
    return bistable([1200, 100], [3, 1], output__probes={"mid": at([530, 30])}, **changes)


def assert_whole(result):
    assert result.summary["status"] == "complete"
    assert_on_time(result, result.fields.x.values - 150)


def test_a_change_of_mesh_keeps_the_totals_and_the_potentials(monkeypatch):
    carry, jumps = adapter.carry, []

    def watched(old, state, space):
        new, changed = carry(old, state, space)
        column, x = old.system.columns["neuron.v_m"], old.space.x[:, 0]
        gaps = abs(space.x[:, :1] - x)
        kept = gaps.min(axis=1) < 1e-12
        jumps.append(
            abs(new.system.start[:, column] - state[gaps.argmin(axis=1), column])[kept].max()
        )
        return new, changed

    monkeypatch.setattr(adapter, "carry", watched)
    case = box(triggered("ellingsrud2021"), [2000], [5], adapt=True)
    result = edfem.simulate(case.replace({"time.end": "8 s", "output.every": "2 s"}))
    assert result.summary["solver"]["mesh_changes"] == len(jumps) > 3
    assert max(jumps) < 5e-4 * 20e-3
    for ion in ("K", "Na", "Cl"):
        total = sum(result.integral(f"{n}.{ion}.amount") for n in ("ecs", "neuron"))
        assert total.values == pytest.approx(total.values[0], rel=1e-10)
    ahead = result.fields["neuron.v_m"].sel(x=2000)
    assert np.ptp(ahead.values) < 1


def test_the_check_of_the_totals_sees_a_careless_transfer(monkeypatch):
    monkeypatch.setattr("edfem._simulation.adapt.carrying.restore", lambda *_: None)
    cloud = f"exp(-((x - {SPOT[0]}*um) / (40*um))**2) * mM"
    result = edfem.simulate(dye(1, ecs__initial__dye=cloud, time__end="100 s"))
    assert result.summary["conservation"]["ions"] > 1e-6


def test_probes_and_traces_come_from_the_fine_mesh():
    result = edfem.simulate(strip(output__trace=["ecs.K"], output__every="0.5 s"))
    (crossing,) = np.ravel(result.crossings("ecs.K", MIDDLE, "mid"))
    assert crossing == pytest.approx(380 / SPEED, rel=0.01)
    course = result.probes["ecs.K"].sel(probe="mid")
    exact = 3.5 + 36.5 / (1 + np.exp((380 - SPEED * course.time) / 17.5))
    assert course.values == pytest.approx(exact.values, abs=2)


def test_a_run_is_extended():
    edfem.simulate(strip(time__end="13 s"), "out")
    assert_whole(edfem.simulate(strip(), "out", resume=True))


def test_a_run_starts_from_an_earlier_one():
    edfem.simulate(strip(time__end="5 s"), "first")
    assert_whole(edfem.simulate(strip(time__start=Path("first").absolute())))


@pytest.mark.mpi
def test_two_ranks_begin_and_one_goes_on():
    simulate_on(2, strip(time__end="13 s"), "out")
    assert_whole(edfem.simulate(strip(), "out", resume=True))


@pytest.mark.slow
@pytest.mark.mpi
def test_a_killed_run_is_resumed_on_two_ranks():
    case = strip(time__tolerance=5e-5, output__checkpoint_every="30 ms", output__every="1 s")
    words = [*EDFEM, "run", saved(case), "-o", "out", "--no-plot"]
    process = subprocess.Popen(words, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: reached() > 8, process)
    process.kill()
    process.communicate()
    assert reached() < 28
    succeed("run", "case.toml", "-o", "out", "--no-plot", "--resume", ranks=2)
    resumed, unbroken = edfem.load("out"), edfem.simulate(case)
    assert_whole(resumed)
    assert difference(resumed.probes, unbroken.probes, ["ecs.K"]) < 0.2


def test_a_mesh_that_would_outgrow_the_memory_stops_with_a_checkpoint(monkeypatch):
    late = {"type": "constant", "ions": {"dye": 1}, "flux": "1e-9 mol/m/s", "at": at(SPOT[:2])}
    case = dye(2, sources={"pipette": late | {"during": ["1 s", "2 s"]}})
    whole = edfem.simulate(case)
    first = edfem.simulate(
        case.replace(
            {
                "time.end": "0.5 s",
                "sources.pipette.during": None,
                "sources.pipette.flux": "0 mol/m/s",
            }
        )
    )
    nodes = (first.summary["most_nodes"] + whole.summary["most_nodes"]) / 2
    with monkeypatch.context() as patch:
        patch.setattr(adapter, "most_nodes", lambda *_: nodes)
        with pytest.raises(edfem.RunError, match="mesh.adapt.*outgrow the memory"):
            edfem.simulate(case, "out")
        patch.setattr(adapter, "most_nodes", lambda *_: 10)
        assert "mesh.adapt" in refusal(edfem.simulate, case)
    assert reached() >= 1
    resumed = edfem.simulate(case, "out", resume=True)
    assert probed(resumed).values == pytest.approx(probed(whole).values, rel=0.01)


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_steady_state_across_a_layer_of_one_cell(dimension):
    bath = {"type": "bath", "side": "x_min", "concentrations": {"dye": "1 mM"}}
    uptake = {"type": "decay", "ions": {"dye": 1}, "follows": "dye", "rate": "0.04 /s"}
    case = dye(dimension, boundaries={"wash": bath}, sources={"uptake": uptake})
    case = case.replace({"time.tolerance": 1e-4})  # in 2D the default allows 2.4 % of the height
    case = box(case, [600, 900][:dimension], [1, 3][:dimension], adapt=True)
    result = edfem.steady(case.replace({"output.probes.beside": at([30, 400][:dimension])}))
    assert probed(result).item() == pytest.approx(np.exp(-30 / np.sqrt(0.2 * D / 0.04)), rel=0.01)


def test_the_paper_from_rest_on_two_cells(paper):
    changes = {"time.start": "rest", "time.end": "150 s"}
    fine = edfem.simulate(paper.replace(changes))
    coarse = edfem.simulate(paper.replace(changes | {"mesh.divisions": [2], "mesh.adapt": True}))
    assert difference(coarse.probes, fine.probes, ["ecs.K"]) < 0.05


@pytest.mark.filterwarnings("ignore:the runs are not yet")  # cells shrink in jumps
@pytest.mark.parametrize("tolerance", [5e-3, 2e-3, 5e-4])
def test_converge_estimates_the_true_error_or_says_that_it_is_rough(tolerance):
    cloud = f"exp(-((x - {SPOT[0]}*um) / (40*um))**2) * mM"
    case = dye(1, ecs__initial__dye=cloud, time__tolerance=tolerance)
    width = 40**2 + 4 * D * np.arange(3)
    error = abs(probed(edfem.simulate(case)) - (40**2 / width) ** 0.5 * np.exp(-900 / width)).max()
    estimate = edfem.converge(case)["ecs.dye"].sel(probe="beside")
    assert estimate.cause == ["tolerance"]
    assert 0.5 * error < estimate and (estimate < 2 * error or estimate.asymptotic == [False])


def test_the_command_counts_the_nodes_and_draws():
    done = succeed("run", saved(strip(output__every="4 s")), "-o", "out")
    assert f"{edfem.load('out').summary['most_nodes']:,} nodes" in done.stderr
    assert "warning" not in done.stderr and list(Path("out").rglob("*.png"))


def test_a_limit_that_binds_is_named():
    with pytest.warns(edfem.ModelWarning, match="mesh.adapt.finest: .* lower this key"):
        edfem.simulate(bistable([1200], [3], mesh__adapt={"finest": "30 um"}))


def test_the_warning_about_a_front_names_the_key():
    with pytest.warns(edfem.ModelWarning, match="mesh.adapt = true"):
        edfem.simulate(bistable([1200], [30], mesh__adapt=False))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh__degree": 2}, "degree 1"),
        ({"mesh__cell": "quadrilateral"}, "triangles"),
        ({"mesh__adapt": "yes"}, "true, false, or a table"),
        ({"mesh__adapt": {"finest": "0 um"}}, "mesh.adapt.finest"),
        ({"mesh__adapt": {"fine": "9 um"}}, "finest"),
    ],
)
def test_what_is_refused(changes, words):
    assert words in refusal(lambda: edfem.simulate(strip(**changes)))
