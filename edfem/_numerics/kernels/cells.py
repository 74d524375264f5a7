"""The loops of cells.c, for some of a rank's cells."""

import ctypes

import basix
import numpy as np

from edfem._numerics.kernels.library import Library, structure
from edfem._numerics.system.interface import Misses
from edfem._numerics.system.system import System


class CompiledCellLoops:
    """Implements `CellLoops` of system/interface.py."""

    def __init__(
        self, system: System, library: Library, nodes: ctypes.Structure, cells: np.ndarray
    ) -> None:
        space, self._library, self._all = system.space, library, nodes
        kind = basix.CellType.interval if cells.shape[1] == 2 else space.cell_type
        self._nodes, ends = system.nodes, np.array(basix.topology(kind)[1])
        self._cells = structure(
            "Cells",
            count=len(cells),
            corners=cells.shape[1],
            edges=len(ends),
            nodes=np.ascontiguousarray(cells),
            ends=ends,
            x=space.x / space.domain.unit,
        )

    def field_misses(self, state: np.ndarray) -> tuple[np.ndarray, Misses]:
        sums = np.zeros((len(state), 6 + 3 * state.shape[1]))
        self._library.bind("sum_slopes", self._cells, state, sums)()
        if self._nodes.comm.size > 1:
            sums = self._nodes.summed(sums)
        found = Misses(*np.zeros((2, *state.shape)))
        self._library.bind("field_misses", self._all, self._cells, state, sums, *found)()
        return sums[:, 6:].reshape(len(state), 3, state.shape[1]), found

    def spread(self, values: np.ndarray) -> np.ndarray:
        self._library.bind("spread", self._cells, values, out := values.copy())()
        return self._nodes.highest(out)

    def term_misses(self, state: np.ndarray, smooth: np.ndarray) -> tuple[np.ndarray, Misses]:
        source = self._library.source
        terms, *found = np.zeros((3, len(state), source.windowed))
        arrays = state, smooth, np.empty((len(state), source.levels)), terms, *found
        self._library.bind("term_misses", self._all, self._cells, *arrays)()
        return terms, Misses(*found)
