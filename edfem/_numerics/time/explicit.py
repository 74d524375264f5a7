"""The explicit method: PETSc's Runge-Kutta pair of order 3 (Bogacki and Shampine 1989).

A step costs three residuals and no linear solve, but it is stable only if it is short beside the
fastest mode. It needs every unknown to store something, and the mass to be lumped.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from edfem._numerics.linear.options import PREFIX, destroying, petsc_options
from edfem._numerics.system.interface import Equations, OwnSteps, Settings
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import ATTEMPTS, Step, StepperState, Unsuited
from edfem._numerics.tolerances import Accuracy

_PREFIX = f"{PREFIX}explicit_"
_OPTIONS = {"ts_type": "rk", "ts_rk_type": "3bs", "ts_adapt_wnormtype": "infinity"}
_WEIGHTS = np.array([2 / 9, 0, 1 / 3, 4 / 9, 0])  # of the stages, by the quarter that they are at
_STABLE = 2.15  # a step times the fastest rate; the limit is 2.51, and the rate is found from below
_LOOK_EVERY = 30  # steps between two estimates of that rate
_FIRST_POWERS, _POWERS = 12, 3  # iterations of the first estimate, and of each later one


class Explicit:
    """It meets `Method`."""

    linear, interpolates, shortest = "none", False, 1e-13

    def __init__(
        self, equations: Equations, settings: Settings, forcing: Forcing, state: StepperState
    ) -> None:
        self._equations, self._forcing = equations, forcing
        self._start, self._span, self._is_finite, self._is_new = 0.0, np.nan, True, True
        terms, system = self._terms, self._system = equations.terms, equations.system
        self.accuracy, owned = Accuracy(terms, settings), system.nodes.owned
        self._watch = terms.watch(self.accuracy.limits, settings.tolerance, settings.end)
        mass = terms.linearise(system.held).storage[:owned] * system.space.volume[:owned, None]
        self._per_mass = np.where(system.held[:owned], 0, -1 / mass).ravel()
        self._u, self._tried = np.zeros(mass.size), system.vector()
        self._random = np.random.default_rng(system.nodes.comm.rank)
        self._mode, self.longest = np.zeros(mass.size), np.nan
        self.supplied = np.zeros(len(system.totals))
        self._supplies = np.zeros((len(_WEIGHTS), len(system.totals)))
        self._counts = dict.fromkeys(("steps", "rejected_steps", "residuals"), 0)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        ts = self._ts = PETSc.TS().create(self._system.nodes.comm)
        ts.setRHSFunction(self._rates)
        ts.setSolution(self._tried)
        ts.setTolerances(rtol=0.0, atol=self.accuracy.allowed)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setMaxStepRejections(ATTEMPTS)
        ts.setErrorIfStepFails(False)
        ts.setOptionsPrefix(_PREFIX)
        with petsc_options(_PREFIX, _OPTIONS):
            ts.setFromOptions()
        with destroying(ts):
            yield

    def counts(self) -> dict[str, int]:
        rejected = self._counts["rejected_steps"] + self._ts.getStepRejections()
        return self._counts | {"rejected_steps": rejected}

    def unknowns_at(self, time: float) -> np.ndarray:
        return self._u

    def own_steps(self) -> dict[int, OwnSteps]:
        return {}

    def failure(self) -> Exception:
        return Unsuited()

    def restart(self, u: np.ndarray, time: float, is_switch: bool) -> None:
        self._u[:], self._is_new = u, True
        self._terms.move_to(u)
        self.accuracy.rescale()
        self._find_stable_step()
        self._watch.forget()

    def step(self, step: Step) -> tuple[float, float]:
        forcing = self._forcing
        # Such a dose has another line in each step, so no step can begin with the last one's rate.
        is_fed = any(dose.needs_stops and forcing.is_on(dose.control) for dose in forcing.doses)
        taken = self._try(step.start, step.size, self._is_new or is_fed or step.after_corner)
        longest = self._longest_next(step.start + taken, taken)
        self._is_new = not longest
        if not longest:
            self._counts["rejected_steps"] += 1
            return 0.0, taken / 4
        self._keep(step.start, step.start + taken)
        if self._counts["steps"] % _LOOK_EVERY == 0:
            self._find_stable_step()
        following = self._ts.getTimeStep()
        # A step that a stop cut short says little against a longer one.
        if taken >= step.size * (1 - 1e-9) and following > taken:
            following = max(following, step.allowed)
        return taken, min(following, longest)

    def _try(self, start: float, span: float, is_new: bool) -> float:
        """Take a step, which error control may shorten. Returns its size."""
        ts, self._start, self._span = self._ts, start, np.nan
        if is_new:
            self._tried.setArray(self._u)
            ts.restartStep()
        self._supplies[0] = self._supplies[-1]
        ts.setTime(0.0)  # its own clock, so that a late, short pulse is resolved
        ts.setTimeStep(span)
        ts.step()
        if ts.getConvergedReason() < 0:
            raise Unsuited
        return ts.getTime()

    def _rates(self, ts: PETSc.TS, clock: float, u: PETSc.Vec, out: PETSc.Vec) -> None:
        forcing, controls, span = self._forcing, self._system.controls, ts.getTimeStep()
        if span != self._span:  # an attempt begins
            start, self._span, self._is_finite = self._start, span, True
            self._slopes = forcing.set_span(start, start + span)
            doses = (dose for dose in forcing.doses if forcing.is_on(dose.control))
            self._gains = [(dose, dose.feed_line(start, start + span) * span) for dose in doses]
            self._controls = controls.values.copy()
        controls.values[:] = self._controls + clock * self._slopes
        rates = np.multiply(self._equations.residual(u.array_r, 0.0), self._per_mass, out.array)
        if not np.isfinite(rates @ rates):  # PETSc would stop, perhaps on one rank alone
            rates[:], self._is_finite = 0, False
        self._terms.tally()
        self._supplies[round(4 * clock / span)] = self._terms.supplies
        self._counts["residuals"] += 1

    def _longest_next(self, time: float, taken: float) -> float:
        """Zero if the step must be taken again. Its last stage has left the terms at its end."""
        if self._system.nodes.total(int(not self._is_finite)):
            return 0.0
        self._forcing.set_time(time)
        if self.accuracy.inspect()[1]:
            raise Unsuited
        if self.accuracy.rescale():
            return 0.0
        return self._watch.longest_step(time, taken, self._u, is_blind=False)

    def _keep(self, start: float, end: float) -> None:
        self._u[:] = self._tried.array_r
        self.supplied += self._span * _WEIGHTS @ self._supplies
        for dose, gain in self._gains:
            self.supplied += dose.supplied(start, end, gain)
        self._counts["steps"] += 1

    def _find_stable_step(self) -> None:
        """By power iteration at the nodal state, from the mode that was last the fastest."""
        multiply = self._equations.product(self._terms.linearise(self._system.held))
        nodes, count = self._system.nodes, _FIRST_POWERS if np.isnan(self.longest) else _POWERS
        mode: np.ndarray = self._mode + self._random.uniform(-1e-3, 1e-3, len(self._mode))
        rate = np.sqrt(nodes.total(mode @ mode))
        for _ in range(count):
            mode = multiply(mode / rate, 0.0) * self._per_mass
            if not 0 < (rate := np.sqrt(nodes.total(mode @ mode))) < np.inf:
                break
        if not rate < np.inf:
            raise Unsuited
        self.longest = _STABLE / rate if rate else np.inf
        self._mode = mode * np.sqrt(nodes.total(len(mode))) / (rate or 1)
