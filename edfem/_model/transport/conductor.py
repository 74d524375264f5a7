"""The part of the extracellular potential that diffusion makes, after Halnes et al. (2016).

It is the potential that would stop the extracellular diffusive current from piling up charge:

    div(a sigma grad v) = div(a i_diffusive)

with v = 0 at baths, or else a zero mean. The rest of the potential is what volume-conductor theory
gives for the currents that membranes, sources and electrodes deliver.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edfem._numerics.grid import Grid, Shape, inverse, stretch
from edfem._support.errors import RunError

_DIRECT_UP_TO = {1: np.inf, 2: 500_000, 3: 15_000}  # nodes


def _quadrature(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Degree 1 takes the vertices, as the solver does; degree 2 Gauss's points."""
    if shape.degree == 1:
        return shape.nodes, np.ones(len(shape.nodes))
    x, w = np.polynomial.legendre.leggauss(3)
    points = np.array(list(itertools.product((x + 1) / 2, repeat=shape.dimension)))
    weights = np.prod(list(itertools.product(w, repeat=shape.dimension)), axis=1)
    left = np.ones(len(points))
    for axis in range(shape.dimension) if shape.simplex else ():  # collapse the cube
        weights, points[:, axis] = weights * left, points[:, axis] * left
        left = left - points[:, axis]
    return points, weights


class Conductor:
    def __init__(
        self, grid: Grid, radial_power: int, volumes: np.ndarray, bathed: np.ndarray
    ) -> None:
        (points, weights), shape, corners = (
            _quadrature(grid.shape),
            grid.shape,
            grid.points[grid.cells],
        )
        jacobians = shape.slopes(points) @ corners[:, None]
        slopes = inverse(jacobians) @ shape.slopes(points)
        radii = (
            corners[..., 0] @ shape.values(points).T
            if shape.degree > 1
            else corners[..., 0].mean(axis=1, keepdims=True)
        )
        self._weights = (stretch(jacobians) * weights * radii**radial_power).ravel()

        def at_points(values: np.ndarray) -> sparse.csr_array:
            nodes = np.broadcast_to(grid.cells[:, None], slopes[:, :, 0].shape)
            starts = np.arange(len(self._weights) + 1) * nodes.shape[2]
            data = np.broadcast_to(values, nodes.shape).ravel()
            return sparse.csr_array(
                (data, nodes.ravel(), starts), (len(self._weights), len(grid.points))
            )

        self._values = at_points(shape.values(points))
        self._slopes = [at_points(slopes[:, :, axis]) for axis in range(grid.points.shape[1])]
        self._most_direct = _DIRECT_UP_TO[shape.dimension]
        self._volumes, self._is_sealed = volumes, not bathed.any()
        self._free = np.arange(1, len(bathed)) if self._is_sealed else np.flatnonzero(~bathed)
        self._preconditioner: linalg.LinearOperator | sparse.dia_array | None = None

    def _stiffness(self, tensor: np.ndarray) -> sparse.csr_array:
        pairs = itertools.product(enumerate(self._slopes), repeat=2)
        return sum(
            left.T @ sparse.diags_array(self._weights * (self._values @ tensor[:, a, b])) @ right
            for (a, left), (b, right) in pairs
            if tensor[:, a, b].any()
        )

    def solve(self, medium: np.ndarray, sigma: np.ndarray, driving: np.ndarray) -> np.ndarray:
        """The conductivity is sigma times the medium's tensor, and the diffusive current is minus
        that tensor times the gradient of `driving`. All are nodal."""
        free, potential = self._free, np.zeros(len(sigma))
        matrix = self._stiffness(medium * sigma[:, None, None]).tocsr()[free][:, free]
        right = -(self._stiffness(medium) @ (driving - driving[0]))[free]
        if self._preconditioner is None:  # the conductivity changes little, so one serves all times
            if len(free) < self._most_direct:
                self._preconditioner = linalg.LinearOperator(
                    matrix.shape, linalg.splu(matrix.tocsc()).solve
                )
            else:
                self._preconditioner = sparse.diags_array(1 / matrix.diagonal())
        potential[free], failed = linalg.cg(matrix, right, rtol=1e-9, M=self._preconditioner)
        if failed:
            raise RunError("cannot split the potential: the extracellular space does not conduct")
        return potential - self._is_sealed * (self._volumes @ potential) / self._volumes.sum()
