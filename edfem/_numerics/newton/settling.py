"""States that must be solved for: steady fields, and potentials that store nothing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edfem._numerics.newton.iteration import Newton
from edfem._numerics.system.interface import Equations, NodalTerms, Settings

_LENT = 1e-9  # a tiny storage to lend to potentials, such as a capacitance in F/m^2
_ATTEMPTS = 600


class Relaxation:
    """Pseudo-transient continuation: implicit steps that grow until they are Newton's method.

    It finds the state that the equations would themselves settle in, from much further away than
    Newton's method can. `last` is the latest accepted state.
    """

    def __init__(self, newton: Newton) -> None:
        self._newton, self._u, self._step = newton, newton.system.vector(), np.inf
        self.last, self.steps = np.zeros(self._u.local_size), 0
        self.snes = newton.plain_snes(
            lambda u: (u - self.last) / self._step, lambda: 1 / self._step
        )

    def attempt(self, step: float, stride: np.ndarray | float = np.inf) -> bool:
        """Try a step. Returns False if it fails, or moves an unknown further than its `stride`."""
        newton, self._step = self._newton, step
        self.steps += 1
        self._u.setArray(self.last)
        newton.convergence.forget_jacobian()
        self.snes.solve(None, self._u)
        change = abs(self._u.array_r - self.last)
        largest = newton.system.nodes.largest
        self._strides = largest((change / stride).max(initial=0))
        if not newton.succeeded(self.snes) or self._strides > 1:
            return False
        self.last = self._u.array_r.copy()
        self._is_still = largest((change / newton.accuracy.allowed.array_r).max(initial=0)) < 1
        return True

    def settle(self, step: float, longest: float, stride: np.ndarray | float = np.inf) -> bool:
        """Take growing steps until one of length `longest` changes nothing. False on failure."""
        shortest = 1e-8 * step
        for _ in range(_ATTEMPTS):
            if self.attempt(step, stride):
                self._newton.accuracy.rescale(by_change=False)
                if step >= longest and self._is_still:
                    return True
                step = min(step * 0.7 / max(self._strides, 0.14), longest)
            elif (step := step / 5) < shortest:
                break
        return False


def settled_fields(
    terms: NodalTerms, equations: Callable[[], Equations], settings: Settings
) -> dict[str, np.ndarray]:
    """The joint steady state of the fields that start at steady state. NaN where none is found."""
    system, owned = terms.system, terms.system.nodes.owned
    fields = [field for field in system.fields if field.settles]
    slots = [system.variables.plain[field.name] for field in fields]
    columns = [system.columns[field.name] for field in fields]
    if not fields:
        return {}

    def each_alone(u: np.ndarray | float) -> np.ndarray:
        terms.move_to(u)
        seen = terms.look()
        return np.column_stack([seen.get(f"steady {f.name}", seen[f.name]) for f in fields])

    steady, u = each_alone(0.0), np.zeros(terms.u.shape)
    scales = np.array([field.scale for field in fields])
    u[:, slots] = (steady - system.start[:, columns]) / scales
    again = each_alone(u[:owned].ravel())
    seen = terms.look()
    are_gates = np.array([f"steady {field.name}" in seen for field in fields])
    is_done = are_gates.all() and np.allclose(again / scales, steady / scales, 0, 1e-13)
    if system.nodes.total(int(not is_done)):
        tight, held = replace(settings, tolerance=1e-10), np.ones(u.shape, bool)
        if system.space.degree == 1 and system.space.cell_dimension > 1:  # each node is on its own
            tight = replace(tight, linear=None, petsc={"pc_type": "pbjacobi"})
        newton = Newton(equations(), tight)
        held[:, slots] = False
        newton.hold(held, keeps_totals=False)
        relaxation = Relaxation(newton)
        with newton.driving(relaxation.snes, {}):
            stride = np.full(u[:owned].shape, np.inf)
            stride[:, slots] = np.where(are_gates, 0.2, np.inf)
            found = relaxation.settle(1e-6, 1e6, stride.ravel())
        terms.move_to(relaxation.last)
        steady = terms.state[:, columns]
        if not found:
            steady[~(abs(each_alone(relaxation.last) - steady) < 1e-6 * scales) | ~are_gates] = (
                np.nan
            )
        else:
            # Where the equations leave a value open the start decides it, unless that is all zeros.
            is_open = _is_open(terms, slots) & ~are_gates
            steady[is_open & ~(is_open * system.start[:, columns]).any(axis=1, keepdims=True)] = (
                np.nan
            )
    return {field.name: values for field, values in zip(fields, steady.T, strict=True)}


def _is_open(terms: NodalTerms, slots: list[int]) -> np.ndarray:
    """A mask of the unknowns that the steady equations leave open, like a Markov scheme's sum."""
    block = terms.linearise(terms.system.held).reaction[:, slots][:, :, slots]
    block /= np.maximum(abs(block).max(axis=2, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(np.nan_to_num(block))
    return (sizes[:, -1:] < 1e-13) & (abs(directions[:, -1]) > 1e-6)


def settle_potentials(
    newton: Newton, settler: Relaxation, u: np.ndarray, time: float
) -> np.ndarray:
    """Return u with the unknowns that store nothing solved for. They follow a switch at once."""
    system, variables = newton.system, newton.system.variables
    if not system.nodes.total(int(variables.algebraic.any())):
        return u
    newton.hold(~variables.algebraic | system.held, keeps_totals=False)
    settler.last = u.copy()
    stride = np.tile([unknown.stride for unknown in variables.unknowns], system.nodes.owned)
    if not (found := settler.attempt(np.inf, stride)):
        # There can be several stable values. A tiny storage finds the one that the run would reach.
        variables.lend(_LENT)
        found = settler.settle(1e-4 * _LENT, 1e6 * _LENT, stride)
        variables.lend(0.0)
        found = found and settler.attempt(np.inf, stride)
    newton.hold(system.held)
    if not found:
        raise newton.stall(settler.last, time)
    return settler.last
