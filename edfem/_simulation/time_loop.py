"""The steps of a run, with its outputs, its checkpoints and the signals that stop it."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Protocol

import numpy as np

from edfem._numerics.time.stepper import Stepper
from edfem._simulation.diagnosis.causes import explained
from edfem._simulation.diagnosis.pinning import Pinning
from edfem._simulation.diagnosis.regrowth import Regrowth
from edfem._simulation.diagnosis.steepness import Steepness
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.observers.recorder import Recorder
from edfem._support.errors import EdfemError, RunError

if TYPE_CHECKING:
    from edfem._simulation.adapt.adapter import MeshAdapter, Verdict

_FIRST_CHECKPOINT = 0.5  # seconds; until then, a reader of the running job finds nothing
_LOOK = 0.02  # seconds between two looks at whether a study has its answer
_WORTH_SYNCING = 5.0  # seconds of work


class Interrupted(RunError):
    """A signal stopped the run, after a checkpoint."""

    signal = 0


class Decided(RunError):
    """The run has shown what a study asked of it."""


class _Watcher(Protocol):
    """Looks at the points after each step, and warns at the end of what it has seen."""

    def note(self, time: float) -> None: ...

    def advise(self) -> None: ...


def _advise(watchers: list[_Watcher]) -> None:
    for watcher in watchers:
        watcher.advise()


class TimeLoop:
    def __init__(
        self,
        recorder: Recorder,
        times: np.ndarray,
        setup: float,
        caught: list[int],
        show: Callable[[float, int], None],
    ) -> None:
        """`setup` is the seconds spent so far, and `caught` gets the signals that arrive."""
        self._recorder, self._times, self._setup = recorder, times, setup
        self._caught, self._show = caught, show
        self.first = self.now = recorder.record.time
        self._index, self._planned = recorder.record.outputs, [*times.tolist(), np.inf]
        self._began = self._saved_at = self._looked_at = time.perf_counter()
        self._wait = _FIRST_CHECKPOINT

    def advance(
        self, problem: DiscreteProblem, stepper: Stepper, adapter: MeshAdapter | None
    ) -> Verdict:
        """Step to the end, which gives "keep", or until the adapter wants another mesh."""
        self._problem, self._stepper, self._kept = problem, stepper, None
        recorder, every = self._recorder, problem.spec.output.checkpoint_every
        recorder.describe(stepper.description())
        watchers: list[_Watcher] = [Regrowth(problem.terms)]
        if not adapter and not problem.spec.mesh.is_point:
            watchers += [kind(problem) for kind in (Steepness, Pinning)]
        for now in self._steps():
            verdict = adapter.judge(now, stepper.unknowns_at(now)) if adapter else "keep"
            if verdict != "repeat":
                self.now, self._kept = now, stepper.unknowns_at(now).copy() if adapter else None
                for watcher in watchers:
                    watcher.note(now)
                self._record()
                if self._is_decided():
                    _advise(watchers)
                    raise Decided(f"the outcome was known at t = {now:.6g} s")
            due = time.perf_counter() > self._saved_at + min(self._wait, every)
            # One number tells every rank both things: 1 for a checkpoint, or a signal's number.
            call = int(problem.space.nodes.largest(max([due, *self._caught])))
            if call and self.now < self._times[-1]:
                if call > 1:
                    raise self._interrupted(call)
                self._save("running")
                self._saved_at, self._wait = time.perf_counter(), every
            if verdict != "keep" and self.now < self._times[-1]:
                self._account()
                recorder.leave()
                _advise(watchers)
                return verdict
        self._save("complete")
        _advise(watchers)
        return "keep"

    def _steps(self) -> Iterator[float]:
        problem = self._problem
        with self.saving_on_failure(), explained(problem.model, problem.terms):
            yield from self._stepper.advance(self.now, self._times)

    def _record(self) -> None:
        recorder, stepper, now = self._recorder, self._stepper, self.now
        if recorder.tracer.is_needed:
            recorder.tracer.add(now, stepper.unknowns_at(now), stepper.own_steps())
        while (when := self._planned[self._index]) <= now:
            self._problem.forcing.set_time(when)
            recorder.add(when, stepper.unknowns_at(when))
            self._index += 1
        if recorder.notes_steps and now > self._planned[self._index - 1]:
            self._problem.forcing.set_time(now)
            recorder.add(now, stepper.unknowns_at(now), is_output=False)
        self._show(now, recorder.nodes)

    def _is_decided(self) -> bool:
        until, tracer = self._problem.spec.until, self._recorder.tracer
        if not until or time.perf_counter() < self._looked_at + _LOOK:
            return False
        tracer.flush()
        self._looked_at = time.perf_counter()
        return bool(until(tracer.extremes))

    def _account(self) -> float:
        elapsed, stepper = time.perf_counter() - self._began, self._stepper
        self._recorder.describe(stepper.description())
        self._recorder.account(
            stepper.counts(), stepper.imbalance(), setup=self._setup, solve=elapsed
        )
        return elapsed

    def _save(self, status: str, message: str | None = None) -> None:
        elapsed = self._problem.space.nodes.largest(self._account())
        if self._index:
            self._problem.forcing.set_time(self.now)
            # The stepper may be one step further, if that is to be taken again on a finer mesh.
            u = self._stepper.unknowns_at(self.now) if self._kept is None else self._kept
            self._recorder.checkpoint(
                self.now, u, elapsed > _WORTH_SYNCING or status == "interrupted"
            )
            self._account()  # the summary counts the time that this took, too
        self._recorder.summarise(status, message)

    def _interrupted(self, number: int) -> Interrupted:
        error = Interrupted(f"stopped by {signal.Signals(number).name} at t = {self.now:.6g} s")
        error.signal = number
        self._save("interrupted", str(error))
        return error

    @contextmanager
    def saving_on_failure(self) -> Iterator[None]:
        try:
            yield
        except RunError:
            with suppress(EdfemError):  # the first failure is the one to report
                self._save("running")
            raise

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except Interrupted:
            raise
        except EdfemError as error:
            with suppress(EdfemError):
                self._recorder.summarise("failed", str(error))
            raise
