"""Pseudo-transient continuation: implicit steps that grow until they are Newton's method.

It finds the stationary state that the equations would themselves settle in, and from much further
away than Newton's method can.
"""

import numpy as np

from edfem._numerics.newton.iteration import Newton

_ATTEMPTS = 600


class Relaxation:
    """Relaxes the unknowns that `newton` does not hold. `last` is the latest accepted state."""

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
