"""The Jacobian as an operator with no matrix."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from edfem._kernels.assembly import Assembly
from edfem._kernels.jacobian import Linearisation
from edfem._mesh.ghosts import Ghosted


class Product:
    """Leaves the assembled matrix free to be factorised in place, which halves their memory."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, sizes = assembly, (assembly.u.owned.size, None)
        self.shift = np.zeros(1)
        self._y = Ghosted(assembly.nodes, len(assembly.unknowns))
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self, assembly.nodes.comm)
        self.matrix.setBlockSize(len(assembly.unknowns))
        self.matrix.setUp()

    def take(self, part: Linearisation, diagonal: np.ndarray) -> None:
        """`diagonal` is the assembled matrix's, which held equations keep."""
        graph, assembly = part.graph, self._assembly
        self._held = np.flatnonzero(part.held[: graph.nodes.owned])
        self._diagonal = diagonal[self._held]
        self._product = part.kernels.bind(
            "product",
            *(graph.nodes.local, part.state, part.factors, part.reaction, part.storage),
            *(self.shift, len(graph.mass), graph.mass_ends, graph.mass),
            *(len(graph.ends), graph.ends, graph.weights, assembly.rate.array),
            *(*assembly.work, self._y.array),
        )

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._assembly.rate.set(x.array_r)
        self._product()
        self._y.add_to_owners()
        self._y.owned[self._held] = self._diagonal * x.array_r[self._held]
        y.setArray(self._y.owned)
