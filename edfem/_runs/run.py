"""A run in time, and the steady state."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from edfem._case.case import Case
from edfem._numerics.time.steady import solve_steady
from edfem._numerics.time.stepper import Stepper
from edfem._results.fieldfile import FieldReader
from edfem._results.folder import CASE, CHECKPOINT, FIELDS, PROBES, SUMMARY, TRACES, Folder
from edfem._runs.diagnosis.advice import advise, advise_afterwards, advise_on_timing
from edfem._runs.diagnosis.causes import explained
from edfem._runs.diagnosis.steepness import Steepness
from edfem._runs.inputs import copies
from edfem._runs.problem import Problem
from edfem._runs.recorder import Progress, Recorder, require_disk
from edfem._runs.starting import require_resumable, resume, start_afresh
from edfem._runs.surroundings import caught_signals, progress_bar
from edfem._runs.tracer import Tracer
from edfem._support.errors import CaseError, EdfemError, RunError, warn
from edfem._support.parallel import on_root

_FIRST_CHECKPOINT = 0.5  # seconds; until then, a reader of the running job finds nothing
_WORTH_SYNCING = 5.0  # seconds of work


class Interrupted(RunError):
    """A signal stopped the run, after a checkpoint."""

    signal = 0


def _make_room(problem: Problem, folder: Folder) -> None:
    """Remove earlier results. This comes last, when the new run is known to be sound."""
    start, root = problem.spec.time.start, folder.path.resolve()
    if isinstance(start, Path) and start.resolve() == root:
        raise CaseError("time.start: the run would replace the result that it starts from; use -o")

    def clear() -> None:
        files, traces = copies(problem.case), [TRACES] * bool(problem.spec.output.trace)
        folder.require_ours([CASE, FIELDS, PROBES, SUMMARY, CHECKPOINT, *traces, *files])
        in_use = {path.resolve() for path in files.values()}
        folder.clear(keep=[name for name in folder.own_files() if root / name in in_use])

    on_root(problem.comm, clear)


def prepare(problem: Problem) -> Progress:
    """Everything that can refuse a new run, or warn of it."""
    record, end = start_afresh(problem), problem.spec.time.end
    if end <= record.time:
        raise CaseError(f"time.end: the earlier result ends at {record.time:g} s; give a later end")
    review(problem, record.time)
    return record


def review(problem: Problem, start: float) -> None:
    problem.forcing.check_currents(problem.points, start, problem.spec.time.end)
    advise_on_timing(problem.model, start)
    if early := [time for time in problem.spec.output.times if time < start]:
        finding = f"output.times: {early[0]:g} s is before the start at {start:g} s"
        warn(problem.comm.rank, f"{finding}; remove it")
    problem.forcing.switch_off()
    advise(problem.model, problem.points, check_rest=problem.spec.time.start == "initial")


def run(build: Callable[[], Problem], folder: Folder, resuming: bool, progress: bool) -> None:
    clock = time.perf_counter()
    problem = build()
    times, comm = problem.spec.output_times(), problem.comm
    if resuming:
        record, origin = resume(problem, folder)
        saved = on_root(comm, lambda: FieldReader(folder.path / FIELDS).planned[: record.outputs])
        times = np.concatenate([saved, times[times > record.time]])
        if times[-1] < problem.spec.time.end:
            times = np.append(times, problem.spec.time.end)
    else:
        record, origin = prepare(problem), problem.tissue.start
        times = np.concatenate([[record.time], times[times > record.time]])
    require_disk(problem, len(times) - record.outputs, folder, replaced=not resuming)
    tracer = Tracer(problem)
    stepper = problem.stepper(tracer.logged)
    with (
        explained(problem.model, problem.points),
        stepper.prepared(record.time),
        caught_signals() as caught,
    ):
        if not resuming:
            _make_room(problem, folder)
        recorder = Recorder(problem, folder, times, record, origin, tracer)
        recorder.describe(stepper.description())
        shown = progress and comm.rank == 0
        with progress_bar(shown, record.time, times[-1]) as show:
            _advance(problem, stepper, recorder, times, time.perf_counter() - clock, caught, show)


def _advance(
    problem: Problem,
    stepper: Stepper,
    recorder: Recorder,
    times: np.ndarray,
    setup: float,
    caught: list[int],
    show: Callable[[float], object],
) -> None:
    record, nodes = recorder.record, problem.space.nodes
    now, index, planned = record.time, record.outputs, [*times.tolist(), np.inf]
    began, every = time.perf_counter(), problem.spec.output.checkpoint_every
    due_at = began + min(every, _FIRST_CHECKPOINT)

    def account() -> float:
        elapsed = time.perf_counter() - began
        recorder.describe(stepper.description())
        recorder.account(stepper.counts(), stepper.imbalance(), setup=setup, solve=elapsed)
        return elapsed

    def save(status: str, message: str | None = None) -> None:
        durable = nodes.largest(account()) > _WORTH_SYNCING or status == "interrupted"
        if index:
            problem.forcing.set_time(now)
            recorder.checkpoint(now, stepper.unknowns_at(now), durable)
            account()  # the summary counts the time that this took, too
        recorder.summarise(status, message)

    def explained_steps() -> Iterator[float]:
        with explained(problem.model, problem.points):
            yield from stepper.advance(now, times)

    steps, steepness = explained_steps(), Steepness(problem.tissue, problem.points)
    try:
        while True:
            try:
                now = next(steps)
            except StopIteration:
                break
            except RunError:
                with suppress(EdfemError):  # the first failure is the one to report
                    save("running")
                raise
            steepness.note(problem.points, now)
            if recorder.tracer.is_needed:
                recorder.tracer.add(now, stepper.unknowns_at(now), stepper.own_steps())
            while planned[index] <= now:
                when = planned[index]
                problem.forcing.set_time(when)
                recorder.add(when, stepper.unknowns_at(when))
                index += 1
            show(now)
            due = time.perf_counter() > due_at
            # One number tells every rank both things: 1 for a checkpoint, or a signal's number.
            if (call := int(nodes.largest(max([due, *caught])))) and now < times[-1]:
                if call > 1:
                    raise _interrupted(call, now, save)
                save("running")
                due_at = time.perf_counter() + every
        save("complete")
        steepness.advise()
        advise_afterwards(problem.model)
    except Interrupted:
        raise
    except RunError as error:
        with suppress(EdfemError):
            recorder.summarise("failed", str(error))
        raise


def _interrupted(number: int, now: float, save: Callable[[str, str], None]) -> Interrupted:
    error = Interrupted(f"stopped by {signal.Signals(number).name} at t = {now:.6g} s")
    error.signal = number
    save("interrupted", str(error))
    return error


def run_to_steady(problem: Problem, folder: Folder, at: float | None) -> None:
    clock, tissue, points = time.perf_counter(), problem.tissue, problem.points
    for process in problem.model.processes:
        process.require_steady_state()
    start_afresh(problem)
    at = problem.forcing.busiest_time(points) if at is None else at
    problem.forcing.check_currents(points, at, at)
    problem.forcing.switch_off()
    advise(problem.model, points, check_rest=False)
    problem.forcing.enter(at, at)
    with explained(problem.model, points, "found no steady state: "):
        u, counts = solve_steady(problem.equations, problem.settings)
    if finding := problem.model.breakdown(points):
        raise RunError(f"found no steady state: {finding}")
    _make_room(problem, folder)
    record, tracer = Progress(time=at, steady=True), Tracer(problem)
    recorder = Recorder(problem, folder, np.array([at]), record, tissue.start, tracer)
    # At a steady state the sources must cancel; what is left is their imbalance over one second.
    recorder.account(counts, _supplies(problem, u), solve=time.perf_counter() - clock)
    recorder.add(at, u)
    if tracer.is_needed:
        tracer.add(at, u, {})
    recorder.checkpoint(at, u, durable=False)
    recorder.summarise("complete")
    advise_afterwards(problem.model)


def _supplies(problem: Problem, u: np.ndarray) -> np.ndarray:
    """What all sources give this rank's part of each total in a second."""
    problem.points.tally(u)
    supplies, seen = problem.points.supplies.copy(), problem.points.look()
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
