"""What growth.c keeps between steps, and the eigenvalues that it asks for."""

import ctypes
from functools import partial

import numpy as np

from edfem._numerics.kernels.library import structure
from edfem._numerics.system.interface import Allowances, NodalTerms

_WIDEST = 0.3  # the most radians of an oscillation that one step may span
_DAMPING = 1 / 48  # in Rodas3, a step of a radians loses this times a^4 of the amplitude
_LOST = 0.05  # the share of the growth that the steps may damp away
_NOTED = 7  # how many numbers a Note of growth.c has before its unknowns


class Notes:
    """What growth.c keeps: `rows` has each node's Note; `growth` and `limits` are C structures."""

    def __init__(
        self, terms: NodalTerms, tracked: int, limits: Allowances, tolerance: float, end: float
    ) -> None:
        nodes, width = terms.system.nodes.owned, len(limits.columns)
        self._tracks = np.zeros((nodes, tracked))
        self.rows, matrix = np.zeros((nodes, _NOTED + width)), np.zeros(max(width**2, 3))
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(partial(_examine, matrix, 1 / end))
        self.limits = structure("Allowances", **limits._asdict())
        self.growth = structure(
            "Growth",
            tolerance=tolerance,
            slowest=1 / end,
            follows_time=0,
            notes=self.rows,
            tracks=self._tracks,
            alarms=terms.alarms,
            matrix=matrix,
            examine=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )

    def dismiss(self) -> None:
        self.rows[:, :4] = 0  # a Note's rate, longest, period and doubted

    def forget(self) -> None:
        self.rows[:], self._tracks[:] = 0, 0


def _examine(matrix: np.ndarray, slowest: float, size: int) -> None:
    """Overwrite a matrix with a Note's `rate`, `longest` and `period`, from its eigenvalues."""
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
    """The longest step that resolves a growing mode. Weaker growth needs more steps per period."""
    if not (frequency := abs(root.imag)):
        return 1 / root.real
    angle = min(_WIDEST, (_LOST * root.real / (_DAMPING * frequency)) ** (1 / 3))
    return min(1 / root.real, angle / frequency)
