"""The coupled method: PETSc's adaptive BDF on all unknowns, restarted at every switch."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.relaxation import Relaxation
from edfem._numerics.newton.settling import settle_potentials
from edfem._numerics.system.interface import Equations
from edfem._numerics.system.settings import Settings
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.ledger import Ledger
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
_FIRST_STEP = 1e-3  # seconds; error control shortens it where it must
# The factor on the allowed error in the first step after a corner. A restart estimates its error
# from curvature, and there most of that comes from the dose, which is integrated exactly.
_AFTER_A_CORNER = 2.0
# While each step is 1.3 times the last or more, BDF4 amplifies rounding about as the steps grow.
_STABLE_RATIO, _MOST_AMPLIFIED = 1.3, 1e5
_MARK_EVERY = 100  # steps
_HOPELESS, _HOPELESS_IF_FAILING = 1e10, 1e4  # steps still to go, at the present pace


class CoupledStepper:
    """Steps all unknowns by BDF.

    Each stretch between switches has its own clock, so that a late, short pulse is resolved.
    """

    method = "coupled"

    def __init__(self, equations: Equations, settings: Settings, forcing: Forcing) -> None:
        self.system, self._points, self._forcing = equations.system, equations.points, forcing
        self.newton, self._max_step = Newton(equations, settings), settings.max_step
        self._watch = self._points.watch(
            self.newton.accuracy.limits, settings.tolerance, settings.end
        )
        self.steps_taken, self._time, self._origin = 0, 0.0, 0.0
        self._u = self.system.vector()
        self._work = self.system.vector()  # a residual during a solve, an interpolant after it
        self.linear_method = self.newton.linear.method
        self._restarted, self._amplified, self._last_taken = True, 1.0, np.inf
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
            self._doses = Ledger(
                self._points, self._forcing, order * (ts.getType() == "bdf") or None
            )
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
        }

    @property
    def supplied(self) -> np.ndarray:
        return self._doses.supplied

    def advance(self, u: np.ndarray, start: float, outputs: np.ndarray) -> Iterator[float]:
        """Yield the start, and then the time after each step up to the last output."""
        end, forcing = outputs[-1], self._forcing
        self._u.setArray(u)
        lands = any(dose.needs_landings for dose in forcing.doses)
        self._landings = np.append(outputs if lands else [], np.inf)
        for origin, stop in forcing.segments(start, end):
            forcing.enter(origin, stop)
            self._time = self._origin = origin
            self._u.setArray(settle_potentials(self.newton, self._settler, self._u.array, origin))
            if origin == start:
                yield start
            yield from self._segment(stop, end)

    def _segment(self, stop: float, end: float) -> Iterator[float]:
        ts, snes, newton, origin = self._ts, self._ts.getSNES(), self.newton, self._origin
        ts.setTime(0.0)
        self._restart()
        newton.convergence.forget_jacobian()
        self._watch.forget()
        step, clock, self._for_growth = _FIRST_STEP, 0.0, np.inf
        forcing, accuracy = self._forcing, newton.accuracy
        while self._time < stop:
            corner = min(forcing.next_corner(self._time), stop)
            landing = self._landings[self._landings.searchsorted(self._time * (1 + 1e-12), "right")]
            goal = landing if landing < corner * (1 - 1e-12) else corner
            remaining = goal - origin - clock
            step *= 1.4 if self._restarted and clock else 1  # no history limits its growth
            step = min(step, self._max_step, self._for_growth, forcing.longest_step(self._time))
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
            forcing.after_step(self._points, self._time)
            if accuracy.has_traces or self.steps_taken % 3 == 0:
                accuracy.rescale()
            yield self._time
            ratio, self._last_taken = taken / self._last_taken, taken
            self._amplified = max(self._amplified * (ratio if ratio > _STABLE_RATIO else 0.7), 1)
            # Restart at a corner, since BDF's history from before it would hide the error.
            if self._time == corner or self._amplified > _MOST_AMPLIFIED:
                self._restart()

    def _is_hopeless(self, taken: float, end: float) -> bool:
        """Whether the steps creep up to where an amount runs out, or will never reach the end."""
        if self.newton.accuracy.shortage is not None and taken < 1e-6 * self._time:
            return True
        if self.steps_taken % _MARK_EVERY:
            return False
        marks = self._marks
        marks.append((self._time, self._ts.getSNESFailures()))

        def steps_to_go(count: int) -> float:
            pace = (self._time - marks[-1 - count][0]) / (count * _MARK_EVERY)
            return (end - self._time) / max(pace, 1e-300)

        failing = (marks[-1][1] - marks[-6][1]) / (5 * _MARK_EVERY) if len(marks) > 5 else 0
        if failing > 0.2 or (failing > 0.02 and self.newton.accuracy.is_drained(1e-5)):
            return steps_to_go(5) > _HOPELESS_IF_FAILING
        return len(marks) == 20 and marks[0][0] > self._origin and steps_to_go(19) > _HOPELESS

    def _step(self, lenience: float) -> None:
        newton = self.newton
        newton.admits = self._damps_no_growth
        if lenience != 1:
            newton.accuracy.allowed.scale(lenience)
        self._ts.step()
        if lenience != 1:
            newton.accuracy.allowed.scale(1 / lenience)
        newton.admits = None

    def _damps_no_growth(self) -> bool:
        """Whether the step resolved all growing modes. If not, PETSc tries a shorter one."""
        step = self._ts.getTimeStep()
        self._for_growth = self._watch.longest_step(self._time + step, step)
        return self._for_growth > 0

    def _restart(self) -> None:
        self._ts.restartStep()
        self._doses.restart(self._origin, self._ts.getTime())
        self._restarted, self._amplified, self._last_taken = True, 1.0, np.inf

    def unknowns_at(self, time: float) -> np.ndarray:
        """The unknowns at a time in the last step, interpolated. Valid until the next call."""
        if time >= self._time:
            return self._u.array_r
        ts = self._ts
        ts.interpolate(min(max(time - self._origin, ts.getPrevTime()), ts.getTime()), self._work)
        return self._work.array_r
