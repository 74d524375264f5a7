"""One run in time: its steps, its changes of mesh and of values, and what sees each step."""

from __future__ import annotations

import signal
import time as clock
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from edfem._case.case import Case, spec_of
from edfem._model.recordings.keys import SiteKeys
from edfem._numerics.time.method import StepperState
from edfem._results.result import Result
from edfem._simulation.changes import continued
from edfem._simulation.diagnosis.advice import advise_afterwards, advise_of_steps
from edfem._simulation.diagnosis.causes import explained
from edfem._simulation.diagnosis.fronts import Fronts
from edfem._simulation.diagnosis.regrowth import Regrowth
from edfem._simulation.diagnosis.sites import RoughSites
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.lags import with_lags_caught_up
from edfem._simulation.observers.recorder import Progress, Recorder
from edfem._simulation.observers.stores import OnDisk
from edfem._simulation.observers.traces import TraceLog
from edfem._simulation.sites import SiteCurrents
from edfem._simulation.surroundings import caught_signals, progress_bar
from edfem._support.errors import CaseError, EdfemError, RunError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from edfem._simulation.adapt.adapter import MeshAdapter, Verdict

_FIRST_CHECKPOINT = 0.5  # seconds; until then, a reader of the running job finds nothing
_LOOK = 0.02  # seconds between two looks at whether a study has its answer
_WORTH_SYNCING = 5.0  # seconds of work

type Until = Callable[[dict[str, Any]], bool]  # of the extremes so far: whether the run may stop
type Stop = Callable[[], bool]  # is asked before each step


class Interrupted(RunError):
    """A signal stopped the run, after a checkpoint."""

    signal = 0


class _Watcher(Protocol):
    """Looks at the nodal terms after each step, and warns at the end of what it has seen."""

    def move_to(self, problem: DiscreteProblem) -> None: ...

    def note(self, time: float) -> None: ...

    def advise(self) -> None: ...


class _Mark(NamedTuple):
    """Where a run stood, so that it can go back there after a failure."""

    problem: DiscreteProblem
    time: float
    u: np.ndarray
    ranges: np.ndarray
    alarms: np.ndarray


class TimeLoop:
    """It has the `problem`'s unknowns `u` at `time`. Give it its `recorder` with `record_with`."""

    def __init__(
        self,
        problem: DiscreteProblem,
        adapter: MeshAdapter | None,
        record: Progress,
        times: np.ndarray,
        after: float | None,
    ) -> None:
        """`times` are those of the outputs. The extremes are kept from the time `after` on."""
        self.problem, self._adapter, self.times = problem, adapter, times
        self.time = self._first = self._advised_at = record.time
        self.tracer, self._index = TraceLog(problem, after), record.outputs
        imbalance = np.array(record.imbalance) if record.imbalance else 0.0
        self._state = StepperState(record.time, Counter(record.counts), imbalance)
        self._stepper = problem.stepper(self._state, self.tracer.logged)
        self.sites = None
        if problem.spec.tables_of(SiteKeys):
            self.sites = SiteCurrents(problem, record.time, record.sites)
        self.u, self._watchers = self._stepper.u, self._new_watchers()
        self._verdict: Verdict = "keep"
        self._is_started = False  # whether the stepper goes on from `u` as it is
        self._has_failed = False  # whether the recorder has gone beyond `time`
        self._saved_at, self._wait = clock.perf_counter(), _FIRST_CHECKPOINT
        self._looked_at = self._saved_at
        self._counted_at: float | None = None  # while it steps
        self._seen_at, self._is_saved = -np.inf, False
        with self.closed_on_failure():
            self._start()
            is_new = not record.outputs and not isinstance(problem.spec.time.start, Path)
            if is_new and (u := with_lags_caught_up(problem, self.u)) is not None:
                self.u = u
                self._start()

    def _new_watchers(self) -> list[_Watcher]:
        problem = self.problem
        watchers: list[_Watcher] = [Regrowth(problem)]
        watchers += [] if problem.spec.mesh.is_point else [Fronts(problem)]
        return watchers + ([RoughSites(self.sites)] if self.sites else [])

    def record_with(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._observe()

    @contextmanager
    def closed_on_failure(self) -> Iterator[None]:
        """Close the solvers after an error, which also lets them say if an option is to blame."""
        try:
            yield
        except Interrupted:
            raise
        except BaseException:
            self._is_started = False
            with self._stepper:
                try:
                    with explained(self.problem.model, self.problem.terms):
                        raise
                except EdfemError:
                    self._state.imbalance = self._stepper.imbalance()
                    raise

    def _start(self) -> None:
        self._state.time, self._stepper.u = self.time, self.u
        self._stepper.start(self.times)
        self.u, self._is_started = self._stepper.u, True
        if self._adapter:
            self._adapter.begin(self.time, self.u)

    def advance_to(self, target: float, progress: bool = False, stop: Stop = lambda: False) -> None:
        """After a failure the run is where it was, and its folder has all up to the failure."""
        self.catch_up()
        if self.sites and self.sites.is_due:
            self.sites.apply(self.time)
            self._stepper.note_corner()
        ranges, alarms = self.problem.system.ranges.most.copy(), self.problem.terms.alarms.copy()
        mark = _Mark(self.problem, self.time, self.u, ranges, alarms)
        self._counted_at, shown = clock.perf_counter(), progress and self.problem.comm.rank == 0
        try:
            with caught_signals() as caught, progress_bar(shown, self.time, target) as show:
                with self.closed_on_failure():
                    self._steps_to(target, caught, show, stop)
                if self.time >= self.times[-1]:
                    self.save()
        except Interrupted as error:
            # A script that catches RunError to skip a failed run should still stop on Ctrl-C.
            if error.signal == signal.SIGINT:
                raise KeyboardInterrupt(str(error)) from None
            raise
        except EdfemError as error:
            with suppress(EdfemError):  # the first failure is the one to report
                self._save("running")
            with suppress(EdfemError):
                self.recorder.summarise("failed", str(error))
            self._go_back(mark)
            raise
        finally:
            self._count_seconds()
            self._counted_at = None
        if self.time >= self.times[-1]:
            self._stepper.leave()
            self._is_started = False
            self.advise()

    def _steps_to(
        self,
        target: float,
        caught: list[int],
        show: Callable[[float, int], None],
        stop: Stop,
    ) -> None:
        while self.time < target and not stop():
            self._step(target)
            show(self.time, self.recorder.nodes)
            every = self.problem.spec.output.checkpoint_every
            is_due = clock.perf_counter() > self._saved_at + min(self._wait, every)
            is_due &= isinstance(self.recorder.store, OnDisk)
            # One number tells every rank both things: 1 for a checkpoint, or a signal's number.
            call = int(self.problem.space.nodes.largest(max([is_due, *caught])))
            if call > 1 and self.time < self.times[-1]:
                error = Interrupted(
                    f"stopped by {signal.Signals(call).name} at t = {self.time:.6g} s"
                )
                error.signal = call
                self._save("interrupted", str(error))
                self._is_saved, self._advised_at = True, self.time
                raise error
            if call and self.time < self.times[-1]:
                self._save("running")
                self._saved_at, self._wait = clock.perf_counter(), every

    def _step(self, target: float) -> None:
        if self._verdict == "renew" and (
            self.time >= self._stepper.reached or not self._is_started
        ):
            self._change_mesh()
        if not self._is_started:
            self._start()
            self._observe()
        stepper, adapter = self._stepper, self._adapter
        stepper.advance(target)
        if adapter and stepper.reached > adapter.time:
            first, last = self.times.searchsorted([adapter.time, stepper.reached], "right")
            u = stepper.method.unknowns_at(np.inf)
            self._verdict = adapter.judge(stepper.reached, u, int(last - first))
            if self._verdict == "repeat":
                self._change_mesh()
                return
        self.time, self.u, self._is_saved = stepper.time, stepper.u, False
        if self.time >= stepper.reached:
            self._observe()
        else:
            self._add_outputs()

    def _observe(self) -> None:
        """Show all observers the end of a step."""
        recorder, time = self.recorder, self.time
        is_new, self._seen_at = time > self._seen_at, time
        for watcher in self._watchers if is_new else ():
            watcher.note(time)
        if self.tracer.is_needed:
            self.tracer.add(time, self.u, self._stepper.own_steps())
        self._add_outputs()
        if is_new and recorder.notes_steps and time > self.times[self._index - 1]:
            self.problem.forcing.set_time(time)
            recorder.add(time, self.u, is_output=False)

    def _add_outputs(self) -> None:
        for when in self.times[self._index : self.times.searchsorted(self.time, "right")].tolist():
            self.problem.forcing.set_time(when)
            self._index += 1
            self.recorder.add(when, self._stepper.unknowns_at(when))

    def is_decided(self, until: Until | None) -> bool:
        if not until or clock.perf_counter() < self._looked_at + _LOOK:
            return False
        self.tracer.flush()
        self._looked_at = clock.perf_counter()
        return until(self.tracer.extremes)

    def _change_mesh(self) -> None:
        assert self._adapter
        self._leave()
        changes = self._adapter.move_on(self._verdict)
        self._state.imbalance = self._state.imbalance + changes
        self._state.counts["mesh_changes"] += 1
        self._move_to(self._adapter.problem)

    def _leave(self) -> None:
        """Finish with the stepper, and with all that waits for the present problem."""
        self._flush()
        self._stepper.leave()
        self._is_started = False

    def _flush(self) -> None:
        if self.time > self._seen_at:  # it has paused within a step
            self.problem.terms.move_to(self.u)
            self._observe()
        stepper = self._stepper
        if self.sites:
            self.sites.account(self.time)
        self.recorder.account(stepper.description(), stepper.counts(), stepper.imbalance())
        self.recorder.flush()

    def _move_to(self, problem: DiscreteProblem, u: np.ndarray | None = None) -> None:
        self.problem, self._verdict = problem, "keep"
        self.recorder.move_to(problem)
        if self.sites:
            self.sites.move_to(problem)
        for watcher in self._watchers:
            watcher.move_to(problem)
        self._stepper = problem.stepper(self._state, self.tracer.logged)
        self.u = self._stepper.u if u is None else u
        problem.forcing.enter(self.time, self.time)
        PETSc.garbage_cleanup(problem.comm)

    def change(self, case: Case, values: dict[str, Any]) -> None:
        """Go on with this case, whose new `values` are saved with the run."""
        self.catch_up()
        end, old = spec_of(case).time.end, self.problem
        if end != old.spec.time.end and end <= self.time:
            raise CaseError(f"time.end: the run has reached {self.time:g} s; give a later end")
        self._flush()
        if not (is_in_place := old.takes(case)):
            problem = continued(old, case, self.u, self.time)
            self._leave()
            if self._adapter:
                self._adapter.take(problem)
            self._move_to(problem)
            if self._adapter and self._adapter.see_features():
                self._verdict = "renew"
        self._state.switched_at, self._is_started, self._is_saved = None, False, False
        if self._adapter:
            self._adapter.begin(self.time, self.u)
        self.recorder.note_change(self.time, values, is_in_place)
        if end != self.times[-1]:
            self.times = planned(spec_of(case).output_times(), self.times[: self._index], self.time)
            store = self.recorder.store
            store.case = store.case.replace({"time.end": case.to_dict()["time"]["end"]})
            self._record_from_here()

    def _go_back(self, mark: _Mark) -> None:
        self.problem, self.time, self.u = mark.problem, mark.time, mark.u
        mark.problem.system.ranges.most[:], mark.problem.terms.alarms[:] = mark.ranges, mark.alarms
        self._has_failed, self._is_started, self._is_saved = True, False, False

    def catch_up(self) -> None:
        """Take back what was recorded on the way to a failure, now that the run goes on."""
        if not self._has_failed:
            return
        self._has_failed, self._state.switched_at = False, None
        self._state.marks.clear()
        self._stepper.close()
        self.problem.terms.move_to(self.u)
        if self._adapter:
            self._adapter.take(self.problem)
        self._move_to(self.problem, self.u)
        self._watchers = self._new_watchers()
        self._record_from_here()

    def _record_from_here(self) -> None:
        self.recorder.go_back(self.time, self.times)
        self._index, self._seen_at = self.recorder.record.outputs, -np.inf
        self._save("paused")

    def _count_seconds(self) -> None:
        if (before := self._counted_at) is not None:
            self._counted_at = clock.perf_counter()
            self.recorder.spend("solve", self._counted_at - before)

    def _save(self, status: str, message: str | None = None) -> None:
        self._flush()
        self._count_seconds()
        spent = self.problem.space.nodes.largest(self.recorder.record.seconds.get("solve", 0))
        self.problem.forcing.set_time(self.time)
        self.recorder.checkpoint(
            self.time, self.u, spent > _WORTH_SYNCING or status == "interrupted"
        )
        self._count_seconds()
        self.recorder.summarise(status, message)

    def save(self) -> None:
        """Write a checkpoint and the summary, unless they are up to date."""
        self.catch_up()
        if not self._is_saved:
            self._save("complete" if self.time >= self.times[-1] else "paused")
            self._is_saved = True

    def result(self) -> Result:
        self.save()
        self.advise()
        return self.recorder.store.result()

    def read(self, name: str, points: ArrayLike | None) -> np.ndarray:
        """The present values at the probes or at points, in the results' unit."""
        self.catch_up()
        self.problem.forcing.set_time(self.time)
        return self.recorder.read(self.u, name, points)

    def at_nodes(self, names: Sequence[str]) -> np.ndarray:
        """The present values of stored quantities, as (name, local node), in the results' units."""
        self.catch_up()
        self.problem.forcing.set_time(self.time)
        return self.recorder.stored(self.u)[[*map(list(self.problem.units).index, names)]]

    def at_given_nodes(self, name: str) -> np.ndarray:
        """Like `at_nodes`, on the mesh that an adaptive run was given."""
        return self.recorder.given(self.at_nodes([name])[0])

    def advise(self) -> None:
        """Warn of what the steps have shown, unless there have been none since the last time."""
        if self.time <= self._advised_at or self._has_failed:
            return
        self._advised_at, problem = self.time, self.problem
        self._flush()
        problem.forcing.set_time(self.time)
        problem.terms.move_to(self.u)
        for watcher in self._watchers:
            watcher.advise()
        if self._adapter:
            self._adapter.advise(self.time - self._first)
        advise_afterwards(problem.model, problem.terms)
        advise_of_steps(self._stepper.counts(), problem.comm.rank)

    def close(self, is_kept: bool) -> None:
        """If its results are kept, they are brought up to date. A failed run keeps all it has."""
        try:
            if is_kept and not self._has_failed:
                self.save()
        finally:
            self._stepper.close()
            self.recorder.store.remove()


def planned(times: np.ndarray, saved: np.ndarray, now: float) -> np.ndarray:
    """All output times: those that are saved, and those of the case that are still to come."""
    found = np.concatenate([saved, times[times > now]])
    return np.append(found, times[-1]) if found[-1] < times[-1] else found
