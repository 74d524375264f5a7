"""The residual and the Jacobian of the discrete equations, computed by the compiled loops."""

from collections.abc import Callable

import numpy as np

from edfem._numerics.kernels.jacobian import FastJacobian
from edfem._numerics.kernels.library import graph_structure, structure
from edfem._numerics.kernels.nodal import CompiledNodalTerms
from edfem._numerics.system.interface import NodalTerms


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
