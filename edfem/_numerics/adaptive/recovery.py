"""How far fields bend away from straight lines between the nodes, which is the mesh's error.

The gradient at a node is the mean of those in its cells. Along an edge, a parabola misses the line
between its ends by a quarter of what it misses its tangent at one end.
"""

import numpy as np
from scipy import sparse

from edfem._numerics.grid import inverse
from edfem._numerics.mesh.space import Space


class GradientRecovery:
    """For fields that exist on the same nodes. Lengths are in the mesh's unit.

    Each edge is listed from both its ends, and `tails` has the end that it is seen from.
    """

    def __init__(self, space: Space, exists: np.ndarray) -> None:
        cells, self._nodes = space.cells[exists[space.cells].all(axis=1)], space.nodes
        x = space.x[:, : space.ambient_dimension] / space.domain.unit
        (count, axes), width = x.shape, cells.shape[1]
        sides = x[cells[:, 1:]] - x[cells[:, :1]]
        slopes = inverse(sides)
        slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
        in_cells = sparse.csr_array(
            (
                slopes.ravel(),
                cells.repeat(axes, axis=0).ravel(),
                width * np.arange(axes * len(cells) + 1),
            ),
            (axes * len(cells), count),
        )
        touching = sparse.csr_array(
            (np.ones(cells.size), cells.ravel(), width * np.arange(len(cells) + 1)),
            (len(cells), count),
        )
        shares = touching.T / np.maximum(space.nodes.summed(touching.sum(axis=0)), 1)[:, None]
        self._gradient = sparse.kron(shares, sparse.eye_array(axes), "csr") @ in_cells
        self.tails, heads = sparse.csr_array(touching.T @ touching).nonzero()
        self.tails, heads = self.tails[self.tails != heads], heads[self.tails != heads]
        self.heads, spans = heads, x[heads] - x[self.tails]
        self.lengths, ones = np.linalg.norm(spans, axis=1), np.ones(len(heads))
        columns = [heads, self.tails, count + axes * self.tails[:, None] + np.arange(axes)]
        self._misses = sparse.csr_array(
            (
                np.column_stack([ones, -ones, -spans]).ravel() / 4,
                np.column_stack(columns).ravel(),
                (2 + axes) * np.arange(len(heads) + 1),
            ),
            (len(heads), count * (1 + axes)),
        )
        self._shape = count, axes

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """From (node, field) to (node, axis, field)."""
        found = (self._gradient @ values).reshape(*self._shape, values.shape[1])
        return self._nodes.summed(found) if self._nodes.comm.size > 1 else found

    def errors(self, values: np.ndarray) -> np.ndarray:
        """From (node, field) to (edge, field)."""
        gradients = self.gradients(values).reshape(-1, values.shape[1])
        errors = self._misses @ np.concatenate([values, gradients])
        return np.abs(errors, out=errors)
