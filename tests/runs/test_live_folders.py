"""A live simulation beside folders and files that change while it is open."""

from pathlib import Path

import numpy as np
import pytest
from known_answers.judging import line, solutes
from runs.test_live import RATE, filled, filling

import edfem
from curved import written
from support import MECHANISMS, refusal


def test_a_resume_takes_the_changes_in_their_order():
    keys = {"regions": {"r": {"x": ["0 um", "50 um"]}}, "output__probes": {"p": ["0 um"]}}
    case = solutes({"A": "(1 + cos(pi*x / (100*um))) * mM"}, 1, mesh=line(100, 50), **keys)
    with edfem.Simulation(case, "out") as simulation:
        simulation.set({"ecs.tortuosity": {"default": 1, "r": 2}})
        simulation.set({"ecs.tortuosity.r": 4})
        simulation.set({"ecs.tortuosity": 2})
    found = edfem.simulate(case, "out", resume=True).probes["ecs.A"][-1].item()
    assert found == pytest.approx(1 + np.exp(-1000 / 4 * (np.pi / 100) ** 2), rel=2e-3)


def test_a_resume_keeps_the_states_of_a_surface_that_has_moved(short):
    channel = {"type": "formula", "ions": {"K": 1}, "flux": "S/m**2 * n * (v_m - E.K) / F"}
    channel |= {"states": {"n": {"rate": "(1 - n) / (5*s)", "initial": 0}}}
    changes = {"regions.s.x": ["0 um", "30 um"], f"{MECHANISMS}.f": channel}
    case = short.replace(changes | {f"{MECHANISMS}.f.surface": {"region": "s"}})
    with edfem.Simulation(case, "out") as simulation:
        simulation.advance_to(1)
        simulation.set({"regions.s.x": ["0 um", "150 um"]})
        simulation.advance_to(7)
    with edfem.Simulation(case, "out", resume=True) as simulation:
        simulation.advance_to(8)
        assert simulation.read("astrocyte.f.n", [150]) == pytest.approx(1 - np.exp(-7 / 5), 2e-3)


def test_a_resume_that_drops_a_later_end_says_so():
    with edfem.Simulation(filling(), "out") as simulation:
        simulation.set({"time.end": "9 s"})
    with pytest.warns(edfem.ModelWarning, match="time.end: .* 9 s, but this case ends at 4 s"):
        edfem.simulate(filling(), "out", resume=True)


def test_after_a_failure_that_was_caught_a_resume_is_where_the_simulation_was():
    with edfem.Simulation(filling(), "out") as simulation:
        simulation.advance_to(np.int64(1))
        simulation.set({RATE: "-1 mM/s"})
        with pytest.raises(edfem.RunError):
            simulation.advance_to(4)
    with edfem.Simulation(filling(), "out", resume=True) as simulation:
        assert simulation.time == 1 and simulation.read("ecs.A") == pytest.approx(filled(1), 2e-3)


@pytest.mark.filterwarnings("ignore:time.start. .* is partial")
def test_a_start_that_has_moved_on_is_refused():
    with edfem.Simulation(filling(), "first") as first:
        first.advance_to(1)
        held = first.result()
        with edfem.Simulation(filling(), start="first") as second:
            first.advance_to(2), first.result()
            assert "has been run on" in refusal(second.reset)
        assert "has been run on" in refusal(edfem.simulate, filling(), start=held)
        assert edfem.simulate(filling(), start=first.result()).fields.time[0] == 2


def test_a_reset_reads_a_mesh_that_was_written_again():
    def square(side):
        points = side * np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])
        return written("square.vtu", points, np.array([[0, 1, 2], [1, 2, 3]]))

    with edfem.Simulation(solutes({"A": 1}, 1, mesh=square(10))) as simulation:
        square(300)
        simulation.reset()
        assert simulation.result().integral("ecs.A")[0] == pytest.approx(300**2)


def test_a_table_that_was_written_again_is_not_taken_in_silence():
    def table(flux):
        Path("dose.csv").write_text(f"time [s],flux [mM/s]\n0,{flux}\n9,{flux}\n")

    table(0.2)
    source = {"type": "time_course", "ions": {"A": 1}, "file": "dose.csv"}
    case = solutes({"A": 0}, 2, sources={"s": source})
    with edfem.Simulation(case) as simulation:
        table(2)
        assert "dose.csv has changed" in refusal(simulation.set, {"time.tolerance": 1e-4})
        simulation.reset()
        simulation.advance_to(2)
        assert simulation.read("ecs.A") == pytest.approx([20])
    with pytest.warns(edfem.ModelWarning, match="dose.csv has changed since the case was read"):
        edfem.simulate(case, "out")


def test_a_region_that_shapes_the_start_cannot_move():
    keys = {"regions": {"r": {"x": ["0 um", "50 um"]}}, "mesh": line(100, 10)}
    with edfem.Simulation(
        solutes({"A": {"default": "1 mM", "r": "2 mM"}}, 1, **keys)
    ) as simulation:
        assert "the initial ecs.A" in refusal(simulation.set, {"regions.r.x[1]": "70 um"})
        assert "dictionary" in refusal(simulation.set, [("time.end", "2 s")])
        assert "time" in refusal(simulation.advance_to, None)
