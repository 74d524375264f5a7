"""Steady equations that are smooth in a parameter from 0 to 1, from a few that were built.

Building the equations for one value takes as long as hundreds of their residuals. So they are built
at Chebyshev's points of a panel, and interpolated. A panel is halved where that is not accurate.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

_NODES = 7
_POINTS = chebyshev.chebpts1(_NODES)  # which leave out the ends, where a key may switch a term off
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODES - 1))
_TO_SLOPES = chebyshev.chebder(_TO_SERIES)
_NARROWEST = 2.0**-30
_FIRST_PANELS = 4  # so that a bump in the parameter does not fall between the points
_ROUGH, _ROUNDING = 1e-4, 1e-8  # in a series' last terms: of a matrix's entry, and of its row


class Member(Protocol):
    """The equations at one value, as in deflation.py, in the free unknowns."""

    storage: np.ndarray
    modes: int

    def residual(self, u: np.ndarray) -> np.ndarray: ...

    def jacobian(self, u: np.ndarray) -> np.ndarray: ...


class Family[M: Member]:
    def __init__(self, build: Callable[[float], M]) -> None:
        def panel(low: float, high: float) -> list[M]:
            return [build(low + (high - low) * (point + 1) / 2) for point in _POINTS]

        self._edges, self._panel = (
            np.linspace(0, 1, _FIRST_PANELS + 1).tolist(),
            lru_cache(3)(panel),
        )

    def focus(self, p: float) -> bool:
        """Use the panel that holds p. Returns whether that is another one."""
        index = int(np.clip(np.searchsorted(self._edges, p), 1, len(self._edges) - 1))
        before, self._ends = getattr(self, "_ends", None), self._edges[index - 1 : index + 1]
        self.members = self._panel(*self._ends)
        return before != self._ends

    def halve(self) -> bool:
        """Halve the present panel, unless the equations are not smooth at all."""
        if self._ends[1] - self._ends[0] <= _NARROWEST:
            return False
        self._edges = sorted([*self._edges, sum(self._ends) / 2])
        return True

    def _polynomials(self, p: float) -> np.ndarray:
        low, high = self._ends
        return chebyshev.chebvander(2 * (p - low) / (high - low) - 1, _NODES - 1)[0]

    def mixed(self, values: Sequence[np.ndarray], p: float) -> np.ndarray:
        """From a value of each member to that at p."""
        return np.tensordot(self._polynomials(p) @ _TO_SERIES, values, 1)

    def linearised(
        self, u: np.ndarray, p: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The residual; its Jacobian, with a last column for p; its series' last two terms; and
        whether the matrices are rough. They can be so alone: a time constant moves no state."""
        residuals = np.array([member.residual(u) for member in self.members])
        slope = self._polynomials(p)[:-1] @ _TO_SLOPES @ residuals * 2 / np.ptp(self._ends)
        jacobians = [member.jacobian(u) for member in self.members]
        is_rough = _is_rough(jacobians) or _is_rough([member.storage for member in self.members])
        is_rough |= len({member.modes for member in self.members}) > 1
        jacobian, last = self.mixed(jacobians, p), _TO_SERIES[-2:] @ residuals
        return self.mixed(list(residuals), p), np.column_stack([jacobian, slope]), last.T, is_rough


def _is_rough(matrices: Sequence[np.ndarray]) -> bool:
    sizes = abs(np.array(matrices)).max(axis=0)
    rows = sizes.max(axis=1, keepdims=True)
    allowed = _ROUGH * sizes + _ROUNDING * rows + 1e-14 * rows.max()
    return bool((abs(np.tensordot(_TO_SERIES[-2:], matrices, 1)) > allowed).any())
