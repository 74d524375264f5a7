"""A run in time, and the steady state."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from edfem._case.case import Case, spec_of
from edfem._numerics.mesh.space import Space
from edfem._numerics.time.stepper import Stepper
from edfem._results.fieldfile import FieldReader
from edfem._results.folder import (
    CASE,
    CHECKPOINT,
    FIELDS,
    PASSAGES,
    PROBES,
    SUMMARY,
    TRACES,
    Folder,
)
from edfem._simulation.diagnosis.advice import (
    advise,
    advise_afterwards,
    advise_of_steps,
    advise_on_timing,
)
from edfem._simulation.diagnosis.causes import explained
from edfem._simulation.diagnosis.stability import stability
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.inputs import copies
from edfem._simulation.moment import fullest_moment
from edfem._simulation.observers.recorder import Progress, Recorder, require_disk
from edfem._simulation.observers.traces import TraceLog
from edfem._simulation.starting import require_resumable, resume, start_afresh
from edfem._simulation.stationary import Stationary, held, stationary
from edfem._simulation.surroundings import caught_signals, progress_bar
from edfem._simulation.time_loop import TimeLoop
from edfem._support.errors import CaseError, warn
from edfem._support.parallel import on_root

if TYPE_CHECKING:
    from edfem._simulation.adapt.adapter import MeshAdapter


def _make_room(problem: DiscreteProblem, folder: Folder) -> None:
    """Remove earlier results. This comes last, when the new run is known to be sound."""
    start, root = problem.spec.time.start, folder.path.resolve()
    if isinstance(start, Path) and start.resolve() == root:
        raise CaseError("time.start: the run would replace the result that it starts from; use -o")

    def clear() -> None:
        files, traces = copies(problem.case), [TRACES] * bool(problem.spec.output.trace)
        traces += [PASSAGES] * bool(problem.spec.mesh.adapt)
        folder.require_ours([CASE, FIELDS, PROBES, SUMMARY, CHECKPOINT, *traces, *files])
        in_use = {path.resolve() for path in files.values()}
        folder.clear(keep=[name for name in folder.own_files() if root / name in in_use])

    on_root(problem.comm, clear)


def prepare(problem: DiscreteProblem) -> Progress:
    """Everything that can refuse a new run, or warn of it."""
    record, end = start_afresh(problem), problem.spec.time.end
    if end <= record.time:
        raise CaseError(f"time.end: the earlier result ends at {record.time:g} s; give a later end")
    review(problem, record.time)
    return record


def review(problem: DiscreteProblem, start: float) -> None:
    problem.forcing.check_currents(problem.terms, start, problem.spec.time.end)
    advise_on_timing(problem.model, start)
    if early := [time for time in problem.spec.output.times if time < start]:
        finding = f"output.times: {early[0]:g} s is before the start at {start:g} s"
        warn(problem.comm.rank, f"{finding}; remove it")
    problem.forcing.switch_off()
    advise(
        problem.spec, problem.model, problem.terms, check_rest=problem.spec.time.start == "initial"
    )
    problem.terms.move_to(0.0)


def started[T](
    case: Case, space: Space, start: Callable[[DiscreteProblem], T], resumed: Path | None = None
) -> tuple[DiscreteProblem, T, MeshAdapter | None]:
    """The problem on its first mesh, what `start` gave for it, and what adapts that mesh."""
    spec = spec_of(case)
    if not spec.mesh.adapt:
        problem = DiscreteProblem(case, space)
        return problem, start(problem), None
    from edfem._simulation.adapt.adapter import MeshAdapter  # SciPy is slow to import

    adapter = MeshAdapter(case, space)
    earlier = resumed or (spec.time.start if isinstance(spec.time.start, Path) else None)
    return *adapter.first(start, earlier, bool(resumed)), adapter


def run(
    case: Case, build: Callable[[], Space], folder: Folder, resuming: bool, progress: bool
) -> None:
    clock = time.perf_counter()
    if resuming:
        start = partial(resume, folder=folder)
        problem, (record, origin), adapter = started(case, build(), start, folder.path)
    else:
        problem, record, adapter = started(case, build(), prepare)
        origin = problem.tissue.start
    times, comm = _planned(problem, record, folder if resuming else None), problem.comm
    nodes = (adapter or problem).layout.slabs.total
    require_disk(problem, nodes, len(times) - record.outputs, folder, replaced=not resuming)
    with caught_signals() as caught, ExitStack() as mesh:
        tracer, stepper = _stepping(problem, record.time, mesh)
        if not resuming:
            _make_room(problem, folder)
        recorder = Recorder(problem, folder, times, record, origin, tracer, adapter)
        with progress_bar(progress and comm.rank == 0, record.time, times[-1]) as show:
            loop = TimeLoop(recorder, times, time.perf_counter() - clock, caught, show)
            with loop.reporting_failure():
                while (verdict := loop.advance(problem, stepper, adapter)) != "keep":
                    assert adapter
                    with loop.saving_on_failure():
                        changes = adapter.move_on(verdict)
                    mesh.close()
                    problem = adapter.problem
                    tracer, stepper = _stepping(problem, loop.now, mesh)
                    recorder.move_to(problem, tracer, changes)
                    PETSc.garbage_cleanup(comm)
                if adapter:
                    adapter.advise(loop.now - loop.first)
                advise_afterwards(problem.model, problem.terms)
                advise_of_steps(recorder.record.counts, comm.rank)


def _planned(problem: DiscreteProblem, record: Progress, resumed: Folder | None) -> np.ndarray:
    """All output times, with those that a resumed run has saved already."""
    times, end = problem.spec.output_times(), problem.spec.time.end
    saved = np.array([record.time])
    if resumed:
        saved = on_root(
            problem.comm, lambda: FieldReader(resumed.path / FIELDS).planned[: record.outputs]
        )
    times = np.concatenate([saved, times[times > record.time]])
    return np.append(times, end) if times[-1] < end else times


def _stepping(problem: DiscreteProblem, start: float, stack: ExitStack) -> tuple[TraceLog, Stepper]:
    tracer = TraceLog(problem)
    stepper = problem.stepper(tracer.logged)
    stack.enter_context(explained(problem.model, problem.terms))
    stack.enter_context(stepper.prepared(start))
    return tracer, stepper


def hold_sources(problem: DiscreteProblem, at: float | None) -> float:
    """Set the start, and hold the sources as at a time. Returns that time."""
    for process in problem.model.processes:
        process.require_steady_state()
    start_afresh(problem)
    at = fullest_moment(problem) if at is None else at
    problem.forcing.check_currents(problem.terms, at, at)
    problem.forcing.enter(at, at)
    return at


def solved(problem: DiscreteProblem, at: float | None) -> tuple[float, Stationary]:
    """The time that the sources are taken at, and the steady state."""
    at = hold_sources(problem, at)
    problem.forcing.switch_off()
    advise(problem.spec, problem.model, problem.terms, check_rest=False)
    problem.forcing.enter(at, at)
    return at, stationary(problem, "found no steady state: ", is_the_task=True)


def run_to_steady(case: Case, space: Space, folder: Folder, at: float | None) -> None:
    clock, spec = time.perf_counter(), spec_of(case)
    if spec.mesh.adapt and isinstance(spec.time.start, Path):
        raise CaseError(
            'time.start: with mesh.adapt, a steady state starts from "initial" or "rest"'
        )
    problem, (at, (u, counts, fixed)), adapter = started(case, space, partial(solved, at=at))
    with held(problem, fixed):
        verdict = stability(problem.terms, u)
    _make_room(problem, folder)
    record, tracer = Progress(time=at, steady=True), TraceLog(problem)
    recorder = Recorder(
        problem, folder, np.array([at]), record, problem.tissue.start, tracer, adapter
    )
    # At a steady state the sources must cancel; what is left is their imbalance over one second.
    recorder.account(counts, _supplies(problem, u), solve=time.perf_counter() - clock)
    recorder.add(at, u)
    if tracer.is_needed:
        tracer.add(at, u, {})
    recorder.checkpoint(at, u, durable=False)
    recorder.summarise("complete", stability=verdict, held=fixed)
    advise_afterwards(problem.model, problem.terms)


def _supplies(problem: DiscreteProblem, u: np.ndarray) -> np.ndarray:
    """What all sources give this rank's part of each total in a second."""
    problem.terms.tally(u)
    supplies, seen = problem.terms.supplies.copy(), problem.terms.look()
    for process in problem.model.processes:
        dosed = process.dosed_supplies(seen)
        supplies += [dosed.get(total.name, 0.0) for total in problem.system.totals]
    return supplies


def decide_start(case: Case, folder: Folder, overwrite: bool, resuming: bool) -> bool:
    """Whether the run goes on from a checkpoint. Refuses a folder that it may not touch."""
    if overwrite and resuming:
        raise CaseError("give either --overwrite or --resume")
    if resuming:
        return require_resumable(case, folder)
    if not overwrite:
        folder.require_free()
    return False
