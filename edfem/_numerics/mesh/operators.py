"""Mass and transport operators, assembled once by DOLFINx.

Transport is linear in c and in v separately, so the tensor

    T_ijk = integral of phi_k grad phi_i . K grad phi_j

holds it exactly, on any cell and for a medium's tensor K. Its rows sum to zero, so it is a sum
over the pairs (i, j), called edges here, of an antisymmetric flux. That is also why totals are
conserved to rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from edfem._numerics.compiling import compile_form
from edfem._numerics.mesh.ghosts import Nodes
from edfem._numerics.mesh.space import Measure, Space

# Returns a medium's tensor at each cell's nodes, as (cell, node, axis, axis), for gradients in 1/m.
type Conductance = Callable[[], np.ndarray]


@dataclass
class Graph:
    """One rank's part of the operators. Parts on shared nodes and edges add up over the ranks."""

    nodes: Nodes
    ends: np.ndarray  # the two nodes of each edge, as (edge, 2)
    weights: np.ndarray  # -sum_k T_ijk, as (edge, medium)
    mass_ends: np.ndarray  # the row and column of each entry of `mass`, as (entry, 2)
    mass: np.ndarray

    def laplacian(self, weights: np.ndarray, diagonal: float = 0.0) -> PETSc.Mat:
        """The scalar matrix with these edge weights, plus a multiple of the mass matrix."""
        i, j = self.nodes.global_indices[self.ends.T]
        k, m = self.nodes.global_indices[self.mass_ends.T]
        size = (self.nodes.owned, None)
        matrix = PETSc.Mat().create(self.nodes.comm)
        matrix.setSizes((size, size))
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.concatenate([i, j, i, j, k]), np.concatenate([i, j, j, i, m]))
        values = np.concatenate([weights, weights, -weights, -weights, diagonal * self.mass])
        matrix.setValuesCOO(values, PETSc.InsertMode.ADD)
        return matrix


@dataclass
class Stencils:
    """The weight -T_ijk of each node k in what edge (i, j) carries, as one CSR row per edge."""

    starts: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray  # (entry, medium)


def transport_measure(space: Space) -> Measure:
    """The measure for transport terms, which is exact for degree 1 on simplices.

    On boxes, degree 1 takes the vertex rule, which gives the compact stencil.
    """
    if space.degree == 1 and not space.simplex and _keeps_linear_fields(space):
        return space.vertex_rule
    degree = 3 * space.degree - (2 if space.simplex else 1) + space.radial_power
    return space.swept(ufl.dx(space.mesh, degree=degree))


def _keeps_linear_fields(space: Space) -> bool:
    """Whether the vertex rule is exact for linear fields. Hexahedra need parallel faces for it."""
    if space.cell_dimension == 2:
        return True
    corners = space.corners()
    offsets = corners - corners[:, :1]
    twist = offsets - basix.geometry(space.cell_type) @ offsets[:, [1, 2, 4]]
    return space.nodes.largest(abs(twist).max(initial=0)) < 1e-9 * space.nodes.largest(
        abs(offsets).max(initial=0)
    )


def tensor_function(space: Space, values: np.ndarray | None = None) -> dolfinx.fem.Function:
    shape = (space.ambient_dimension, space.ambient_dimension)
    function = dolfinx.fem.Function(
        dolfinx.fem.functionspace(space.mesh, ("DG", space.degree, shape))
    )
    if values is not None:
        set_by_cell(function, values)
    return function


def set_by_cell(function: dolfinx.fem.Function, values: np.ndarray) -> None:
    cells = function.function_space.dofmap.list[: len(values)]
    function.x.array.reshape(-1, *values.shape[2:])[cells] = values


class _CellMatrices:
    """Chosen entries of each cell's own matrix, from a form on the discontinuous space."""

    def __init__(self, space: Space, form: ufl.Form, rows: np.ndarray, columns: np.ndarray) -> None:
        self._form = compile_form(form, space.comm)
        self._matrix = dolfinx.fem.create_matrix(self._form)
        order = space.broken_cells.argsort(axis=1).argsort(axis=1)
        self._places = self._matrix.indptr[space.broken_cells[:, rows]] + order[:, columns]

    def assemble(self) -> np.ndarray:
        self._matrix.set_value(0)
        return dolfinx.fem.assemble_matrix(self._matrix, self._form).data[self._places]


def assemble_operators(space: Space, media: Sequence[Conductance]) -> tuple[Graph, Stencils]:
    count, width = space.nodes.local, space.cells.shape[1]
    pairs, carriers, weights = _transport_tensor(space, media)
    edges, edge_of = np.unique(pairs, return_inverse=True)
    entries, entry_of = np.unique(edge_of * count + carriers, return_inverse=True)
    stencils = Stencils(
        np.searchsorted(entries, np.arange(len(edges) + 1) * count),
        (entries % max(count, 1)).astype(np.int32),
        _sums(entry_of, weights, len(entries)),
    )
    if space.degree == 1:  # lumped, which keeps the membrane's terms within a node
        mass_pairs, mass = np.arange(count) * (count + 1), space.on_nodes(space.cell_integrals)
    else:
        rows, columns = np.indices((width, width)).reshape(2, -1)
        u, w = ufl.TrialFunction(space.broken), ufl.TestFunction(space.broken)
        values = _CellMatrices(space, u * w * space.swept(ufl.dx), rows, columns).assemble()
        keys = space.cells[:, rows].astype(np.int64) * count + space.cells[:, columns]
        mass_pairs, place = np.unique(keys.ravel(), return_inverse=True)
        mass = np.bincount(place, values.ravel()).astype(float)

    def ends(keys: np.ndarray) -> np.ndarray:
        return np.column_stack(np.divmod(keys, max(count, 1))).astype(np.int32)

    edge_weights = _sums(edge_of, weights, len(edges))
    return Graph(space.nodes, ends(edges), edge_weights, ends(mass_pairs), mass), stencils


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    columns = [np.bincount(groups, column, count) for column in values.T]
    return np.column_stack([np.empty((count, 0)), *columns])


def _transport_tensor(
    space: Space, media: Sequence[Conductance]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The non-zero -T_ijk of each cell: the pair (i, j) as one number, k, and the values."""
    if not space.cell_dimension:
        return np.empty(0, np.int64), np.empty(0, np.int32), np.empty((0, len(media)))
    width = space.cells.shape[1]
    first, second = np.triu_indices(width, 1)
    c, conductance = dolfinx.fem.Function(space.broken), tensor_function(space)
    v, w = ufl.TrialFunction(space.broken), ufl.TestFunction(space.broken)
    form = c * ufl.dot(conductance * ufl.grad(v), ufl.grad(w)) * transport_measure(space)
    matrices = _CellMatrices(space, form, first, second)
    pairs, carriers = [np.empty(0, np.int64)], [np.empty(0, np.int32)]
    weights = [np.empty((0, len(media)))]
    for index, medium in enumerate(media):
        set_by_cell(conductance, medium() / space.domain.unit**2)
        for k in range(width):
            c.x.array[:] = 0
            c.x.array[space.broken_cells[:, k]] = 1
            values = matrices.assemble()
            cell, pair = np.nonzero(abs(values) > 1e-13 * abs(values).max(axis=1, keepdims=True))
            i, j = space.cells[cell, first[pair]], space.cells[cell, second[pair]]
            pairs.append(np.minimum(i, j).astype(np.int64) * space.nodes.local + np.maximum(i, j))
            carriers.append(space.cells[cell, k])
            weights.append(np.zeros((len(cell), len(media))))
            weights[-1][:, index] = -values[cell, pair]
    return np.concatenate(pairs), np.concatenate(carriers), np.concatenate(weights)
