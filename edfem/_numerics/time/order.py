"""What keeps BDF stable for oscillations: a lower order, or a shorter step.

Above order 2, BDF is unstable for a fast oscillation that is only weakly damped, as a neuron has
near a Hopf point. The steps then stay within that period, though the state hardly moves.
"""

import ctypes
from functools import cache

import numpy as np
from petsc4py import PETSc

from edfem._numerics.mesh.ghosts import Nodes
from edfem._numerics.system.interface import NodalTerms

_STABLE = 2  # the highest order that is stable for every damped mode
_STEPS, _LOOK_EVERY = 60, 4  # steps that show a pace, and those between two looks at the state
_STILL = 3  # allowed errors in a step
_GAINED = 0.02  # of the damping or the growth: what the steps may add
_RESOLVED = 1.5  # radians: a longer step shows that the oscillation is not there, and damps it


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def set_order(ts: PETSc.TS, order: int) -> None:
    """petsc4py has no call for this, and an option would set up the whole solver again."""
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    if code := _library().TSBDFSetOrder(ctypes.c_void_p(ts.handle), integer(order)):
        raise PETSc.Error(code)


class Standstill:
    """Where accuracy sets the steps, each one moves the state by many times its allowed error."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._patience = nodes, _STEPS
        self._steps, self._time, self._u = 0, 0.0, np.empty(0)
        self.pace = 0.0  # the mean step of the last standstill

    def forget(self) -> None:
        self._steps = 0

    def is_seen(self, time: float, u: np.ndarray, allowed: np.ndarray) -> bool:
        """See a step. Returns whether many in a row have each moved the state by less."""
        if self._steps % _LOOK_EVERY == 0:
            if self._steps:
                way = self._nodes.largest((abs(u - self._u) / allowed).max(initial=0))
                self._steps *= way < _STILL * _LOOK_EVERY
            self._u = u.copy()
        if not self._steps:
            self._time = time
        self._steps += 1
        if self._steps < self._patience:
            return False
        self.pace, self._steps = (time - self._time) / self._steps, 0
        return True

    def wait_longer(self) -> None:
        """After a remedy that did not help, so that trials take an ever smaller share of a run."""
        self._patience *= 2


class Order:
    def __init__(self, usual: int, nodes: Nodes) -> None:
        self.value, self._usual, self.standstill = usual, usual, Standstill(nodes)
        self._steps, self._time = 0, 0.0

    def reset(self) -> bool:
        """Go back to the usual order. Returns whether that is a change."""
        self.standstill.forget()
        before, self.value = self.value, self._usual
        return before != self.value

    def changes(self, time: float, u: np.ndarray, allowed: np.ndarray) -> bool:
        """See a step whose size nothing but its error has set."""
        if self.value > _STABLE:
            if self.standstill.is_seen(time, u, allowed):
                self.value, self._steps, self._time = _STABLE, 0, time
            return self.value == _STABLE
        self._steps += 1
        if self._steps < _STEPS:
            return False
        pace, self._steps, self._time = (time - self._time) / _STEPS, 0, time
        if pace > 2 * self.standstill.pace:
            return False
        self.standstill.wait_longer()
        return self.reset()


def step_for_ringing(
    terms: NodalTerms, activity: np.ndarray, step: float, end: float, may_grow: bool
) -> float:
    """The longest step that does not feed an oscillation, at the node with the most `activity`.

    In a step of a radians, BDF of order 4 adds a^6 / 3 to the amplitude, and that adds up.
    Unless the state `may_grow`, a mode that would grow at one node is held by its neighbours.
    """
    system, longest = terms.system, np.inf
    part = terms.linearise(system.held)
    if len(activity):
        node = activity.argmax() // activity.shape[1]
        (free,) = np.nonzero(~(system.not_local(node) | system.variables.algebraic[node]))
        matrix = -part.reaction[node, free[:, None], free] / part.storage[node, free, None]
        matrix[~np.isfinite(matrix)] = 0
        for rate in np.linalg.eigvals(matrix).tolist():
            rings = abs(rate.real) < rate.imag < _RESOLVED / step
            if rings and (may_grow or rate.real < 1 / end):
                # Where there is no damping at all, what counts is the gain over the whole run.
                damping = max(abs(rate.real), 1 / end) / rate.imag
                longest = min(longest, (3 * _GAINED * damping) ** (1 / 5) / rate.imag)
    return -system.nodes.largest(-longest)
