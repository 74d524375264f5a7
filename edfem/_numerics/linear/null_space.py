"""Unknowns that are free by a constant, such as the potential of sealed tissue."""

import numpy as np

from edfem._numerics.system.system import System


class NullSpace:
    """Fixes the constant of each free unknown. Its methods take (owned node, unknown) arrays."""

    def __init__(self, system: System) -> None:
        self._space, unknowns = system.space, system.variables.unknowns
        self._slots = [slot for slot, unknown in enumerate(unknowns) if unknown.is_free]

    def __len__(self) -> int:
        return len(self._slots)

    def balance(self, residual: np.ndarray) -> None:
        """Make each free unknown's equations sum to zero, by spreading the excess by volume."""
        space = self._space
        for slot in self._slots:
            excess = space.nodes.total(residual[:, slot].sum()) / space.whole_volume
            residual[:, slot] -= excess * space.volume[: len(residual)]

    def centre(self, u: np.ndarray, step: np.ndarray) -> None:
        """Amend a step so that each free unknown has zero mean in u - step."""
        for slot in self._slots:
            step[:, slot] += self._space.mean(u[:, slot] - step[:, slot])
