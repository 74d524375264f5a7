"""What growth.c keeps between steps, and the eigenvalues that it asks for."""

import ctypes
from functools import partial

import numpy as np

from edfem._numerics.kernels.library import structure
from edfem._numerics.system.interface import Allowances

_WIDEST = 0.3  # radians of an oscillation in one step
_DAMPING = 1 / 48  # a step of a radians takes this times a^4 of the amplitude, in Rodas3
_LOST = 0.05  # the share of the growth that the steps may damp away
_NOTED = 7  # the numbers in a Note before its unknowns


class Notes:
    """`rows` has a Note for each node, and `growth` and `limits` are the structures for C."""

    def __init__(self, nodes: int, limits: Allowances, tolerance: float, end: float) -> None:
        width = len(limits.columns)
        self.rows, matrix = np.zeros((nodes, _NOTED + width)), np.zeros(max(width**2, 3))
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(partial(_examine, matrix, 1 / end))
        self.limits = structure("Allowances", **limits._asdict())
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
    """Replace a matrix by the first three numbers of a Note."""
    try:
        roots = np.linalg.eigvals(matrix[: size**2].reshape(size, size)).tolist()
    except np.linalg.LinAlgError:  # C cannot take an error, and the next look will try again
        roots = []
    growing = [root for root in roots if root.real > slowest]
    fastest = max(growing, key=lambda root: root.real, default=0j)
    matrix[0] = fastest.real
    matrix[1] = min(map(_resolving_step, growing), default=1 / slowest)
    matrix[2] = 2 * np.pi / abs(fastest.imag) if abs(fastest.imag) > fastest.real else 0.0


def _resolving_step(root: complex) -> float:
    """The weaker an oscillation's growth, the more steps each period needs."""
    if not (frequency := abs(root.imag)):
        return 1 / root.real
    angle = min(_WIDEST, (_LOST * root.real / (_DAMPING * frequency)) ** (1 / 3))
    return min(1 / root.real, angle / frequency)
