"""The controller of the steps in time: where they stop, how long they may be, and by what."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from edfem._numerics.system.interface import Equations, Nodewise, OwnSteps, Settings
from edfem._numerics.time.choice import Choice
from edfem._numerics.time.coupled import Coupled
from edfem._numerics.time.explicit import Explicit
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import ATTEMPTS, FIRST_STEP, Method, Step, StepperState, Unsuited
from edfem._numerics.time.split import Split

SAME_TIME = 1e-12  # two times that differ by less than this share differ by rounding
# A summary has these counts whatever the method.
_COUNTED = ("failed_newton_solves", "jacobians", "linear_solves", "krylov_iterations")
_MARK_EVERY = 100  # steps
_HOPELESS, _HOPELESS_IF_FAILING = 1e10, 1e4  # steps still to go, at the present pace


class Stepper(ExitStack):
    """Has the unknowns `u` at `time`, and holds PETSc's objects until it is closed.

    A method that interpolates may be ahead of that, at `reached`. So a pause changes no step.
    """

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        forcing: Forcing,
        state: StepperState,
        nodewise: Callable[[], Nodewise] | None = None,
        is_stable: Callable[[np.ndarray], bool] | None = None,
    ) -> None:
        """Give `nodewise` if the split method may be used, and `is_stable` for the coupled one."""
        super().__init__()
        self._equations, self._settings, self._forcing = equations, settings, forcing
        self.state, self._nodewise, self._is_stable = state, nodewise, is_stable
        self._choice = state.choice = state.choice or Choice(equations, settings, bool(nodewise))
        system = self._system = equations.system
        self.u = np.zeros(system.nodes.owned * len(system.variables))
        self.reached, self._outputs = state.time, np.array([settings.end])
        self._stretches: Iterator[tuple[float, float]] = iter(())
        # Each stretch between switches has its own clock, so that a late, short pulse is resolved.
        self._origin, self._clock, self._switch = state.time, 0.0, state.time
        self._after_corner, self._is_open = False, False
        self._excess_at_restart = np.zeros(len(system.totals))

    @property
    def time(self) -> float:
        return self.state.time

    def start(self, outputs: np.ndarray) -> None:
        """Begin from `u`, with no history. The last of the `outputs` is the end."""
        self._outputs = outputs
        if self._is_open:
            self.state.imbalance = self.imbalance()
        else:
            self.method = self._built()
            self.state.linear = self.method.linear
            self.enter_context(self.method.prepared())
            self.callback(self._leave_method)
            self._is_open = True
        self._excess_at_restart = self._excess(self.u)
        self._stretches = self._forcing.segments(self.time, outputs[-1])
        self._enter(*next(self._stretches, (self.time, self.time)))
        self.u = self.method.unknowns_at(np.inf).copy()

    def _built(self) -> Method:
        parts = self._equations, self._settings, self._forcing, self.state
        if self._choice.method == "split" and self._nodewise:
            return Split(*parts, self._nodewise())
        if self._choice.method == "explicit":
            return Explicit(*parts)
        return Coupled(*parts, self._is_stable)

    def _leave_method(self) -> None:
        self.state.counts, self._is_open = Counter(self.counts()), False

    def _enter(self, origin: float, switch: float) -> None:
        state, is_switch = self.state, self.state.switched_at is None
        if is_switch:
            state.step, state.switched_at, state.has_damped = FIRST_STEP, origin, False
        self._forcing.enter(origin, switch)
        self.reached, self._origin, self._clock, self._switch = origin, origin, 0.0, switch
        self._after_corner = False
        try:
            self.method.restart(self.u, origin, is_switch)
        except Unsuited:
            self._choice.give_up()
            self._change_method()

    def _change_method(self) -> None:
        self.leave()
        self.state.switched_at = None
        self.start(self._outputs)

    def leave(self) -> None:
        """Bring `state` up to date, and close."""
        self.state.imbalance = self.imbalance()
        if self.time >= self._switch:
            self.state.switched_at = None
        self.close()

    def note_corner(self) -> None:
        """A dose that needs stops has just got another rate."""
        self._after_corner = True

    def advance_to(self, time: float) -> np.ndarray:
        while self.time < time:
            self.advance(time)
        return self.u

    def advance(self, until: float) -> None:
        """Go to the end of the next step, or to `until` if that comes first."""
        stop = min(until, self._outputs[self._outputs.searchsorted(self.time, "right")])
        is_stepped = self.time >= self.reached and stop > self.reached * (1 + SAME_TIME)
        if is_stepped:
            self._step(stop, until)
        time = min(until, self.reached) if is_stepped or self.time < self.reached else stop
        u = self.method.unknowns_at(time if time < self.reached else np.inf).copy()
        terms = self._equations.terms
        if time != self.reached or not is_stepped:
            self._forcing.set_time(time)
            terms.tally(u)
        self._forcing.after_step(terms, time)
        self.state.time, self.u = time, u

    def _step(self, stop: float, until: float) -> None:
        if self.reached >= self._switch:
            self.state.switched_at = None
            self._enter(*next(self._stretches))
        if self._choice.changes(self._outputs[-1] - self.reached, self.method.longest):
            self._change_method()
        try:
            taken = self._try(stop)
            self._choice.note(self.reached)
            if self._is_hopeless(taken, until):
                raise self.method.failure()
        except Unsuited:
            self.state.time = max(self.time, self.reached)
            self.u = self.method.unknowns_at(np.inf).copy()
            self._choice.give_up()
            self._change_method()
            if self.time < stop:
                self._step(stop, until)

    def _try(self, stop: float) -> float:
        """Take a step that passes no corner of the forcing, and return its size."""
        method, forcing, state, time = self.method, self._forcing, self.state, self.reached
        goal = corner = min(forcing.next_corner(time), self._switch)
        must_stop = not method.interpolates or any(dose.needs_stops for dose in forcing.doses)
        if must_stop and stop < corner * (1 - SAME_TIME):
            goal = stop
        left = goal - self._origin - self._clock
        bound = min(self._settings.max_step, forcing.longest_step(time))
        for attempt in range(ATTEMPTS + 1):
            if not (allowed := min(state.step, bound, method.longest)) > method.shortest * time:
                break
            if method.interpolates:  # two even steps are better than a long one and a sliver
                size = left if allowed >= left else min(allowed, left / 2)
            else:
                size = left / max(np.ceil(left / allowed - 0.1), 1)
            ends = size == left and goal == corner, size == left and goal == self._switch
            step = Step(time, size, allowed, allowed == bound, self._after_corner, *ends, attempt)
            taken, state.step = method.step(step)
            if taken:
                self._clock += taken
                self.reached = goal if taken >= left * (1 - 1e-9) else self._origin + self._clock
                self._after_corner = self.reached == corner
                return taken
        raise method.failure()

    def _is_hopeless(self, taken: float, until: float) -> bool:
        """Whether the steps creep up to where an amount runs out, or will never get there."""
        accuracy, marks = self.method.accuracy, self.state.marks
        if accuracy.shortage is not None and taken < 1e-6 * self.reached:
            return True
        if self._choice.steps % _MARK_EVERY:
            return False
        marks.append((self.reached, self.state.failures))

        def steps_to_go(count: int) -> float:
            pace = (self.reached - marks[-1 - count][0]) / (count * _MARK_EVERY)
            return (until - self.reached) / max(pace, 1e-300)

        failing = (marks[-1][1] - marks[-6][1]) / (5 * _MARK_EVERY) if len(marks) > 5 else 0
        if failing > 0.2 or (failing > 0.02 and accuracy.is_drained(1e-5)):
            return steps_to_go(5) > _HOPELESS_IF_FAILING
        is_one_stretch = len(marks) == marks.maxlen and marks[0][0] > (self.state.switched_at or 0)
        return is_one_stretch and steps_to_go(len(marks) - 1) > _HOPELESS

    def unknowns_at(self, time: float) -> np.ndarray:
        """At a time since the start of the last step. They are valid until the next call."""
        return self.u if time >= self.time else self.method.unknowns_at(time)

    def own_steps(self) -> dict[int, OwnSteps]:
        return self.method.own_steps() if self._is_open else {}

    def description(self) -> dict[str, str]:
        return {"method": self._choice.history, "linear": self.state.linear}

    def counts(self) -> dict[str, int]:
        counts = Counter(dict.fromkeys(_COUNTED, 0))
        counts.update(self.state.counts)
        counts.update(self.method.counts() if self._is_open else {})
        return dict(counts)

    def _excess(self, u: np.ndarray) -> np.ndarray:
        """For this rank's part of each total: its change since the start, less its supply."""
        system, terms = self._system, self._equations.terms
        terms.move_to(u)
        stored = (terms.storage * (terms.state - system.start))[: system.nodes.owned]
        gained = system.membership() @ (system.space.volume[: len(stored)] @ stored)
        return gained - self.method.supplied

    def imbalance(self) -> np.ndarray:
        """For each total: its change over the whole run, less its supply."""
        excess = self._excess_at_restart
        if self._is_open:
            excess = self._excess(self.method.unknowns_at(np.inf))
        return self.state.imbalance + self._system.nodes.total(excess - self._excess_at_restart)
