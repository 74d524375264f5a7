"""The residual and the Jacobian of the discrete equations, computed by the compiled loops."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from edfem._numerics.kernels.library import Library, graph_structure, part_structure, structure
from edfem._numerics.kernels.nodal import CompiledNodalTerms
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import Linearisation, NodalTerms
from edfem._numerics.system.matrices import CHUNK, add_nodal_terms, create_matrix
from edfem._numerics.system.system import System


class FastJacobian:
    """Implements `Jacobian` of system/interface.py with the compiled loops."""

    takes_any_graph = True

    def __init__(self, system: System, library: Library, spare: np.ndarray) -> None:
        self.system, self._library, self._width = system, library, len(system.variables)
        self._given, self._equations = (Ghosted(system.nodes, self._width) for _ in range(2))
        self._shift = np.zeros(1)
        self._work = structure(
            "Work",
            given=self._given.array,
            has_rate=0,
            shift=self._shift,
            quantities=np.empty((system.nodes.local, self._library.source.quantities)),
            terms=np.empty((system.nodes.local, max(self._width, len(system.fields)))),
            balances=spare,
            equations=self._equations.array,
        )

    def create_matrix(self, blocked: bool) -> PETSc.Mat:
        return create_matrix(self.system.graph, self._width, blocked)

    def fill(self, matrix: PETSc.Mat, part: Linearisation, shift: float) -> None:
        matrix.zeroEntries()
        size = 4 * self._width**2
        chunk, nodal = max(CHUNK // size, 1), part_structure(part)
        blocks = np.empty((chunk, size))
        for first in range(0, len(part.graph.ends), chunk):
            edges = slice(first, first + chunk)
            self._library.bind("edge_blocks", graph_structure(part.graph, edges), nodal, blocks)()
            ends = part.graph.ends[edges]
            matrix.setValuesBlockedLocalRCV(ends, ends, blocks[: len(ends)], PETSc.InsertMode.ADD)
        add_nodal_terms(matrix, part, shift)

    def product(self, part: Linearisation) -> Callable[[np.ndarray, float], np.ndarray]:
        parts = graph_structure(part.graph), part_structure(part), self._work
        loop = self._library.bind("product", *parts)

        def multiply(x: np.ndarray, shift: float) -> np.ndarray:
            self._given.set(x)
            self._shift[0] = shift
            loop()
            self._equations.add_to_owners()
            return self._equations.owned

        return multiply


class FastAssembly(FastJacobian):
    """Implements `Equations` of system/interface.py with the compiled loops."""

    def __init__(self, terms: CompiledNodalTerms) -> None:
        super().__init__(terms.system, terms.library, terms.spare)
        self.terms: NodalTerms = terms
        system, (graph, stencils) = self.system, self.system.operators
        parts = (
            terms.nodes,
            graph_structure(graph),
            structure("Stencils", entries=len(stencils.nodes), **vars(stencils)),
            self._work,
        )
        self._residual, self._transport = (
            self._library.bind(name, *parts) for name in ("residual", "transport")
        )
        combination, self._inflows = system.variables.combination_matrix(), []
        for inflow in system.inflows:
            nodes, weights = (
                np.flatnonzero(inflow.areas),
                combination[:, system.columns[inflow.field]],
            )
            amounts = np.outer(inflow.density * inflow.areas[nodes], weights)
            self._inflows.append((inflow.control, nodes, amounts))

    def residual(self, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        self._work.has_rate = isinstance(rate, np.ndarray) or rate != 0
        if self._work.has_rate:
            self._given.set(rate)
        return self._assembled(self._residual, u)

    def transport(self, u: np.ndarray) -> np.ndarray:
        """The part of the residual that fluxes and inflows make."""
        return self._assembled(self._transport, u)

    def _assembled(self, loop: Callable[[], None], u: np.ndarray) -> np.ndarray:
        self.terms.move_to(u)
        loop()
        self._equations.add_to_owners()
        for control, nodes, amounts in self._inflows:
            self._equations.array[nodes] -= self.system.controls[control] * amounts
        return self._equations.owned
