"""Make an inexact Newton update exact on the conserved totals.

The sum of a total's laws over the mesh says that it is conserved. A loose Krylov solve, or a
Jacobian from another step size, meets that sum only roughly. A coarse correction with one
degree of freedom per total meets it exactly. It solves the discrete equations and does not impose
conservation, so equations that leak still show in the diagnostics.
"""

from collections.abc import Sequence

import numpy as np

from edfem._numerics.system.interface import Linearisation, NodalTerms


class TotalsCorrection:
    def __init__(self, terms: NodalTerms, slots: Sequence[int] | None = None) -> None:
        """`slots` lists the unknowns that are in the linear system. By default all are."""
        self._terms, system = terms, terms.system
        slots = range(len(system.variables)) if slots is None else slots
        plain, rows, names = system.variables.only(slots).plain, [], []
        for total, row in zip(system.totals, system.membership(), strict=True):
            if not (total.is_imposed or total.name in system.implied) and (
                own := [n for n in total.fields if n in plain]
            ):
                rows.append(row)
                names.append(own[0])
        for name in (name for name in system.balanced if name in plain):
            rows.append(np.equal(list(system.columns), name))
            names.append(name)
        self._slots, self._columns = [plain[n] for n in names], [system.columns[n] for n in names]
        self._scales = np.array([system.fields[column].scale for column in self._columns])
        sums = np.reshape(rows, (len(rows), len(system.fields))).T / self._scales
        self._weights = np.linalg.lstsq(system.variables.combination_matrix().T, sums)[0].T[
            :, slots
        ]
        # The totals' rows of the Jacobian: (reaction or storage, total, node, unknown).
        self._rows = np.empty((2, len(rows), system.nodes.owned, len(slots)))

    def update(self, jacobian: Linearisation) -> None:
        nodes = self._terms.system.nodes
        volume = self._terms.system.space.volume[: nodes.owned, None]
        # Each total is corrected in its first field, in proportion to that field's value.
        self._shapes = abs(self._terms.state[: nodes.owned, self._columns]) / self._scales + 1e-9
        reaction, storage = self._rows
        np.matmul(self._weights, jacobian.reaction[: nodes.owned], out=reaction.swapaxes(0, 1))
        np.multiply(self._weights[:, None], jacobian.storage[: nodes.owned], out=storage)
        self._rows *= volume
        columns = [self._rows[..., slot] @ self._shapes[:, i] for i, slot in enumerate(self._slots)]
        self._coarse = nodes.total(
            np.moveaxis(np.reshape(columns, (len(columns), 2, len(columns))), 0, 2)
        )

    def apply(self, step: np.ndarray, residual: np.ndarray, shift: float) -> None:
        """Correct in place a step that roughly solves J step = residual.

        Both arrays have shape (owned node, unknown).
        """
        reaction, storage = np.tensordot(self._rows, step, 2)
        sums = self._weights @ (np.ones(len(residual)) @ residual)
        missing = self._terms.system.nodes.total(sums - reaction - shift * storage)
        coarse = self._coarse[0] + shift * self._coarse[1]
        if len(missing) and np.isfinite(coarse).all() and np.isfinite(missing).all():
            step[:, self._slots] += self._shapes * np.linalg.lstsq(coarse, missing)[0]
