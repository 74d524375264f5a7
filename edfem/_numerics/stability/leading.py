"""The eigenvalues that decide whether a steady state is stable."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edfem._numerics.stability.deflation import Deflated, Pencil, from_the_right, rates
from edfem._numerics.system.interface import Equations

_ALL_UP_TO = 700  # unknowns, for which LAPACK finds every eigenvalue
_MOST_UNKNOWNS = (np.inf, np.inf, 50_000, 8_000)  # by dimension: what is factorised within seconds
_SLOW = 1e-4  # 1/s
_CLEAR = 1e-11  # of the stiffest rate
_RUNG = 50  # the ratio of two shifts. Between them, a mode that merely decays shrinks to 0.6
_NEARLY_ONE = 0.7
_NEAR_EACH = 6  # eigenvalues near each shift


def leading_rates(equations: Equations, u: np.ndarray) -> np.ndarray | None:
    """In 1/s and from right to left, or None if they cannot be found in good time."""
    system, comm = equations.system, equations.system.nodes.comm
    if system.nodes.total(len(u)) > _MOST_UNKNOWNS[system.space.cell_dimension]:
        return None
    pencil = Pencil(equations)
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
    suspects = comm.bcast(_least_damped(jacobian, storage, *_bounds(equations, jacobian, storage)))
    if suspects is None:
        return None
    found: list[complex] = []
    for shift in [_SLOW, *suspects]:
        if not len(near := comm.bcast(_near(jacobian, storage, shift))):
            return None
        new = [rate for rate in near if not np.isclose(rate, found, 1e-4, 0).any()]
        found += [*new, *(rate.conjugate() for rate in new if rate.imag and shift.imag)]
    return from_the_right(np.array(found))


def _bounds(
    equations: Equations, jacobian: sparse.csr_array, storage: sparse.csr_array
) -> tuple[float, float]:
    """The slowest rate that rounding leaves clear, and the fastest at which a mode might grow.

    Transport only spreads, so no mode grows faster than the nodes' own terms can act.
    """
    system = equations.system
    held = system.not_local()[: system.nodes.owned, :, None]
    part = equations.terms.linearise(np.zeros_like(system.held))
    stored = np.where(held, 0, part.storage[: len(held), :, None] * np.eye(held.shape[1]))
    reaction = np.where(held, np.eye(held.shape[1]), part.reaction[: len(held)])
    inverses = np.linalg.eigvals(np.linalg.pinv(reaction + stored) @ stored).ravel()
    own = abs(1 - 1 / inverses[abs(inverses) > 1e-13]).max(initial=_SLOW)
    fastest, masses = system.nodes.largest(float(own)), abs(storage.diagonal())
    stiffest = (abs(jacobian.diagonal())[masses > 0] / masses[masses > 0]).max(initial=fastest)
    return min(_CLEAR * stiffest, _SLOW), fastest


def _least_damped(
    jacobian: sparse.csr_array, storage: sparse.csr_array, slowest: float, fastest: float
) -> list[complex] | None:
    """Shifts near the modes that grow, or else decay least for their speed. None if not known.

    A Cayley transform, (s + rate) / (s - rate), is above one in size just for the rates that grow.
    A product of them over a ladder of shifts s also shrinks all that merely decays, so ARPACK
    finds the rest as its largest eigenvalues, however many slower modes there are.
    """
    count = 1 + int(np.ceil(np.log(10 * fastest / slowest) / np.log(_RUNG)))
    shifts = np.geomspace(slowest, 10 * fastest, count)
    try:
        solves = [linalg.splu((jacobian + shift * storage).tocsc()).solve for shift in shifts]
    except RuntimeError:  # it is singular
        return None

    def filtered(x: np.ndarray) -> np.ndarray:
        x = solves[0](jacobian @ x)  # this takes out the totals, whose rate is zero
        for shift, solve in zip(shifts[1:-1], solves[1:-1], strict=True):
            x = 2 * shift * solve(storage @ x) - x
        return shifts[-1] * solves[-1](storage @ x)  # and this the stiff modes and constraints

    operator = linalg.LinearOperator(jacobian.shape, filtered, dtype=float)
    start = filtered(np.random.default_rng(0).standard_normal(jacobian.shape[0]))
    is_sure = True
    try:
        values, vectors = linalg.eigs(operator, 4, v0=start, ncv=40, maxiter=10, tol=1e-2)
    except linalg.ArpackNoConvergence as error:
        values, vectors, is_sure = error.eigenvalues, error.eigenvectors, False
    except linalg.ArpackError:
        return None
    rates = []
    for vector in vectors.T[abs(values) > _NEARLY_ONE]:
        image = solves[-1](storage @ vector.real) + 1j * solves[-1](storage @ vector.imag)
        change = solves[-1](jacobian @ vector.real) + 1j * solves[-1](jacobian @ vector.imag)
        rates.append(complex(-np.vdot(image, change) / np.vdot(image, image)))
    if not is_sure and not any(rate.real > 0 for rate in rates):
        return None
    upper = {
        complex(rate.real, abs(rate.imag) * (abs(rate.imag) > 1e-3 * abs(rate))) for rate in rates
    }
    return [1.01 * rate for rate in upper]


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
