"""The coupled method: PETSc's adaptive BDF on all unknowns, restarted at every switch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from edfem._numerics.linear.options import destroying
from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.settling import Relaxation, settle_potentials
from edfem._numerics.system.interface import Equations, OwnSteps, Settings
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import Step, StepperState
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
# The factor on the allowed error in the first step after a corner. A restart estimates its error
# from curvature, and there most of that comes from the dose, which is integrated exactly.
_AFTER_A_CORNER = 2.0
# While each step is 1.3 times the last or more, BDF4 amplifies rounding about as the steps grow.
_STABLE_RATIO, _MOST_AMPLIFIED = 1.3, 1e5
_INSTANT = 1e-9  # of the time since the last switch
_RINGING_EVERY = 8  # steps


class Coupled:
    """Steps all unknowns by BDF. It meets `Method`."""

    interpolates, shortest = True, 0.0

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        forcing: Forcing,
        state: StepperState,
        is_stable: Callable[[np.ndarray], bool] | None,
    ) -> None:
        """`is_stable` says whether all modes of the whole system are known to decay, at a state."""
        self._system, self._terms, self._forcing = equations.system, equations.terms, forcing
        self._newton, self._settings, self._state = Newton(equations, settings), settings, state
        self.accuracy, self.linear = self._newton.accuracy, self._newton.linear.method
        self._is_stable = is_stable if self._system.space.cell_dimension == 1 else None  # is cheap
        self._is_held = self._is_due = False
        self._standstill, self._has_erased = Standstill(self._system.nodes), False
        self._watch = self._terms.watch(self.accuracy.limits, settings.tolerance, settings.end)
        self._steps, self._time, self._origin = 0, 0.0, 0.0
        self._u = self._system.vector()
        self._work = self._system.vector()  # a residual during a solve, an interpolant after it
        # What stores nothing jumps with such a dose, so then it has no say in the steps' error.
        self._judged = self._system.vector() if forcing.may_jump else None
        self._restarted, self._must_restart = True, False
        self._amplified, self._last_taken = 1.0, np.inf
        self._for_growth = self._for_ringing = self.longest = np.inf
        self._looked_at = np.zeros(self._u.local_size)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        newton, nodes = self._newton, self._system.nodes
        ts = self._ts = PETSc.TS().create(nodes.comm)
        ts.setIFunction(self._residual, self._work)
        ts.setIJacobian(self._jacobian, newton.linear.operator, newton.linear.matrix)
        ts.setSolution(self._u)
        ts.setTolerances(rtol=0.0, atol=self._judged or newton.accuracy.allowed)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setMaxSNESFailures(-1)
        ts.setMaxStepRejections(25)
        ts.setErrorIfStepFails(False)
        self._settler = Relaxation(newton)
        # The settler goes last, since destroying it resets the linear solver that it shares.
        with (
            destroying(self._settler.snes),
            newton.driving(ts, _OPTIONS, self._settings.is_the_task),
        ):
            if ts.getType() not in _IMPLICIT:
                raise CaseError(
                    f"solver.petsc.ts_type: {ts.getType()} does not solve its steps by Newton's "
                    f"method, as edfem needs; choose from {', '.join(_IMPLICIT)}"
                )
            options = PETSc.Options(ts.getOptionsPrefix())
            order, self._is_monitored = options.getInt("ts_bdf_order"), "ts_monitor" in options
            self._is_bdf = ts.getType() == "bdf"
            self._order = self._state.order or Order(order if self._is_bdf else 1, nodes)
            self._state.order = self._order
            self._doses = SourceIntegrals(self._terms, self._forcing, self._is_bdf)
            self.supplied = self._doses.supplied
            self._settler.snes.setOptionsPrefix(ts.getOptionsPrefix())
            self._settler.snes.setFromOptions()
            newton.watch(self._settler.snes)
            yield
            if "ts_view" in options:
                ts.view()

    def _residual(
        self, ts: PETSc.TS, clock: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        half_step = self._restarted and clock == ts.getTime() + ts.getTimeStep() / 2
        self._doses.stage(clock, half_step)
        self._newton.residual(u.array_r, rate.array_r, out)

    def _jacobian(
        self, ts: PETSc.TS, clock: float, u: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: PETSc.Mat
    ) -> None:
        self._newton.jacobian(shift)

    def counts(self) -> dict[str, int]:
        ts = self._ts
        return {
            "steps": self._steps,
            "rejected_steps": ts.getStepRejections(),
            "failed_newton_solves": ts.getSNESFailures(),
            **self._newton.counts,
        } | ({ERASED: 1} if self._has_erased else {})

    def own_steps(self) -> dict[int, OwnSteps]:
        return {}

    def failure(self) -> Exception:
        return self._newton.stall(self._u.array_r, self._time)

    def restart(self, u: np.ndarray, time: float, is_switch: bool) -> None:
        self._time = self._origin = time
        self._u.setArray(u)
        self._terms.move_to(u)
        self.accuracy.rescale()
        self._u.setArray(settle_potentials(self._newton, self._settler, u, time))
        self._ts.setTime(0.0)
        self._order.standstill.forget()
        if is_switch:
            self._order.reset()
        self._forget_history()
        self._newton.convergence.forget_jacobian()
        self._watch.forget()
        self._for_growth = self._for_ringing = self.longest = np.inf

    def step(self, step: Step) -> tuple[float, float]:
        ts, newton, clock = self._ts, self._newton, self._ts.getTime()
        # BDF's history from before a corner would hide the error.
        if self._must_restart or step.after_corner:
            self._forget_history()
        is_free = not step.is_bounded and step.allowed < self._for_growth
        ts.setTimeStep(step.size)
        self.accuracy.shortage, failures = None, ts.getSNESFailures()
        newton.convergence.polish(step.before_switch)
        self._solve(_AFTER_A_CORNER if self._restarted and clock else 1.0)
        self._state.failures += ts.getSNESFailures() - failures
        taken, clock, following = ts.getTime() - clock, ts.getTime(), ts.getTimeStep()
        is_solved = ts.getConvergedReason() >= 0 and newton.succeeded(ts.getSNES())
        if not is_solved or following < 1e-14 * clock:
            raise self.failure()
        self._time, self._restarted = self._origin + clock, False
        self._steps += 1
        self._doses.step_taken(clock)
        if self._is_monitored:
            ts.monitor(self._steps, self._time, self._u)
        ratio, self._last_taken = taken / self._last_taken, taken
        self._amplified = max(self._amplified * (ratio if ratio > _STABLE_RATIO else 0.7), 1)
        self._must_restart = self._review(taken, is_free) or self._amplified > _MOST_AMPLIFIED
        self.longest = min(self._for_growth, self._for_ringing)
        if self._must_restart or (step.before_corner and taken >= step.size * (1 - 1e-9)):
            following *= 1.4  # no history will limit its growth
        return taken, following

    def _solve(self, lenience: float) -> None:
        def admits() -> bool:
            # PETSc weighs the step's error next, so that is relative to where the step has led.
            self.accuracy.rescale()
            # Where a field begins to grow at a jump, no step is accurate beside its own change.
            if self._ts.getTimeStep() < _INSTANT * self._ts.getTime():
                self.accuracy.use_scales()
            if lenience != 1:
                self.accuracy.by_node *= lenience
            if self._judged:
                is_free = self._system.variables.algebraic[: self._system.nodes.owned]
                self._judged.setArray(np.where(is_free, 1e100, self.accuracy.by_node))
            return self._hides_nothing()

        self._newton.admits = admits
        self._ts.step()
        self._newton.admits = None

    def _hides_nothing(self) -> bool:
        """Whether the step resolved all growing modes and windows. If not, PETSc shortens it."""
        step = self._ts.getTimeStep()
        before, is_blind = self._u.array_r, self._restarted
        self._for_growth = self._watch.longest_step(self._time + step, step, before, is_blind)
        if not self._for_growth and self._is_held:  # the refusal may be for such a node
            self._watch.dismiss()
            self._for_growth = self._watch.longest_step(self._time + step, step, before, is_blind)
            self._is_due = True
        self._state.failures -= not self._for_growth  # PETSc counts a refusal as a failed solve
        return self._for_growth > 0

    def _review(self, taken: float, is_free: bool) -> bool:
        """Look at what bounds the steps besides their error. Returns whether the order is new."""
        accuracy, u, is_new = self.accuracy, self._u.array_r, False
        if self._for_growth < np.inf:  # a lower order would damp what should grow
            is_new = self._order.reset()
            self._is_held |= self._standstill.is_seen(self._time, u, accuracy.allowed.array_r)
        elif is_free:
            is_new = self._order.changes(self._time, u, accuracy.allowed.array_r)
        if self._is_held and (self._is_due or self._for_growth < np.inf):
            self._ask_the_whole_tissue()
        self._has_erased |= self._state.has_damped and self._for_growth < np.inf
        self._state.has_damped |= is_new and self._order.value < 3 and self._for_growth == np.inf
        if self._order.value not in (3, 4):
            self._for_ringing = np.inf
        elif self._steps % _RINGING_EVERY == 0:
            activity, self._looked_at = abs(u - self._looked_at), u.copy()
            activity = activity.reshape(accuracy.by_node.shape) / accuracy.by_node
            self._for_ringing = step_for_ringing(
                self._terms, activity, taken, self._settings.end, self._for_growth < np.inf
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

    def _forget_history(self) -> None:
        self._ts.restartStep()
        if self._is_bdf:
            set_order(self._ts, self._order.value)
        self._doses.restart(self._origin, self._ts.getTime(), self._order.value)
        self._restarted, self._must_restart = True, False
        self._amplified, self._last_taken = 1.0, np.inf

    def unknowns_at(self, time: float) -> np.ndarray:
        if time >= self._time:
            return self._u.array_r
        ts = self._ts
        ts.interpolate(min(max(time - self._origin, ts.getPrevTime()), ts.getTime()), self._work)
        return self._work.array_r
