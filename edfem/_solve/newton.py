"""Newton's method through PETSc's SNES: when to renew the Jacobian, and when to stop."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from edfem._errors import CaseError, warn
from edfem._form.weak import PlainForm
from edfem._kernels.assembly import Assembly
from edfem._solve.choice import choose_solver
from edfem._solve.options import PREFIX, petsc_options
from edfem._solve.totals import TotalsCorrection
from edfem._tissue.unknowns import LARGE, TRACE

_Reason = PETSc.SNES.ConvergedReason
_ACCURACY = 0.1  # of the error that a time step may make
_JACOBIAN_LIFE = 25  # solves
_OPTIONS = {
    "snes_linesearch_type": "basic",
    "snes_max_it": "12",
    "snes_stol": "0",  # or an update that ends in NaN can pass as small, and so as converged
}


class Newton:
    """Solves F(u, du/dt) = 0, where du/dt = shift * u + a constant."""

    def __init__(self, assembly: Assembly, tolerance: float) -> None:
        self.assembly, self.tolerance, spec = assembly, tolerance, assembly.spec
        self._plain = PlainForm(assembly) if spec.solver.assembly == "plain" else None
        if self._plain:
            self._plain.begin()
        self.linear = choose_solver(assembly, self._plain)
        self.counts = dict.fromkeys(
            ("residuals", "jacobians", "linear_solves", "krylov_iterations"), 0
        )
        self._totals = TotalsCorrection(assembly) if spec.closed and not self.linear.exact else None
        self._owned, self._width = assembly.nodes.owned, len(assembly.unknowns)

        scales = np.array(assembly.unknowns.scales)
        self._slots, self._states = np.array(assembly.unknowns.concentrations, int).reshape(-1, 2).T
        self._per_scale = tolerance / scales[self._slots]
        self._per_scale[scales[self._slots] < TRACE] /= 4  # their error is all relative
        self._floor = 1e-2 * scales[self._slots]
        self.allowed = assembly.vector()  # the error that a step may make in each unknown
        self.allowed.set(tolerance)
        self._allowed = self.allowed.array.reshape(self._owned, self._width)
        self._concentrations = assembly.state[: self._owned, : spec.concentration_count]
        self._undershoot = tolerance * assembly.unknowns.concentration_scales
        self.last_step = np.zeros_like(self._allowed)  # in units of the allowed error
        self._converged, self._spreads_current = False, spec.currents_must_cancel
        self._verdict, self._assembled_at, self._last_size = _Reason.ITERATING, np.nan, np.nan
        self._has_undershoot = False
        self.shortage: np.ndarray | None = None  # of the last solve that an ion ran out in
        self.hold(assembly.bathed)
        self.rescale()

    def hold(self, held: np.ndarray, keeps_totals: bool = True) -> None:
        """Keep these unknowns as they are, in place of solving their equations."""
        self._keeps_totals = keeps_totals
        self._held, self._held_rows = held, np.flatnonzero(held[: self._owned])
        self.forget_jacobian()

    def forget_jacobian(self) -> None:
        self._age = _JACOBIAN_LIFE

    def rescale(self) -> None:
        """Small concentrations keep their relative accuracy, wherever they have got to."""
        c = self.assembly.state[: self._owned, self._states]
        floor = self._floor
        if self._has_undershoot:  # below the mesh's own error, accuracy in time is wasted
            deepest = self.assembly.nodes.comm.allgather(c.min(axis=0, initial=0))
            floor = np.maximum(floor, -np.min(deepest, axis=0))
        self._allowed[:, self._slots] = np.minimum(np.maximum(c, floor), LARGE) * self._per_scale

    @contextmanager
    def driving(
        self, solver: Any, options: dict[str, str], is_the_task: bool = False
    ) -> Iterator[None]:
        """Set up a TS or a SNES, with the user's PETSc options over edfem's.

        The solve that the user asked for reports the options that had no effect.
        """
        user, rank = self.assembly.spec.solver.petsc, self.assembly.nodes.comm.rank
        with petsc_options(PREFIX, user) as database:
            try:
                # A monitor or a line search needs the residual after the last update, too.
                self._skips_last = not (database.has("snes_mon") or database.has("snes_linesearch"))
                database.default(self.linear.options(self.tolerance) | _OPTIONS | options)
                solver.setOptionsPrefix(PREFIX)
                snes = solver.getSNES() if isinstance(solver, PETSc.TS) else solver
                solver.setFromOptions()
                self._ksp = self.linear.create_ksp()
                self.watch(snes)
                yield
            except PETSc.Error as error:
                if not user:
                    raise
                reason = str(error).strip().splitlines()[-1].partition("] ")[2]
                raise CaseError(
                    f"solver.petsc: PETSc says {reason!r}; mend or remove an option"
                ) from None
            idle = list(database.idle(iterates=self._ksp.getType() != "preonly"))
        for name, reason in idle if is_the_task and self.counts["linear_solves"] else ():
            warn(rank, f"solver.petsc.{name}: this option has no effect: {reason}")
        # Not after an error: this is collective, and one rank may have failed alone.
        # Left to PETSc's garbage collection, the SNES would leak all that its callbacks hold.
        snes.destroy()
        solver.destroy()
        self.linear.destroy()

    def watch(self, snes: Any) -> None:
        self._most_iterations = snes.getTolerances()[3]
        snes.setKSP(self._ksp)
        snes.setConvergenceTest(self._judge)
        snes.setLineSearchPreCheck(self._amend)

    def residual(self, u: np.ndarray, rate: Any, out: Any) -> None:
        if self._converged and self._skips_last and self._accept(u):
            out.set(0)  # SNES asks once more after the last update, and only for the norm
            return
        self.counts["residuals"] += 1
        self._residual = self.assembly.residual(u, rate)
        if self._plain:
            self._residual = self._plain.residual(u, rate)
        if self._spreads_current:  # what quadrature leaves of currents that should cancel
            space = self.assembly.space
            current = self._residual[self.assembly.unknowns.potential :: self._width]
            volume = space.volume[: self._owned]
            current -= volume * space.nodes.total(current.sum()) / space.whole_volume
        if self._held_rows.size:
            self._residual[self._held_rows] = 0
        out.setArray(self._residual)

    def jacobian(self, shift: float) -> None:
        """PETSc sets up its preconditioner again only if this touches the matrix."""
        linear, self._shift = self.linear, shift
        near = shift / linear.reach <= self._assembled_at <= shift * linear.reach
        if self._age >= _JACOBIAN_LIFE or not near:
            jacobian = self.assembly.linearise(self._held)
            linear.assemble(jacobian, shift)
            if self._totals:
                self._totals.update(jacobian)
            self.counts["jacobians"] += 1
            self._age, self._assembled_at, self._contraction = 0, shift, 0.5
        elif shift != linear.shift:
            linear.follow(shift)

    def _amend(self, u: Any, update: Any) -> bool:
        assembly, nodes, shape = self.assembly, self.assembly.nodes, self._allowed.shape
        self.counts["linear_solves"] += 1
        self.counts["krylov_iterations"] += self._ksp.getIterationNumber()
        step = update.array.reshape(shape)
        if self._held_rows.size:
            step.ravel()[self._held_rows] = 0
        if self._totals and self._keeps_totals:
            self._totals.apply(step, self._residual.reshape(shape), self._shift)
        if assembly.spec.closed and (potential := assembly.unknowns.potential) is not None:
            after = u.array_r.reshape(shape)[:, potential] - step[:, potential]
            step[:, potential] += assembly.space.mean(after)
        np.divide(step, self._allowed, out=self.last_step)
        self._weigh(nodes.largest(abs(self.last_step).max(initial=0)))
        return True

    def _weigh(self, size: float) -> None:
        """Judge by the update, never by the residual, so that every solve takes a step."""
        self._iteration += 1
        if self._iteration > 1:
            self._contraction = max(0.3 * self._contraction, size / self._last_size)
        self._last_size, self._verdict = size, _Reason.ITERATING
        lag = abs(1 - self._shift / self.linear.shift) if self._shift else 0.0
        rate = min(max(self._contraction, self.linear.looseness, lag), 0.9)
        self._converged = size * rate / (1 - rate) < _ACCURACY
        if self._converged or self._iteration == 1:
            return
        if self._iteration >= self._most_iterations:
            self._verdict = _Reason.DIVERGED_MAX_IT
        elif self._contraction > 2 and self._age == 0 and self._iteration > 2:
            self._verdict = _Reason.DIVERGED_DTOL
        elif self._contraction > 0.3 or self._iteration > 3:
            if self._age == 0:  # the Jacobian is new, so the linear solves may be to blame
                self.linear.tighten(5)
            self.forget_jacobian()

    def _accept(self, u: np.ndarray) -> bool:
        """Give the verdict on a converged iterate. False if its residual may not be finite."""
        self._converged, self._verdict = False, _Reason.CONVERGED_SNORM_RELATIVE
        self.assembly.tally(u)
        nodes, concentrations = self.assembly.nodes, self._concentrations
        deepest = nodes.largest(-concentrations.min(initial=1))
        self._has_undershoot = deepest > float(self._undershoot.min())
        if self._has_undershoot:
            # An ion has run out only where something takes it, and fast enough to explain the lack.
            lack = -concentrations - self._undershoot
            taken = self.assembly.sinks(u) * self.assembly.spec.time.end > lack
            if nodes.total(int((shortage := np.where(taken, lack, 0)).max(initial=0) > 0)):
                self._verdict, self.shortage = _Reason.DIVERGED_FUNCTION_DOMAIN, shortage
        return deepest < 0

    def _judge(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration:
            if self._converged:
                self._accept(snes.getSolution().array_r)
            return self._verdict
        self.linear.tighten(0.9)
        self._age, self._iteration, self._verdict = self._age + 1, 0, _Reason.ITERATING
        return _Reason.ITERATING

    def succeeded(self, solver: Any) -> bool:
        """By this class's test too, whatever else PETSc was told to accept."""
        return solver.getConvergedReason() > 0 and self._verdict > 0

    def plain_snes(self, rate_of: Any, shift_of: Any, work: Any) -> Any:
        """A SNES outside the time stepper, given du/dt as a function of u, and its slope."""
        snes = PETSc.SNES().create(self.assembly.nodes.comm)
        snes.setFunction(lambda _, u, out: self.residual(u.array_r, rate_of(u.array_r), out), work)
        snes.setJacobian(
            lambda *_: self.jacobian(shift_of()), self.linear.operator, self.linear.matrix
        )
        return snes
