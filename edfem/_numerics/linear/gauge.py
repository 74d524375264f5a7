"""Unknowns that are free by a constant, such as the potential of sealed tissue."""

import numpy as np

from edfem._numerics.system.system import System


class Gauge:
    """Its arrays are (owned node, unknown)."""

    def __init__(self, system: System) -> None:
        self._space, unknowns = system.space, system.variables.unknowns
        self._slots = [slot for slot, unknown in enumerate(unknowns) if unknown.is_free]

    def balance(self, residual: np.ndarray) -> None:
        """Such an unknown's equations must sum to zero. Spread out what quadrature has left."""
        space = self._space
        for slot in self._slots:
            excess = space.nodes.total(residual[:, slot].sum()) / space.whole_volume
            residual[:, slot] -= excess * space.volume[: len(residual)]

    def centre(self, u: np.ndarray, step: np.ndarray) -> None:
        """Amend a step so that u - step has zero mean."""
        for slot in self._slots:
            step[:, slot] += self._space.mean(u[:, slot] - step[:, slot])
