"""Make an inexact Newton update exact on the tissue's totals.

The sum of an ion's equations over the tissue is its conservation law. A loose Krylov solve, or a
Jacobian from another step size, meets that sum only roughly. A coarse correction with one
degree of freedom per ion meets it exactly. It solves the discrete equations and does not impose
conservation, so equations that leak still show in the diagnostics.
"""

import numpy as np

from edfem._kernels.assembly import Assembly
from edfem._kernels.jacobian import Linearisation


class TotalsCorrection:
    def __init__(self, assembly: Assembly) -> None:
        self._assembly, unknowns = assembly, assembly.unknowns
        pairs = [pair for pair in unknowns.concentrations if pair[0] in unknowns.outer]
        self._slots, self._states = [slot for slot, _ in pairs], [state for _, state in pairs]
        ions, compartments = len(assembly.spec.ions), len(assembly.spec.compartments)
        sums = np.zeros((len(assembly.state_names), len(pairs)))
        for column, state in enumerate(self._states):
            sums[state : ions * compartments : ions, column] = 1
        self._ledger = np.linalg.lstsq(unknowns.combination_matrix().T, sums)[0].T
        # The totals' rows of the Jacobian: (reaction or storage, ion, node, unknown).
        self._rows = np.empty((2, len(pairs), assembly.nodes.owned, len(unknowns)))

    def update(self, jacobian: Linearisation) -> None:
        nodes = self._assembly.nodes
        volume = self._assembly.space.volume[: nodes.owned, None]
        # Each ion is corrected in proportion to its extracellular concentration.
        self._shapes = self._assembly.state[: nodes.owned, self._states]
        for rows, part in zip(self._rows, (jacobian.reaction, jacobian.storage), strict=True):
            np.matmul(self._ledger, part[: nodes.owned], out=rows.transpose(1, 0, 2))
            rows *= volume
        columns = [self._rows[..., slot] @ self._shapes[:, i] for i, slot in enumerate(self._slots)]
        self._coarse = nodes.total(
            np.moveaxis(np.reshape(columns, (len(columns), 2, len(columns))), 0, 2)
        )

    def apply(self, step: np.ndarray, residual: np.ndarray, shift: float) -> None:
        """Both arrays are (owned node, unknown), and the step solves J step = residual roughly."""
        reaction, storage = np.tensordot(self._rows, step, 2)
        sums = self._ledger @ (np.ones(len(residual)) @ residual)
        missing = self._assembly.nodes.total(sums - reaction - shift * storage)
        coarse = self._coarse[0] + shift * self._coarse[1]
        if len(missing) and np.isfinite(coarse).all() and np.isfinite(missing).all():
            step[:, self._slots] += self._shapes * np.linalg.lstsq(coarse, missing)[0]
