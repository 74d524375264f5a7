"""The split method's implicit step of the tissue: one linear solve, in the moved unknowns alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from edfem._numerics.linear.choice import choose_solver
from edfem._numerics.linear.null_space import NullSpace
from edfem._numerics.linear.options import destroying, users_options
from edfem._numerics.linear.totals import TotalsCorrection
from edfem._numerics.system.interface import Linearisation, NodalTerms, Nodewise, Settings

_SMOOTHER_LIFE = 40  # solves
_LOOSENESS = 0.05  # of a Krylov solve; the next step corrects what it leaves
_DIRECT_UP_TO = 400  # unknowns in 2D and 3D; a direct solver here factorises at every step


class Correction:
    def __init__(self, nodewise: Nodewise, terms: NodalTerms, settings: Settings) -> None:
        assert nodewise.jacobian
        self._nodewise, system = nodewise, nodewise.jacobian.system
        self.linear = choose_solver(nodewise.jacobian, settings, _DIRECT_UP_TO)
        if self.linear.method == "mg":
            self.linear.looseness = _LOOSENESS
        self._null_space, self._settings = NullSpace(system), settings
        inexact = system.is_closed and not self.linear.exact
        self._totals = TotalsCorrection(terms, nodewise.groups.moved) if inexact else None
        self._right, self._step = system.vector(), system.vector()
        self._is_global = np.array([unknown.is_global for unknown in system.variables.unknowns])
        self.counts = dict.fromkeys(("jacobians", "linear_solves", "krylov_iterations"), 0)
        self._age, self._assembled_at = _SMOOTHER_LIFE, 0.0

    @contextmanager
    def prepared(self) -> Iterator[None]:
        with users_options(self._settings.petsc) as database:
            database.default(self.linear.options())
            self._ksp = self.linear.create_ksp(database.prefix)
            with destroying(self.linear):
                yield

    def solve(self, u: np.ndarray, excess: np.ndarray, shift: float) -> np.ndarray | None:
        """The change of the moved unknowns `u` that removes `excess`, or None on failure."""
        reach, part = self.linear.smoother_reach, self._nodewise.part
        is_near = shift / reach <= self._assembled_at <= shift * reach
        is_stale = self.linear.method != "mg" or self._age >= _SMOOTHER_LIFE or not is_near
        step = self._solved(part, excess, shift, is_stale)
        if step is not None and self._totals:
            self._totals.update(part)
            self._totals.apply(step, excess, shift)
        return self._centred(u, step)

    def solve_global(self, u: np.ndarray, excess: np.ndarray, is_first: bool) -> np.ndarray | None:
        """Like `solve`, but for the unknowns that transport alone determines, holding the rest."""
        part = self._nodewise.part
        part = replace(
            part, reaction=np.zeros_like(part.reaction), held=part.held | ~self._is_global
        )
        step = self._centred(u, self._solved(part, excess, 0.0, is_first))
        self._age = _SMOOTHER_LIFE
        return step

    def _solved(
        self, part: Linearisation, excess: np.ndarray, shift: float, is_stale: bool
    ) -> np.ndarray | None:
        self._nodewise.linearise()
        if is_stale:
            self.linear.assemble_once(part, shift)
            self._age, self._assembled_at = 0, shift
            self.counts["jacobians"] += 1
        elif shift != self.linear.shift:
            self.linear.follow(shift)
        self._null_space.balance(excess)
        held = part.held[: len(excess)]
        excess[held] = 0
        self._right.setArray(excess)
        self._ksp.solve(self._right, self._step)
        iterations = self._ksp.getIterationNumber()
        if self.linear.gave_up():  # `follow` gives a solver that has struggled more Krylov vectors
            self.linear.follow(shift)
            self._ksp.solve(self._right, self._step)
            iterations += self._ksp.getIterationNumber()
        self._age += 1 if iterations < 8 else _SMOOTHER_LIFE
        self.counts["linear_solves"] += 1
        self.counts["krylov_iterations"] += iterations
        if self._ksp.getConvergedReason() < 0:
            self._age = _SMOOTHER_LIFE
            return None
        return np.where(held, 0, self._step.array_r.reshape(excess.shape))

    def _centred(self, u: np.ndarray, step: np.ndarray | None) -> np.ndarray | None:
        if step is None:
            return None
        self._null_space.centre(u, step)
        return -step
