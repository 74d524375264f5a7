"""Mass and transport operators, computed once for each mesh.

Transport is linear in c and in v separately, so the tensor

    T_ijk = integral of phi_k grad phi_i . K grad phi_j

holds it exactly, on any cell and for a medium's tensor K. Its rows sum to zero, so it is a sum
over the pairs (i, j), called edges here, of an antisymmetric flux. That is also why totals are
conserved to rounding.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from petsc4py import PETSc

from edfem._numerics.mesh.ghosts import Nodes
from edfem._numerics.mesh.quadrature import Rule, pulled_back, stretch, vertex_rule
from edfem._numerics.mesh.space import Space

# Returns a medium's tensor at each cell's nodes, as (cell, node, axis, axis), for gradients in 1/m.
# If it is the same everywhere, the first two axes may have length one.
type Conductance = Callable[[], np.ndarray]

_CHUNK = 2_000_000  # values that are worked on at a time
_ROUNDING = 1e-13  # of a cell's largest entry


@dataclass
class Graph:
    """One rank's part of the operators. Parts on shared nodes and edges add up over the ranks."""

    nodes: Nodes
    ends: np.ndarray  # the two nodes of each edge, as (edge, 2)
    weights: np.ndarray  # -sum_k T_ijk, as (edge, medium)
    mass_ends: np.ndarray  # the row and column of each entry of `mass`, as (entry, 2)
    mass: np.ndarray

    @cached_property
    def open_edges(self) -> np.ndarray:
        """The ends of the edges along which anything flows."""
        is_open = (self.weights > 0).any(axis=1)
        return self.ends if is_open.all() else self.ends[is_open]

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
    """The weight -T_ijk of each node k in what edge (i, j) carries, as one CSR row per edge.

    They are empty where every edge carries the mean of its ends, as on a uniform box.
    """

    starts: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray  # (entry, medium)


def transport_degree(space: Space) -> int | None:
    """The degree of the rule for transport, which is exact for degree 1 on simplices.

    None stands for the vertex rule, which gives boxes the compact stencil. It must be exact for
    linear fields, so hexahedra need parallel faces for it.
    """
    is_box = not space.simplex and (space.cell_dimension == 2 or space.geometry.is_affine)
    if space.degree == 1 and is_box:
        return None
    return 3 * space.degree - (2 if space.simplex else 1) + space.radial_power


def assemble_operators(space: Space, media: Sequence[Conductance]) -> tuple[Graph, Stencils]:
    count, width = space.nodes.local, space.cells.shape[1]
    pairs, carriers, weights = _transport_tensor(space, media)
    starts = np.flatnonzero(np.diff(pairs, prepend=-1))  # a cell's entries for a pair are in a row
    edges, edge_of = np.unique(pairs[starts], return_inverse=True)
    edge_of = edge_of.repeat(np.diff(starts, append=len(pairs)))
    if space.degree == 1:  # lumped, which keeps the membrane's terms within a node
        mass_pairs, mass = np.arange(count) * (count + 1), space.on_nodes(space.cell_integrals)
    else:
        rows, columns = np.indices((width, width)).reshape(2, -1)
        rule = space.exact_rule(2 * space.degree)
        basis = space.basis(rule)[0]
        values = space.point_volumes(rule) @ (basis[:, rows] * basis[:, columns])
        keys = space.cells[:, rows].astype(np.int64) * count + space.cells[:, columns]
        mass_pairs, place = np.unique(keys.ravel(), return_inverse=True)
        mass = np.bincount(place, values.ravel()).astype(float)

    def ends(keys: np.ndarray) -> np.ndarray:
        return np.column_stack(np.divmod(keys, max(count, 1))).astype(np.int32)

    edge_weights = _sums(edge_of, weights, len(edges))
    graph = Graph(space.nodes, ends(edges), edge_weights, ends(mass_pairs), mass)
    return graph, _stencils(graph, edge_of, carriers, weights)


def _stencils(
    graph: Graph, edge_of: np.ndarray, carriers: np.ndarray, weights: np.ndarray
) -> Stencils:
    count, edges = graph.nodes.local, len(graph.ends)
    is_first, is_second = (end.take(edge_of) == carriers for end in graph.ends.T)
    if (is_first | is_second).all():
        uneven = 2 * _sums(edge_of, weights * is_first[:, None], edges) - graph.weights
        if (abs(uneven) <= 1e-12 * graph.weights).all():
            return Stencils(np.empty(0, np.int64), np.empty(0, np.int32), weights[:0].copy())
    entries, entry_of = np.unique(edge_of * count + carriers, return_inverse=True)
    return Stencils(
        np.searchsorted(entries, np.arange(edges + 1) * count),
        (entries % count).astype(np.int32),
        _sums(entry_of, weights, len(entries)),
    )


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    columns = [np.bincount(groups, column, count) for column in values.T]
    return np.column_stack([np.empty((count, 0)), *columns])


def _transport_tensor(
    space: Space, media: Sequence[Conductance]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The non-zero -T_ijk of each cell: the pair (i, j) as one number, k, and the values."""
    parts = [(np.empty(0, np.int64), np.empty(0, np.int32), np.empty((0, len(media))))]
    for cells, (first, second, carrier), values in _by_cell(space, media) if media else ():
        sizes = abs(values)
        values[sizes < _ROUNDING * sizes.max(axis=2, keepdims=True, initial=0)] = 0
        kept = values.any(axis=0)
        i, j, k = (cells.take(local, axis=1)[kept] for local in (first, second, carrier))
        pairs = np.minimum(i, j).astype(np.int64) * space.nodes.local + np.maximum(i, j)
        parts.append((pairs, k, -np.column_stack([own[kept] for own in values])))
    pairs, carriers, weights = map(np.concatenate, zip(*parts, strict=True))
    return pairs, carriers, weights


def _by_cell(
    space: Space, media: Sequence[Conductance]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some cells, the local (i, j, k) that may matter there, and T_ijk as (medium, cell, entry)."""
    if not space.cell_dimension:
        return
    degree, width = transport_degree(space), space.cells.shape[1]
    at_vertices = degree is None
    rule = (
        vertex_rule(space.cell_type)
        if at_vertices
        else Rule(*basix.make_quadrature(space.cell_type, degree))
    )
    basis, (first, second) = space.basis(rule), np.triu_indices(width, 1)
    basis[abs(basis) < _ROUNDING] = 0
    slopes = basis[1:, :, first], basis[1:, :, second]
    table = np.einsum("q,rqp,sqp,qk->qrspk", rule.weights, *slopes, basis[0])
    table = table.reshape(len(rule.weights), space.cell_dimension**2, -1)
    entries = np.array(
        [first.repeat(width), second.repeat(width), np.tile(range(width), len(first))]
    )
    tensors = [medium() / space.domain.unit**2 for medium in media]
    radial = space.vertex_sweep if at_vertices and space.radial_power else None
    size = max(_CHUNK // max(table[0].size // 9, table[..., 0].size), 1)
    for start in range(0, len(space.cells), size):
        own = slice(start, start + size)
        cells, jacobians = space.cells[own], space.geometry.jacobians(rule, own)
        volumes = stretch(jacobians) * (space.sweep(rule, own) if radial is None else radial[cells])
        at_points = (
            k if k.shape[1] == 1 else np.einsum("qn,cnab->cqab", basis[0], k[own], optimize=True)
            for k in tensors
        )
        metrics = (volumes[..., None, None] * pulled_back(k, jacobians) for k in at_points)
        metric = np.stack(np.broadcast_arrays(*metrics))
        rows = table.sum(axis=0) if metric.shape[2] == 1 else table.reshape(-1, table.shape[-1])
        metric = metric.reshape(len(media), len(cells), -1)
        # On a box most of the metric is zero, and with it most of the entries.
        sizes = abs(metric)
        matters = (sizes > _ROUNDING * sizes.max(axis=2, keepdims=True)).any(axis=(0, 1))
        used = rows[matters].any(axis=0)
        yield cells, entries[:, used], metric[..., matters] @ rows[matters][:, used]
