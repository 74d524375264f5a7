"""Newton's method through PETSc's SNES."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from edfem._numerics.linear.choice import choose_solver
from edfem._numerics.linear.null_space import NullSpace
from edfem._numerics.linear.options import destroying, users_options
from edfem._numerics.linear.totals import TotalsCorrection
from edfem._numerics.newton.stopping import Convergence, Drift, Reason
from edfem._numerics.system.interface import Equations, Settings
from edfem._numerics.tolerances import Accuracy
from edfem._support.errors import RunError, warn

_OPTIONS = {
    "snes_linesearch_type": "basic",
    "snes_max_it": "12",
    "snes_stol": "0",  # or an update that ends in NaN can pass as small, and so as converged
}
_COUNTED = ("residuals", "jacobians", "linear_solves", "krylov_iterations")


@dataclass
class Stall(RunError):
    """A solve that cannot go on, with the evidence from which a model can say why."""

    time: float | None
    accepted: np.ndarray  # the last accepted unknowns; the terms are at the last ones tried
    last_step: np.ndarray  # the last update, as (owned node, unknown), in units of allowed error
    shortage: np.ndarray | None  # the lack, as (owned node, field), if an amount has run out
    linear_solver_gave_up: bool
    unsettled: str | None = None  # in the search for a steady state, the field that kept moving

    def __str__(self) -> str:
        return "the solver does not converge" + f" at t = {self.time} s" * (self.time is not None)


class Newton:
    """Solves F(u, du/dt) = 0, where du/dt = shift * u + a constant."""

    def __init__(self, equations: Equations, settings: Settings) -> None:
        self.equations, self.settings, self.terms = equations, settings, equations.terms
        system = self.system = equations.system
        self.linear = choose_solver(equations, settings)
        self.accuracy, self.convergence = Accuracy(self.terms, settings), Convergence(self.linear)
        self._null_space, self.counts = NullSpace(system), dict.fromkeys(_COUNTED, 0)
        self._drift = Drift(system)
        inexact = system.is_closed and not self.linear.exact
        self._totals = TotalsCorrection(self.terms) if inexact else None
        self._last_step = np.zeros_like(self.accuracy.by_node)
        self.hold(system.held)
        self.admits: Callable[[], bool] | None = None  # a last test of a converged state

    def hold(self, held: np.ndarray, keeps_totals: bool = True) -> None:
        """Keep the unknowns in the mask `held` as they are, instead of solving their equations."""
        self._keeps_totals = keeps_totals
        self._held, self._held_rows = held, np.flatnonzero(held[: self.system.nodes.owned])
        self.convergence.forget_jacobian()

    @contextmanager
    def driving(
        self, solver: PETSc.TS | PETSc.SNES, options: dict[str, str], is_the_task: bool = False
    ) -> Iterator[None]:
        """Set up a TS or a SNES, with the user's PETSc options over edfem's.

        With `is_the_task`, this is the solve that the user asked for, and it warns of options that
        had no effect.
        """
        with users_options(self.settings.petsc) as database:
            # A monitor or a line search needs the residual after the last update, too.
            self._skips_last = not (database.has("snes_mon") or database.has("snes_linesearch"))
            database.default(self.linear.options() | _OPTIONS | options)
            solver.setOptionsPrefix(database.prefix)
            snes = solver.getSNES() if isinstance(solver, PETSc.TS) else solver
            solver.setFromOptions()
            # Eisenstat and Walker's tolerances reach only the KSP that a SNES has made itself.
            self._adapts = snes.getUseEW()
            self._ksp = self.linear.create_ksp(
                database.prefix, snes.getKSP() if self._adapts else None
            )
            self.watch(snes)
            with destroying(snes, solver, self.linear):
                yield
                idle = list(database.idle(iterates=self._ksp.getType() != "preonly"))
        for name, why in idle if is_the_task and self.counts["linear_solves"] else ():
            message = f"solver.petsc.{name}: this option has no effect: {why}"
            warn(self.system.nodes.comm.rank, message)

    def watch(self, snes: PETSc.SNES) -> None:
        self.convergence.most_iterations = snes.getTolerances()[3]
        snes.setKSP(self._ksp)
        snes.setConvergenceTest(self._judge)
        snes.setLineSearchPreCheck(self._amend)

    def residual(self, u: np.ndarray, rate: np.ndarray, out: PETSc.Vec) -> None:
        if self.convergence.is_reached and self._skips_last and self._accept(u):
            out.set(0)  # SNES asks once more after the last update, and only for the norm
            return
        self.counts["residuals"] += 1
        residual = self.equations.residual(u, rate)
        if self._null_space:
            self._null_space.balance(residual.reshape(self._last_step.shape))
        if self._held_rows.size:
            residual[self._held_rows] = 0
        out.setArray(residual)
        if self._totals:  # a copy, since the Jacobian's products use the same array
            self._residual = residual.reshape(self._last_step.shape).copy()

    def jacobian(self, shift: float) -> None:
        """Update the Jacobian if needed. Only a changed matrix renews PETSc's preconditioner."""
        self._shift = shift
        convergence, part = self.convergence, None
        if not convergence.iteration and not convergence.needs_jacobian(shift):
            # A product with no matrix reads this in place, so one iteration is mostly enough.
            part = self.terms.linearise(self._held)
            convergence.note_drift(self._drift.of(part, shift))
        if convergence.needs_jacobian(shift):
            part = part or self.terms.linearise(self._held)
            self.linear.assemble(part, shift)
            self._drift.start_from(part)
            convergence.note_jacobian(shift)
            if self._totals:
                self._totals.update(part)
            self.counts["jacobians"] += 1
        elif shift != self.linear.shift:
            self.linear.follow(shift)

    def _amend(self, u: PETSc.Vec, update: PETSc.Vec) -> bool:
        self.counts["linear_solves"] += 1
        self.counts["krylov_iterations"] += self._ksp.getIterationNumber()
        if self._adapts and self.linear.method != "lu":
            self.linear.looseness = self._ksp.getTolerances()[0]
        self.linear.refine(update)
        step = update.array.reshape(self._last_step.shape)
        if self._held_rows.size:
            step.ravel()[self._held_rows] = 0
        if self._totals and self._keeps_totals:
            self._totals.apply(step, self._residual, self._shift)
        if self._null_space:
            self._null_space.centre(u.array_r.reshape(step.shape), step)
        np.divide(step, self.accuracy.by_node, out=self._last_step)
        size = self.system.nodes.largest(np.maximum.reduce(abs(self._last_step), None, initial=0))
        self.convergence.weigh(size, self._shift)
        return True

    def _accept(self, u: np.ndarray) -> bool:
        """Accept or refuse a converged iterate. Returns False if its residual may not be finite."""
        self.terms.tally(u)
        is_positive, has_run_out = self.accuracy.inspect()
        is_refused = has_run_out or bool(self.admits and not self.admits())
        self.convergence.is_reached = False
        self.convergence.verdict = (
            Reason.DIVERGED_FUNCTION_DOMAIN if is_refused else Reason.CONVERGED_SNORM_RELATIVE
        )
        return is_positive

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if not iteration:
            self.convergence.begin()
        elif self.convergence.is_reached:
            self._accept(snes.getSolution().array_r)
        return self.convergence.verdict

    def succeeded(self, snes: PETSc.SNES) -> bool:
        """Whether the solve converged by both PETSc's test and edfem's own."""
        return snes.getConvergedReason() > 0 and self.convergence.verdict > 0

    def stall(self, accepted: np.ndarray, time: float | None) -> Stall:
        shortage, gave_up = self.accuracy.shortage, self.linear.gave_up()
        return Stall(time, accepted.copy(), self._last_step, shortage, gave_up)

    def plain_snes(
        self, rate_of: Callable[[np.ndarray], np.ndarray], shift_of: Callable[[], float]
    ) -> PETSc.SNES:
        """A SNES outside the time stepper, given du/dt as a function of u, and the shift."""
        snes, work = PETSc.SNES().create(self.system.nodes.comm), self.system.vector()
        snes.setFunction(lambda _, u, out: self.residual(u.array_r, rate_of(u.array_r), out), work)
        snes.setJacobian(
            lambda *_: self.jacobian(shift_of()), self.linear.operator, self.linear.matrix
        )
        return snes
