"""The Jacobian, transport + mass * (reaction + shift * storage), as a blocked PETSc matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from edfem._kernels.library import Kernels
from edfem._mesh.operators import Graph

_CHUNK = 50_000  # values set at a time: few enough to stay in cache
_ADD = PETSc.InsertMode.ADD


def create_matrix(graph: Graph, width: int, blocked: bool = True) -> Any:
    nodes = graph.nodes
    pattern = graph.laplacian(np.ones(len(graph.ends)))
    starts, columns, _ = pattern.getValuesCSR()
    pattern.destroy()
    own = np.cumsum([0, *((columns >= nodes.start) & (columns < nodes.start + nodes.owned))])
    inner = np.diff(own[starts]).astype(PETSc.IntType)
    size = (nodes.owned * width, None)
    counts: Any = (inner, np.diff(starts) - inner) if nodes.owned else 0
    if nodes.owned and not blocked:
        counts = tuple(width * count.repeat(width) for count in counts)
    create = PETSc.Mat().createBAIJ if blocked else PETSc.Mat().createAIJ
    matrix = create((size, size), width, nnz=counts, comm=nodes.comm)
    # Preallocation sets this only where there are rows, and ranks that differ on it deadlock.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    mapping = PETSc.LGMap().create(nodes.global_indices, width, nodes.comm)
    matrix.setLGMap(mapping, mapping)
    return matrix


@dataclass
class Linearisation:
    kernels: Kernels
    graph: Graph
    state: np.ndarray
    factors: np.ndarray
    reaction: np.ndarray  # (node, equation, unknown)
    storage: np.ndarray
    held: np.ndarray  # (node, equation): these keep only their diagonal
    with_gradients: bool = True

    def fill(self, matrix: Any, shift: float) -> None:
        matrix.zeroEntries()
        graph, size = self.graph, 4 * self.held.shape[1] ** 2
        chunk = max(_CHUNK // size, 1)
        blocks = np.empty((chunk, size))
        for first in range(0, len(graph.ends), chunk):
            ends, weights = graph.ends[first : first + chunk], graph.weights[first : first + chunk]
            self.kernels.bind(
                "edge_blocks",
                *(len(ends), ends, weights, self.state, self.factors, self.held),
                *(self.with_gradients, blocks),
            )()
            matrix.setValuesBlockedLocalRCV(ends, ends, blocks[: len(ends)], _ADD)
        self._add_points(matrix, shift, with_reaction=True)

    def fill_storage(self, matrix: Any) -> None:
        """The derivative with respect to the shift."""
        matrix.zeroEntries()
        self._add_points(matrix, 1.0, with_reaction=False)

    def _add_points(self, matrix: Any, shift: float, with_reaction: bool) -> None:
        graph, width = self.graph, self.held.shape[1]
        chunk, any_held = max(_CHUNK // width**2, 1), self.held.any()
        for first in range(0, len(graph.mass), chunk):
            rows, columns = graph.mass_ends[first : first + chunk].T
            mass = graph.mass[first : first + chunk]
            blocks = self.storage[columns] * shift
            if with_reaction:
                blocks += self.reaction[columns]
            blocks *= mass[:, None, None]
            if any_held:
                entry, slot = np.nonzero(self.held[rows])
                blocks[entry, slot] = 0
                blocks[entry, slot, slot] = with_reaction * (mass * (rows == columns))[entry]
            matrix.setValuesBlockedLocalRCV(
                rows[:, None], columns[:, None], blocks.reshape(len(mass), -1), _ADD
            )
        matrix.assemble()
