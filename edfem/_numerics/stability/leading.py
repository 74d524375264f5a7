"""The eigenvalues that decide whether a steady state is stable."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edfem._numerics.stability.deflation import Deflated, from_the_right, rates
from edfem._numerics.stability.pencil import Pencil
from edfem._numerics.system.interface import Equations

_ALL_UP_TO = 700  # unknowns, for which LAPACK finds every eigenvalue
MOST_UNKNOWNS = (np.inf, np.inf, 50_000, 8_000)  # by dimension: what is factorised within seconds
_SLOW = 1e-4  # 1/s
_NEAR_EACH = 6  # eigenvalues near each shift


def leading_rates(equations: Equations, u: np.ndarray) -> np.ndarray | None:
    """In 1/s and from right to left, or None if they cannot be found."""
    pencil, comm = Pencil(equations), equations.system.nodes.comm
    if not pencil.dynamic:
        return np.empty(0, complex)
    if len(pencil.free) <= _ALL_UP_TO:
        deflated = Deflated(pencil, u)
        jacobian = deflated.jacobian(u)
        try:
            return comm.bcast(rates(jacobian, deflated.storage, deflated.modes))
        except np.linalg.LinAlgError:
            return None
    jacobian, storage = pencil.jacobian(u), pencil.storage
    found: list[complex] = []
    for shift in [_SLOW, *_suspects(equations)]:
        if not len(near := comm.bcast(_near(jacobian, storage, shift))):
            return None
        new = [rate for rate in near if not np.isclose(rate, found, 1e-4, 0).any()]
        found += [*new, *(rate.conjugate() for rate in new if rate.imag and shift.imag)]
    return from_the_right(np.array(found))


def _suspects(equations: Equations) -> list[complex]:
    """A fast mode grows only if it would at some node alone. This gives one of each size."""
    system = equations.system
    held = system.not_local()[: system.nodes.owned, :, None]
    part = equations.points.linearise(np.zeros_like(system.held))
    storage = np.where(held, 0, part.storage[: len(held), :, None] * np.eye(held.shape[1]))
    reaction = np.where(held, np.eye(held.shape[1]), part.reaction[: len(held)])
    inverses = np.linalg.eigvals(np.linalg.pinv(reaction + storage) @ storage).ravel()
    own = 1 - 1 / inverses[abs(inverses) > 1e-9].astype(complex)
    own = own[(own.real > _SLOW) & (own.imag >= 0)]
    suspects = from_the_right(np.concatenate(system.nodes.comm.allgather(own)))
    kinds = 2 * np.rint(np.log(abs(suspects))) + (suspects.imag > 0)
    return [1.01 * rate for rate in suspects[np.unique(kinds, return_index=True)[1]].tolist()]


def _near(jacobian: sparse.csr_array, storage: sparse.csr_array, shift: complex) -> np.ndarray:
    """By ARPACK, on rate / (shift - rate)^2, which is zero both for a total and a constraint."""
    matrix = (jacobian + (shift if shift.imag else shift.real) * storage).tocsc()
    try:
        solve = linalg.splu(matrix).solve
    except RuntimeError:  # it is singular
        return np.empty(0)
    operator = linalg.LinearOperator(
        matrix.shape, lambda x: solve(storage @ solve(jacobian @ x)), dtype=matrix.dtype
    )
    start = operator @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    try:
        values, vectors = linalg.eigs(operator, _NEAR_EACH, v0=start, ncv=40, maxiter=30, tol=1e-6)
    except linalg.ArpackNoConvergence as error:
        values, vectors = error.eigenvalues, error.eigenvectors
    except linalg.ArpackError:
        return np.empty(0)
    found = []
    for value, vector in zip(values, vectors.T, strict=True):
        stored = storage @ vector
        image = solve(stored.real.astype(matrix.dtype)) + 1j * solve(
            stored.imag.astype(matrix.dtype)
        )
        # Two rates give each value. The vector tells which, though rounding in the totals blurs it.
        rough = shift - np.vdot(vector, vector) / np.vdot(vector, image)
        both = np.roots([value, 1 - 2 * value * shift, value * shift**2])
        rate = both[abs(both - rough).argmin()]
        found.append(rate if abs(rate.imag) > 1e-5 * abs(rate) else complex(rate.real))
    return np.array(found)
