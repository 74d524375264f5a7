"""Carry a state from one refinement to another, keeping its totals."""

from collections.abc import Collection

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from edfem._numerics.adaptive.spaces import FineSpace
from edfem._numerics.system.interface import NodalTerms

_MOST_LOCAL = 0.05  # of a field's change, as a correction to it


class Interpolation:
    """Between arrays of shape (local node, field). A node of both meshes keeps its values."""

    def __init__(self, old: FineSpace, new: FineSpace, was_absent: np.ndarray) -> None:
        """`was_absent` says where each field does not exist in the old space."""
        self._old, self._points = old, new.nested.points[new.numbers]
        cells, self._weights = old.nested.locate(self._points, new.nested.homes[new.numbers])
        self._vertices, self._exists = old.nested.cells[cells], ~old.whole(was_absent).T
        self._alike: dict[bytes, list[int]] = {}
        for column, mask in enumerate(self._exists):
            self._alike.setdefault(mask.tobytes(), []).append(column)

    def __call__(self, values: np.ndarray, is_absent: np.ndarray) -> np.ndarray:
        """`is_absent` says where each field does not exist in the new space."""
        whole, found = self._old.whole(values), np.empty(is_absent.shape)
        for columns in self._alike.values():
            exists, vertices = self._exists[columns[0]], self._vertices.copy()
            weights = self._weights * exists[vertices]
            # A coarse node can reach further beyond the edge of a cell type than any old one did.
            if (beyond := ~weights.any(axis=1) & ~is_absent[:, columns].all(axis=1)).any():
                nearest = KDTree(self._old.nested.points[exists]).query(self._points[beyond])[1]
                vertices[beyond, 0], weights[beyond, 0] = np.flatnonzero(exists)[nearest], 1
            weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
            starts = np.arange(len(vertices) + 1) * vertices.shape[1]
            rows = sparse.csr_array(
                (weights.ravel(), vertices.ravel(), starts), (len(vertices), len(whole))
            )
            found[:, columns] = rows @ whole.take(columns, axis=1)
        return found


def amounts(terms: NodalTerms, state: np.ndarray) -> np.ndarray:
    """The integral of what each field stores."""
    return terms.system.space.integral((terms.storage * state).T)


def restore(
    terms: NodalTerms,
    state: np.ndarray,
    first: np.ndarray,
    wanted: np.ndarray,
    names: Collection[str],
) -> None:
    """Change the state in place, so that the named fields have the wanted amounts.

    A correction goes where the field has changed from its `first` values, since that is where
    interpolation errs. It is made through the field's own unknown, if it has one, and so brings
    no charge.
    """
    system, variables = terms.system, terms.system.variables
    for name in sorted(names, key=lambda name: (name not in variables.plain, name)):
        column, slot = system.columns[name], variables.plain.get(name)
        values, storage = state[:, column], terms.storage[:, column]
        lack = wanted[column] - system.space.integral(storage * values)
        correction = np.zeros(len(state))
        changed = np.minimum(abs(values - first[:, column]), abs(values))
        for shape, most in ((changed, _MOST_LOCAL), (abs(values), 1.0)):
            if size := system.space.integral(storage * shape):
                share = np.clip(lack / size, -most, most)
                correction, lack = correction + share * shape, lack - share * size
        if slot is None:
            state[:, column] += correction
        for row, moved, value, factor in variables.expansion:
            if moved == slot:
                scale = variables.unknowns[moved].scale
                state[:, row] += correction * value / scale * variables.factors[:, factor]
