"""What growth.c keeps between steps, and the eigenvalues that it asks for."""

import ctypes
from functools import partial

import numpy as np

from edfem._kernels.library import structure
from edfem._system.interface import Limits

_PER_STEP = 0.3  # radians of an oscillation; a step of this size damps it by under 0.1 %
_NOTED = 5  # the numbers in a Note before its unknowns


class Notes:
    """`rows` has a Note for each node, and `growth` and `limits` are the structures for C."""

    def __init__(self, nodes: int, limits: Limits, tolerance: float, end: float) -> None:
        width = len(limits.columns)
        self.rows, matrix = np.zeros((nodes, _NOTED + width)), np.zeros(max(width**2, 2))
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(partial(_examine, matrix, 1 / end))
        self.limits = structure("Limits", **limits._asdict())
        self.growth = structure(
            "Growth",
            tolerance=tolerance,
            slowest=1 / end,
            follows_time=0,
            notes=self.rows,
            matrix=matrix,
            examine=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )

    def forget(self) -> None:
        self.rows[:] = 0


def _examine(matrix: np.ndarray, slowest: float, size: int) -> None:
    """Replace a matrix by the first two numbers of a Note."""
    try:
        roots = np.linalg.eigvals(matrix[: size**2].reshape(size, size)).tolist()
    except np.linalg.LinAlgError:  # C cannot take an error, and the next look will try again
        roots = []
    growing = [root for root in roots if root.real > slowest]
    matrix[0] = max((root.real for root in growing), default=0)
    matrix[1] = 1 / max((max(r.real, abs(r.imag) / _PER_STEP) for r in growing), default=slowest)
