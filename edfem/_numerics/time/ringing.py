"""The longest step with which BDF does not feed an oscillation that should die away.

In a step of a radians, BDF of order 4 adds a^6 / 3 to the amplitude. That is within its allowed
error, but it adds up, and a weakly damped oscillation would ring for ever or grow.
"""

import numpy as np

from edfem._numerics.system.interface import NodalTerms

LOOK_EVERY = 8  # steps
_GAINED = 0.02  # of the damping or the growth: what the steps may add
_RESOLVED = 1.5  # radians: a longer step shows that the oscillation is not there, and damps it


def step_for_ringing(
    terms: NodalTerms, activity: np.ndarray, step: float, end: float, may_grow: bool
) -> float:
    """By the node whose `activity` is largest. That is by owned node and unknown.

    Unless the state `may_grow`, a mode that would grow at one node is held by its neighbours.
    """
    system, longest = terms.system, np.inf
    part = terms.linearise(system.held)
    if len(activity):
        node = activity.max(axis=1).argmax()
        free = ~(system.not_local() | system.variables.algebraic)[node]
        matrix = -part.reaction[node][np.ix_(free, free)] / part.storage[node, free, None]
        rates = np.linalg.eigvals(np.nan_to_num(matrix))
        rates = rates[(rates.imag > abs(rates.real)) & (rates.imag * step < _RESOLVED)]
        rates = rates[(rates.real < 1 / end) | may_grow]
        # Where there is no damping at all, what counts is the gain over the whole run.
        damping = np.maximum(abs(rates.real), 1 / end) / rates.imag
        longest = ((3 * _GAINED * damping) ** (1 / 5) / rates.imag).min(initial=np.inf)
    return -system.nodes.largest(-longest)
