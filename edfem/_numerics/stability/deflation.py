"""Take the conserved totals out of a small system, with LAPACK.

A total is a sum of equations that is zero at every state: an ion's amount, a buffer's at one node,
or the states of a channel. Each gives the Jacobian a zero eigenvalue, and leaves the steady state
open. They are found from the Jacobian itself, so that users' own laws need not declare them.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from edfem._numerics.system.interface import Equations
from edfem._numerics.system.matrices import add_nodal_terms

_ROUNDING = 1e-12  # of the largest singular value
_SHIFT = 0.7312  # 1/s; any rate will do that is no eigenvalue


class Pencil:
    """The matrices have only the `free` unknowns, and are whole on every rank.

    The others are held by a bath, say only that they do not change, or fix a potential's constant.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.terms, system = equations, equations.terms, equations.system
        nodes, variables = system.nodes, system.variables
        held = system.held | [unknown.is_invariant for unknown in variables.unknowns]
        held, self._comm = variables.pinned(held, nodes.global_indices), nodes.comm
        held, algebraic = (
            np.concatenate(self._comm.allgather(mask[: nodes.owned].ravel()))
            for mask in (held, variables.algebraic)
        )
        self.free, self.dynamic = (
            np.flatnonzero(~held).astype("i4"),
            int((~held & ~algebraic).sum()),
        )
        self._matrix, self._none = equations.create_matrix(False), np.zeros_like(system.held)

    def _whole(self) -> sparse.csr_array:
        starts, columns, values = self._matrix.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, self._matrix.size[1]))
        return sparse.vstack(self._comm.allgather(rows), "csr")[self.free][:, self.free]

    def _fill(self, u: np.ndarray) -> None:
        self.terms.move_to(u)
        self.equations.fill(self._matrix, self.terms.linearise(self._none), 0.0)

    def jacobian(self, u: np.ndarray) -> sparse.csr_array:
        self._fill(u)
        return self._whole()

    def dense_jacobian(self, u: np.ndarray) -> np.ndarray:
        self._fill(u)
        if self._comm.size > 1:
            return self._whole().toarray()
        values = np.empty((len(self.free),) * 2)  # petsc4py shapes its own in a deprecated way
        return self._matrix.getValues(self.free, self.free, values)

    @cached_property
    def storage(self) -> sparse.csr_array:
        self._matrix.zeroEntries()
        add_nodal_terms(self._matrix, self.terms.linearise(self._none), 1.0, with_reaction=False)
        return self._whole()


class Deflated:
    """`rows * residual + closing @ u` is zero at a steady state with the totals of the start.

    Its Jacobian is regular. With `storage`, it has the true eigenvalues and no others.
    """

    def __init__(self, pencil: Pencil, u: np.ndarray, rows: np.ndarray | None = None) -> None:
        """`u` is near a steady state. Systems that are compared need the same `rows`."""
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
