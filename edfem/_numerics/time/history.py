"""Quantities outside the solution, differentiated and integrated just as PETSc's BDF would.

BDF replaces du/dt by the slope of the polynomial through the last few values of u. After a restart
it first takes half a step by backward Euler, and keeps that point as its oldest (TSBDF_Restart in
PETSc's bdf.c).
"""

import operator

import numpy as np

type Amount = np.ndarray | float


class History:
    """The past values of several amounts, each counted from its value at the last step's end."""

    def __init__(self, order: int, count: int) -> None:
        self._order, self._count = order, count
        self.restart(0.0)

    def restart(self, clock: float) -> None:
        self._clocks: list[float] = [clock]
        self._past: list[list[Amount]] = [[0.0] * self._count]

    @property
    def clock(self) -> float:
        return self._clocks[0]

    def slope(self, clock: float) -> tuple[float, list[Amount]]:
        """Each amount's slope at `clock` is shift * (its gain since the last step) + offset."""
        clocks = self._clocks[: self._order]
        offsets: list[Amount] = [0.0] * self._count
        for own, values in zip(clocks[1:], self._past[1:], strict=False):
            weight = 1 / (own - clock)
            for other in clocks:
                if other != own:
                    weight *= (clock - other) / (own - other)
            offsets = [sum_ + weight * value for sum_, value in zip(offsets, values, strict=True)]
        return sum(1 / (clock - other) for other in clocks), offsets

    def add_half_step(self, clock: float, gains: list[Amount]) -> None:
        self._clocks.append(clock)
        self._past.append(gains)

    def add_step(self, clock: float, gains: list[Amount]) -> None:
        kept = self._past[: self._order - 1]
        earlier = [list(map(operator.sub, values, gains)) for values in kept]
        self._clocks = [clock, *self._clocks[: len(kept)]]
        self._past = [[0.0] * self._count, *earlier]
