"""Take the conserved totals out of a small system, with LAPACK.

A total is a sum of equations that is zero at every state: an ion's amount, a buffer's at one node,
or the states of a channel. Each gives the Jacobian a zero eigenvalue, and leaves the steady state
open. They are found from the Jacobian itself, so that users' own laws need not declare them.
"""

import numpy as np

from edfem._numerics.stability.pencil import Pencil

_ROUNDING = 1e-12  # of the largest singular value
_SHIFT = 0.7312  # 1/s; any rate will do that is no eigenvalue


class Deflated:
    """`rows * residual + closing @ u` is zero at a steady state with the totals of the start.

    Its Jacobian is regular. With `storage`, it has the true eigenvalues and no others.
    """

    def __init__(self, pencil: Pencil, u: np.ndarray, rows: np.ndarray | None = None) -> None:
        """`u` is near a steady state. Systems that are to be mixed need the same `rows`."""
        self._pencil = pencil
        # At a fold, too, some equations sum to zero, but not at a state beside it.
        both = np.hstack([pencil.dense_jacobian(u), _beside(pencil, u)])
        storage = pencil.storage.toarray()
        sizes = abs(both).max(axis=1)
        own = 1 / np.where(sizes > 0, sizes, abs(storage).max(axis=1) + 1e-100)
        both *= own[:, None]
        both /= abs(both).max(axis=0) + 1e-300
        left, singular, _ = np.linalg.svd(both, full_matrices=False)
        self.rows = own if rows is None else rows
        totals = left[:, singular <= _ROUNDING * singular[0]] * (own / self.rows)[:, None]
        totals, storage = np.linalg.qr(totals)[0], self.rows[:, None] * storage
        amounts = totals.T @ storage
        # The polar factor does not depend on which basis of the totals LAPACK chose.
        left, _, right = np.linalg.svd(amounts, full_matrices=False)
        self.closing, self.storage = totals @ left @ right, storage - totals @ amounts
        self.modes = max(pencil.dynamic - totals.shape[1], 0)

    def residual(self, u: np.ndarray) -> np.ndarray:
        free = self._pencil.free
        return self.rows * self._pencil.equations.residual(u, 0.0)[free] + self.closing @ u[free]

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        return self.rows[:, None] * self._pencil.dense_jacobian(u) + self.closing


def _beside(pencil: Pencil, u: np.ndarray) -> np.ndarray:
    nudge = 0.01 * np.random.default_rng(0).uniform(-1, 1, len(u))
    nudge[pencil.equations.system.held.ravel()[: len(u)]] = 0
    while not np.isfinite(found := pencil.dense_jacobian(u + nudge)).all():
        nudge /= 10
        if pencil.equations.system.nodes.largest(abs(nudge).max(initial=0)) < 1e-12:
            return np.nan_to_num(found, posinf=0, neginf=0)
    return found


def rates(jacobian: np.ndarray, storage: np.ndarray, modes: int) -> np.ndarray:
    """All eigenvalues in 1/s, from right to left.

    Inverted, the slow ones are accurate beside far faster ones, and a constraint's is zero.
    """
    inverses = np.linalg.eigvals(np.linalg.solve(jacobian + _SHIFT * storage, storage))
    inverses = inverses[np.argsort(-abs(inverses))[:modes]]
    return from_the_right(_SHIFT - 1 / inverses[abs(inverses) > 1e-13])


def from_the_right(values: np.ndarray) -> np.ndarray:
    return np.sort_complex(values)[::-1]


def growing(values: np.ndarray) -> int:
    """How many of the eigenvalues make a disturbance grow, by more than rounding could."""
    return int((values.real > 1e-10 + 1e-9 * abs(values)).sum())
