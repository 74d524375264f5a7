"""The coarse levels of multigrid.

Every unknown shares one interpolation, which GAMG finds once from the scalar transport operator.
A coarse Jacobian then comes from the same kernels as the fine one, on the coarse graph. That is
far cheaper than a triple product of block matrices.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from edfem._numerics.linear.options import PREFIX, petsc_options
from edfem._numerics.mesh.ghosts import Ghosted, Nodes
from edfem._numerics.mesh.operators import Graph
from edfem._numerics.system.interface import Linearisation
from edfem._numerics.system.matrices import create_matrix
from edfem._numerics.system.system import System

_PREFIX = f"{PREFIX}aggregation_"
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": "40",
    "pc_gamg_threshold": "0.02",
    "pc_gamg_threshold_scale": "0.5",
    "mg_coarse_pc_type": "jacobi",
    "mg_levels_ksp_type": "richardson",
}
_WEAK = 0.07


class Interpolation:
    """A shell matrix that does the job of PETSc's MAIJ format, which petsc4py does not offer."""

    def __init__(self, weights: sparse.csr_array, coarse: Nodes, width: int) -> None:
        """`weights` interpolates from the local coarse nodes to the owned fine ones."""
        self._weights, self._transposed, self._width = weights, weights.T, width
        self._coarse = Ghosted(coarse, width)
        sizes = ((weights.shape[0] * width, None), (coarse.owned * width, None))
        self.matrix = PETSc.Mat().createPython(sizes, self, coarse.comm)
        self.matrix.setUp()

    def mult(self, matrix: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        self._coarse.set(coarse.array_r)
        fine.setArray(self._weights @ self._coarse.array)

    def multTranspose(self, matrix: PETSc.Mat, fine: PETSc.Vec, coarse: PETSc.Vec) -> None:
        self._coarse.array[:] = self._transposed @ fine.array_r.reshape(-1, self._width)
        self._coarse.add_to_owners()
        coarse.setArray(self._coarse.owned)


@dataclass
class Level:
    graph: Graph
    matrix: PETSc.Mat
    interpolation: PETSc.Mat  # to the next finer level, for all unknowns
    x: np.ndarray  # the centre of each local node's aggregate
    gather: sparse.csr_array  # maps the finer level's owned nodes to local ones; columns sum to one

    def restricted(
        self, fine: Linearisation, volume: np.ndarray, diagonal: np.ndarray
    ) -> Linearisation:
        nodes, owned = self.graph.nodes, self.gather.shape[1]
        by_volume = self.gather * volume[:owned]

        def total(operator: sparse.csr_array, values: np.ndarray) -> np.ndarray:
            rows = values[:owned].reshape(owned, int(np.prod(values.shape[1:])))
            return nodes.summed(operator @ rows).reshape(nodes.local, *values.shape[1:])

        count = total(self.gather, np.ones((owned, 1)))
        reaction = total(by_volume, fine.reaction)
        # A held node becomes, on coarser levels, a leak as strong as its own diagonal.
        slots = np.arange(fine.held.shape[1])
        stiffness = diagonal.reshape(owned, len(slots)) * fine.held[:owned]
        reaction[:, slots, slots] += total(self.gather, stiffness)
        return replace(
            fine,
            graph=self.graph,
            values=total(self.gather, fine.values) / count,
            reaction=reaction,
            storage=total(by_volume, fine.storage),
            held=total(self.gather, fine.held) > (1 - 1e-9) * count,
            with_gradients=False,  # drift across a coarse edge could swamp diffusion
        )


def coarse_levels(system: System) -> list[Level]:
    """The coarse levels, from fine to coarse. There are none if the mesh is too small."""
    graph, width = system.graph, len(system.variables)
    if not system.media:
        return []
    total = graph.weights.sum(axis=1)
    strength = graph.nodes.total(abs(total).sum()) / graph.nodes.total(abs(graph.mass).sum())
    aggregation = PETSc.PC().create(graph.nodes.comm)
    aggregation.setOptionsPrefix(_PREFIX)
    aggregation.setOperators(graph.laplacian(total, 1e-8 * strength or 1.0))
    with petsc_options(_PREFIX, _AGGREGATION):
        aggregation.setFromOptions()
        aggregation.setUp()
    operators = [graph.laplacian(weights) for weights in graph.weights.T]
    levels, constant = [], operators[0].createVecLeft()
    constant.set(1)
    x = system.space.x[:, : system.space.ambient_dimension]
    for index in reversed(range(1, aggregation.getMGLevels())):
        interpolation = aggregation.getMGInterpolation(index)
        constant = _normalise(interpolation, constant)
        operators = [operator.ptap(interpolation) for operator in operators]
        levels.append(_level(graph.nodes.comm, interpolation, operators, width, x))
        x = levels[-1].x
    aggregation.destroy()
    return levels


def _normalise(interpolation: PETSc.Mat, constant: PETSc.Vec) -> PETSc.Vec:
    """Scale GAMG's interpolation so that its rows sum to one, and coarse unknowns are values.

    Takes and returns the constant function in GAMG's own basis, on the fine and coarse level.
    """
    coarse, right = interpolation.createVecRight(), interpolation.createVecRight()
    interpolation.multTranspose(constant, right)
    fit = PETSc.KSP().create(interpolation.comm)
    fit.setOperators(interpolation.transposeMatMult(interpolation))
    fit.setType("cg")
    fit.getPC().setType("jacobi")
    fit.setTolerances(rtol=1e-10)
    fit.solve(right, coarse)
    fit.destroy()
    constant.reciprocal()
    interpolation.diagonalScale(constant, coarse)
    return coarse


def _level(
    comm: MPI.Intracomm,
    interpolation: PETSc.Mat,
    operators: list[PETSc.Mat],
    width: int,
    fine_x: np.ndarray,
) -> Level:
    first, last = operators[0].getOwnershipRange()
    starts, columns, _ = operators[0].getValuesCSR()
    p_starts, p_columns, p_values = interpolation.getValuesCSR()
    touched = np.union1d(columns, p_columns)
    nodes = Nodes(comm, first, last - first, touched[(touched < first) | (touched >= last)])

    def local(indices: np.ndarray) -> np.ndarray:
        ghost = nodes.owned + nodes.ghosts.searchsorted(indices)
        return np.where((indices >= first) & (indices < last), indices - first, ghost).astype("i4")

    fine = len(p_starts) - 1
    scalar = sparse.csr_array((p_values, local(p_columns), p_starts), (fine, nodes.local))
    sizes = abs(scalar)
    gather = (sizes.T / np.maximum(sizes.sum(axis=1), 1e-300)).tocsr()
    x = nodes.summed(gather @ fine_x[:fine]) / nodes.summed(gather @ np.ones((fine, 1)))

    rows = np.repeat(np.arange(nodes.owned, dtype="i4"), np.diff(starts))
    ends = np.column_stack([rows, local(columns)])
    weights = -np.column_stack([operator.getValuesCSR()[2] for operator in operators])
    kept = (columns > first + rows) & _matters(nodes, ends, weights, x)
    own = np.repeat(np.arange(nodes.owned, dtype="i4"), 2).reshape(-1, 2)
    graph = Graph(nodes, ends[kept], weights[kept], own, np.ones(nodes.owned))

    return Level(
        graph, create_matrix(graph, width), Interpolation(scalar, nodes, width).matrix, x, gather
    )


def _matters(nodes: Nodes, ends: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A mask of the coarse edges to keep. Dropping weak ones saves work and keeps the row sums.

    Across flat cells, or with anisotropy, weak edges are all that conducts in some direction. So an
    edge stays if it has a share of either end's conduction in some direction.
    """
    rows, spans = ends[:, 0], x[ends[:, 1]] - x[ends[:, 0]]
    matters = np.zeros(len(ends), bool)
    for sizes in abs(weights.T):
        moments = np.zeros((len(x), x.shape[1], x.shape[1]))
        np.add.at(moments, rows, sizes[:, None, None] * spans[:, :, None] * spans[:, None])
        inverse = np.linalg.pinv(nodes.summed(moments), 1e-12, hermitian=True)
        for end in ends.T:
            matters |= sizes * np.einsum("ea,eab,eb->e", spans, inverse[end], spans) > _WEAK
    return matters
