"""The coupled method: PETSc's adaptive BDF on all unknowns, restarted at every switch."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.settling import Relaxation, settle_potentials
from edfem._numerics.system.interface import Equations, Settings
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.order import Order, Standstill, set_order, step_for_ringing
from edfem._numerics.time.source_integrals import SourceIntegrals
from edfem._support.errors import CaseError

_OPTIONS = {
    "ts_type": "bdf",
    "ts_bdf_order": "4",
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",  # a mean would hide a small active spot
    "ts_adapt_safety": "0.9",
    "ts_adapt_clip": "0.1,1.5",  # faster growth makes BDF of this order amplify rounding errors
}
_IMPLICIT = ("bdf", "arkimex", "dirk", "beuler", "cn", "theta", "alpha")
ERASED = "erased_disturbances"  # a count: a low order has damped what later would have grown
_FIRST_STEP = 1e-3  # seconds; error control shortens it where it must
# The factor on the allowed error in the first step after a corner. A restart estimates its error
# from curvature, and there most of that comes from the dose, which is integrated exactly.
_AFTER_A_CORNER = 2.0
# While each step is 1.3 times the last or more, BDF4 amplifies rounding about as the steps grow.
_STABLE_RATIO, _MOST_AMPLIFIED = 1.3, 1e5
_INSTANT = 1e-9  # of the time since the last switch
_RINGING_EVERY = 8  # steps
_MARK_EVERY = 100  # steps
_HOPELESS, _HOPELESS_IF_FAILING = 1e10, 1e4  # steps still to go, at the present pace


class CoupledStepper:
    """Steps all unknowns by BDF.

    Each stretch between switches has its own clock, so that a late, short pulse is resolved.
    """

    method = "coupled"

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        forcing: Forcing,
        is_stable: Callable[[np.ndarray], bool] | None = None,
    ) -> None:
        """`is_stable` says whether all modes of the whole system are known to decay, at a state."""
        self._is_stable, self._is_held, self._is_due = is_stable, False, False
        self._has_damped = self._has_erased = False
        self._standstill = Standstill(equations.system.nodes)
        self.system, self._terms, self._forcing = equations.system, equations.terms, forcing
        self.newton, self._max_step = Newton(equations, settings), settings.max_step
        self._watch = self._terms.watch(
            self.newton.accuracy.limits, settings.tolerance, settings.end
        )
        self.steps_taken, self._time, self._origin = 0, 0.0, 0.0
        self._u = self.system.vector()
        self._work = self.system.vector()  # a residual during a solve, an interpolant after it
        self.linear_method = self.newton.linear.method
        self._restarted, self._amplified, self._last_taken = True, 1.0, np.inf
        self._end, self._looked_at = settings.end, np.zeros(self._u.local_size)
        self._shortened = 0  # steps that the watch refused, which PETSc counts as failed solves
        self._marks: deque[tuple[float, int]] = deque(maxlen=20)  # time and failed solves

    @contextmanager
    def prepared(self, is_the_task: bool = True) -> Iterator[None]:
        newton = self.newton
        ts = self._ts = PETSc.TS().create(self.system.nodes.comm)
        ts.setIFunction(self._residual, self._work)
        ts.setIJacobian(self._jacobian, newton.linear.operator, newton.linear.matrix)
        ts.setSolution(self._u)
        ts.setTolerances(rtol=0.0, atol=newton.accuracy.allowed)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(25)
        ts.setErrorIfStepFails(False)
        with newton.driving(ts, _OPTIONS, is_the_task):
            if ts.getType() not in _IMPLICIT:
                raise CaseError(
                    f"solver.petsc.ts_type: {ts.getType()} does not solve its steps by Newton's "
                    f"method, as edfem needs; choose from {', '.join(_IMPLICIT)}"
                )
            options = PETSc.Options(ts.getOptionsPrefix())
            order, self._is_monitored = options.getInt("ts_bdf_order"), "ts_monitor" in options
            self._is_bdf = ts.getType() == "bdf"
            self._order = Order(order if self._is_bdf else 1, self.system.nodes)
            self._doses = SourceIntegrals(self._terms, self._forcing, self._is_bdf)
            self._settler = Relaxation(newton)
            self._settler.snes.setOptionsPrefix(ts.getOptionsPrefix())
            self._settler.snes.setFromOptions()
            newton.watch(self._settler.snes)
            yield
            if "ts_view" in options:
                ts.view()
        self._settler.snes.destroy()  # no sooner, as this resets the linear solver that it shares

    def _residual(
        self, ts: PETSc.TS, clock: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        half_step = self._restarted and clock == ts.getTime() + ts.getTimeStep() / 2
        self._doses.stage(clock, half_step)
        self.newton.residual(u.array_r, rate.array_r, out)

    def _jacobian(
        self, ts: PETSc.TS, clock: float, u: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: PETSc.Mat
    ) -> None:
        self.newton.jacobian(shift)

    def counts(self) -> dict[str, int]:
        ts = self._ts
        return {
            "steps": self.steps_taken,
            "rejected_steps": ts.getStepRejections(),
            "failed_newton_solves": ts.getSNESFailures(),
            **self.newton.counts,
        } | ({ERASED: 1} if self._has_erased else {})

    @property
    def supplied(self) -> np.ndarray:
        return self._doses.supplied

    def advance(self, u: np.ndarray, start: float, outputs: np.ndarray) -> Iterator[float]:
        """Yield the start, and then the time after each step up to the last output."""
        end, forcing = outputs[-1], self._forcing
        self._u.setArray(u)
        lands = any(dose.needs_stops for dose in forcing.doses)
        self._landings = np.append(outputs if lands else [], np.inf)
        for origin, stop in forcing.segments(start, end):
            forcing.enter(origin, stop)
            self._time = self._origin = origin
            self._terms.move_to(self._u.array_r)
            self.newton.accuracy.rescale()
            self._u.setArray(settle_potentials(self.newton, self._settler, self._u.array, origin))
            if origin == start:
                yield start
            yield from self._segment(stop, end)

    def _segment(self, stop: float, end: float) -> Iterator[float]:
        ts, snes, newton, origin = self._ts, self._ts.getSNES(), self.newton, self._origin
        ts.setTime(0.0)
        self._order.reset()
        self._restart()
        newton.convergence.forget_jacobian()
        self._watch.forget()
        self._has_damped = False  # a switch is a disturbance of its own
        step, clock, self._for_growth, self._for_ringing = _FIRST_STEP, 0.0, np.inf, np.inf
        forcing, accuracy = self._forcing, newton.accuracy
        while self._time < stop:
            corner = min(forcing.next_corner(self._time), stop)
            landing = self._landings[self._landings.searchsorted(self._time * (1 + 1e-12), "right")]
            goal = landing if landing < corner * (1 - 1e-12) else corner
            remaining = goal - origin - clock
            step *= 1.4 if self._restarted and clock else 1  # no history limits its growth
            longest = min(self._max_step, self._for_growth, forcing.longest_step(self._time))
            is_free, step = (
                min(step, self._for_ringing) < longest,
                min(step, longest, self._for_ringing),
            )
            # Two even steps are better than a long one and a sliver.
            ts.setTimeStep(remaining if step >= remaining else min(step, remaining / 2))
            accuracy.shortage = None
            newton.convergence.polish(step >= remaining and goal == stop)
            self._step(_AFTER_A_CORNER if self._restarted and clock else 1.0)
            taken, clock = ts.getTime() - clock, ts.getTime()
            step = ts.getTimeStep()
            if ts.getConvergedReason() < 0 or not newton.succeeded(snes) or step < 1e-14 * clock:
                raise newton.stall(self._u.array_r, self._time)
            self._time = goal if taken >= remaining * (1 - 1e-9) else origin + clock
            self.steps_taken += 1
            self._doses.step_taken(clock)
            self._restarted = False
            if self._is_hopeless(taken, end):
                raise newton.stall(self._u.array_r, self._time)
            if self._is_monitored:
                ts.monitor(self.steps_taken, self._time, self._u)
            forcing.after_step(self._terms, self._time)
            yield self._time
            ratio, self._last_taken = taken / self._last_taken, taken
            self._amplified = max(self._amplified * (ratio if ratio > _STABLE_RATIO else 0.7), 1)
            is_new = self._review(taken, is_free)
            # Restart at a corner, since BDF's history from before it would hide the error.
            if is_new or self._time == corner or self._amplified > _MOST_AMPLIFIED:
                self._restart()

    def _is_hopeless(self, taken: float, end: float) -> bool:
        """Whether the steps creep up to where an amount runs out, or will never reach the end."""
        if self.newton.accuracy.shortage is not None and taken < 1e-6 * self._time:
            return True
        if self.steps_taken % _MARK_EVERY:
            return False
        marks = self._marks
        marks.append((self._time, self._ts.getSNESFailures() - self._shortened))

        def steps_to_go(count: int) -> float:
            pace = (self._time - marks[-1 - count][0]) / (count * _MARK_EVERY)
            return (end - self._time) / max(pace, 1e-300)

        failing = (marks[-1][1] - marks[-6][1]) / (5 * _MARK_EVERY) if len(marks) > 5 else 0
        if failing > 0.2 or (failing > 0.02 and self.newton.accuracy.is_drained(1e-5)):
            return steps_to_go(5) > _HOPELESS_IF_FAILING
        return len(marks) == 20 and marks[0][0] > self._origin and steps_to_go(19) > _HOPELESS

    def _step(self, lenience: float) -> None:
        def admits() -> bool:
            # PETSc weighs the step's error next, so that is relative to where the step has led.
            accuracy.rescale()
            # Where a field begins to grow at a jump, no step is accurate beside its own change.
            if self._ts.getTimeStep() < _INSTANT * self._ts.getTime():
                accuracy.use_scales()
            if lenience != 1:
                accuracy.by_node *= lenience
            return self._hides_nothing()

        accuracy, self.newton.admits = self.newton.accuracy, admits
        self._ts.step()
        self.newton.admits = None

    def _hides_nothing(self) -> bool:
        """Whether the step resolved all growing modes and windows. If not, PETSc shortens it."""
        step = self._ts.getTimeStep()
        before, is_blind = self._u.array_r, self._restarted
        self._for_growth = self._watch.longest_step(self._time + step, step, before, is_blind)
        if not self._for_growth and self._is_held:  # the refusal may be for such a node
            self._watch.dismiss()
            self._for_growth = self._watch.longest_step(self._time + step, step, before, is_blind)
            self._is_due = True
        self._shortened += not self._for_growth
        return self._for_growth > 0

    def _review(self, taken: float, is_free: bool) -> bool:
        """Look at what bounds the steps besides their error. Returns whether the order is new."""
        accuracy, u, is_new = self.newton.accuracy, self._u.array_r, False
        if self._for_growth < np.inf:  # a lower order would damp what should grow
            is_new = self._order.reset()
            self._is_held |= self._standstill.is_seen(self._time, u, accuracy.allowed.array_r)
        elif is_free:
            is_new = self._order.changes(self._time, u, accuracy.allowed.array_r)
        if self._is_held and (self._is_due or self._for_growth < np.inf):
            self._ask_the_whole_tissue()
        self._has_erased |= self._has_damped and self._for_growth < np.inf
        self._has_damped |= is_new and self._order.value < 3 and self._for_growth == np.inf
        if self._order.value not in (3, 4):
            self._for_ringing = np.inf
        elif self.steps_taken % _RINGING_EVERY == 0:
            activity, self._looked_at = abs(u - self._looked_at), u.copy()
            activity = activity.reshape(accuracy.by_node.shape) / accuracy.by_node
            self._for_ringing = step_for_ringing(
                self._terms, activity, taken, self._end, self._for_growth < np.inf
            )
        return is_new

    def _ask_the_whole_tissue(self) -> None:
        """A node that would oscillate by itself may be held still by its neighbours."""
        self._is_due = False
        self._is_held = bool(self._is_stable and self._is_stable(self._u.array_r))
        if self._is_held:
            self._watch.dismiss()
            self._for_growth = np.inf
        else:
            self._watch.forget()
            self._standstill.wait_longer()

    def _restart(self) -> None:
        self._ts.restartStep()
        if self._is_bdf:
            set_order(self._ts, self._order.value)
        self._doses.restart(self._origin, self._ts.getTime(), self._order.value)
        self._restarted, self._amplified, self._last_taken = True, 1.0, np.inf

    def unknowns_at(self, time: float) -> np.ndarray:
        """The unknowns at a time in the last step, interpolated. Valid until the next call."""
        if time >= self._time:
            return self._u.array_r
        ts = self._ts
        ts.interpolate(min(max(time - self._origin, ts.getPrevTime()), ts.getTime()), self._work)
        return self._work.array_r
