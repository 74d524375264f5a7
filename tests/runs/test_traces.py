"""Traces have every step, whatever the output interval, the method, a resume or the ranks."""

from pathlib import Path

import numpy as np
import pytest

import edfem
from edfem._simulation.observers import traces as tracer
from own_processes import Ringing
from support import refusal, salt, simulate_on

PROBES = {"between": ["33 um"], "end": ["100 um"]}


def ringing(**changes):
    """u = (1 + x / 100 um) exp(-t) cos(20 pi t), with no output between the start and the end."""
    output = {"every": "1 s", "probes": PROBES, "trace": ["bell.u", "bell.u.rate"]}
    case = salt(mesh__divisions=[4], time__tolerance=1e-6, time__max_step="1 s", output=output)
    return case.replace({"processes.bell": Ringing()} | changes)


def require_exact(result):
    for probe, size in (("between", 1.33), ("end", 2)):
        trace = result.trace("bell.u", probe)
        times = trace.time.values
        assert times[0] == 0 and times[-1] == 1 and np.all(np.diff(times) > 0)
        assert abs(trace - size * np.exp(-times) * np.cos(20 * np.pi * times)).max() < 5e-3
        rises = result.crossings("bell.u", 0, probe)
        assert rises == pytest.approx(0.075 + 0.1 * np.arange(10), abs=1e-4)


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_a_trace_has_what_lies_between_outputs(method, monkeypatch):
    monkeypatch.setattr(tracer, "_BATCH_VALUES", 3000)
    require_exact(edfem.simulate(ringing(**{"solver.method": method})))


def test_a_resume_drops_what_a_kill_left():
    edfem.simulate(ringing(**{"time.end": "0.4 s", "solver.method": "split"}), "out")
    with Path("out/traces.f8").open("ab") as file:
        file.write(np.arange(9.0).tobytes()[:-3])
    require_exact(edfem.simulate(ringing(), "out", resume=True))


@pytest.mark.mpi
def test_traces_on_two_ranks():
    simulate_on(2, ringing(**{"solver.method": "split"}), "out")
    require_exact(edfem.load("out"))


def test_a_sweep_has_the_extremes_of_all_steps():
    def extremes(**options):
        case = ringing(**{"output.trace": None, "solver.method": "split"})
        table = edfem.sweep(case, "ecs.tortuosity", [1.6], "out", **options)["bell.u"]
        return table.sel(probe="end", statistic=["min", "max"]).values.ravel()

    assert extremes() == pytest.approx([-2 * np.exp(-0.05), 2], rel=2e-3)
    later = -2 * np.exp(-0.55), 2 * np.exp(-0.6)
    assert extremes(after="520 ms", resume=True) == pytest.approx(later, rel=2e-3)
    assert extremes(after=0.52, resume=True) == pytest.approx(later, rel=2e-3)


def test_mistakes_are_named():
    assert "did you mean 'bell.u'" in refusal(edfem.simulate, ringing(**{"output.trace": "bel.u"}))
    assert "output.probes" in refusal(ringing, **{"output.probes": {}})
    result = edfem.simulate(ringing(**{"time.end": "1 ms"}))
    assert "name a probe" in refusal(result.trace, "bell.u")
    assert "output.trace" in refusal(result.trace, "ecs.Na", "end")


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_a_switched_flux_jumps_in_its_trace(method):
    pulses = {"start": "0.2 s", "width": "1 ms", "period": "0.3 s", "count": 3}
    puff = {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "flux": "2 mM/s", "pulses": pulses}
    changes = {"sources.puff": puff, "output.trace": ["sources.puff.flux"], "solver.method": method}
    result = edfem.simulate(ringing(**changes))
    assert result.crossings("sources.puff.flux", 1, "end") == pytest.approx([0.2, 0.5, 0.8])
    assert result.trace("sources.puff.flux", "end").integrate("time") == pytest.approx(6e-3)
