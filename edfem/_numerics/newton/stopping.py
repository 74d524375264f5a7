"""When Newton's iteration has converged, and when it needs a new Jacobian.

Convergence is judged by the size of the updates, never by the residual, so that every solve takes
at least one step.
"""

import math

import numpy as np
from petsc4py import PETSc

from edfem._numerics.linear.assembled import LinearSolver
from edfem._numerics.system.interface import Linearisation
from edfem._numerics.system.system import System

Reason = PETSc.SNES.ConvergedReason
_ACCURACY = 0.1  # the share of a time step's allowed error that Newton's iteration may leave
_JACOBIAN_LIFE = 25  # the most solves that one Jacobian is used for


class Convergence:
    def __init__(self, linear: LinearSolver) -> None:
        self._linear, self.most_iterations = linear, 0
        self.verdict, self.is_reached = Reason.ITERATING, False
        self._assembled_at, self._last_size, self.contraction = math.nan, math.nan, 0.5
        self._accuracy, self.iteration, self._drift = _ACCURACY, 0, 0.0
        self.forget_jacobian()

    def polish(self, wanted: bool) -> None:
        """Converge further on a last step, as no later one smooths a Krylov solve's error."""
        self._accuracy = _ACCURACY / (200 if wanted and self._linear.method != "lu" else 1)

    def forget_jacobian(self) -> None:
        self._age: float = _JACOBIAN_LIFE

    def needs_jacobian(self, shift: float) -> bool:
        reach = self._linear.reach
        return (
            self._age >= _JACOBIAN_LIFE or not shift / reach <= self._assembled_at <= shift * reach
        )

    def note_jacobian(self, shift: float) -> None:
        self._age, self._assembled_at, self.contraction, self._drift = 0, shift, 0.5, 0.0

    def note_drift(self, drift: float) -> None:
        """With no matrix, only the preconditioner has drifted, which matters far less."""
        is_free = self._linear.is_matrix_free
        self._drift = 0.0 if is_free else drift
        if not drift < (0.9 if is_free else 0.3):
            self.forget_jacobian()

    def begin(self) -> None:
        self._linear.tighten(0.9)
        self._age += self._linear.wear()
        self.iteration, self.verdict = 0, Reason.ITERATING

    def weigh(self, size: float, shift: float) -> None:
        """Judge an update, whose `size` is in units of the allowed error, and set the verdict."""
        self.iteration += 1
        if self.iteration > 1:
            self.contraction = max(0.3 * self.contraction, size / self._last_size)
        self._last_size, self.verdict = size, Reason.ITERATING
        lag = abs(1 - shift / self._linear.shift) if shift else 0.0
        rate = min(max(self.contraction, self._linear.looseness, lag, self._drift), 0.9)
        self.is_reached = size * rate / (1 - rate) < self._accuracy
        if self.is_reached or self.iteration == 1:
            return
        if self.iteration >= self.most_iterations:
            self.verdict = Reason.DIVERGED_MAX_IT
        elif self.contraction > 2 and self._age == 0 and self.iteration > 2:
            self.verdict = Reason.DIVERGED_DTOL
        elif self.contraction > 0.3 or self.iteration > 3:
            if self._age == 0:  # the Jacobian is new, so the linear solves may be to blame
                self._linear.tighten(5)
            self.forget_jacobian()


class Drift:
    """How far the nodes' own rates have moved since the Jacobian was assembled.

    With a Jacobian that is far too stiff, Newton's updates are tiny, and would pass as converged.
    """

    def __init__(self, system: System) -> None:
        self._nodes, self._is_local = system.nodes, ~system.not_local()

    def start_from(self, part: Linearisation) -> None:
        self._rates = part.reaction.diagonal(axis1=1, axis2=2).copy()
        self._sizes = np.where(self._is_local & ~part.held, abs(self._rates) + 1e-300, np.inf)
        self._storage = abs(part.storage)

    def of(self, part: Linearisation, shift: float) -> float:
        """The largest change of a diagonal entry, as a share of what it was."""
        changes = abs(part.reaction.diagonal(axis1=1, axis2=2) - self._rates)
        changes /= self._sizes + shift * self._storage
        return self._nodes.largest(np.maximum.reduce(changes, None, initial=0))
