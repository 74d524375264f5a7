"""The Lagrange space that every field is in, with its nodes and their volumes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl

from edfem._numerics.grid import VTK_TYPES, Grid, Shape
from edfem._numerics.mesh.domain import Domain
from edfem._numerics.mesh.ghosts import Nodes
from edfem._numerics.mesh.pieces import hats
from edfem._numerics.mesh.quadrature import Geometry, Rule, stretch, vertex_rule
from edfem._support.errors import CaseError
from edfem._support.parallel import together

# For each symmetry, the power of the radius in a volume, and the angle that is swept.
_SWEPT = {None: (0, 1.0), "cylindrical": (1, 2 * np.pi), "spherical": (2, 4 * np.pi)}


@dataclass
class Weighted:
    """A UFL measure times a weight. As with a measure, `integrand * weighted` makes a form."""

    weight: ufl.core.expr.Expr
    measure: ufl.Measure

    def __rmul__(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        return integrand * self.weight * self.measure


type Measure = ufl.Measure | Weighted


class Space:
    """The scalar Lagrange space. Volumes and areas are in the mesh's unit; `x` is in metres.

    With a symmetry, x is the radius, and volumes are those of the shells or rings that cells sweep.
    """

    adapts = False  # whether it is one of a run's meshes, each as fine as its state needs

    def __init__(
        self, domain: Domain, comm: MPI.Intracomm, degree: int = 1, symmetry: str | None = None
    ) -> None:
        """Pass the caller's `comm`: PETSc's garbage on the mesh's copy would outlive the run."""
        self.domain, self.mesh = domain, domain.mesh
        self.comm, self.degree = comm, degree
        self.cell_dimension = domain.cell_dimension
        self.ambient_dimension = domain.ambient_dimension
        self.V = dolfinx.fem.functionspace(self.mesh, ("Lagrange", self.degree))
        index_map = self.V.dofmap.index_map
        self.nodes = Nodes(
            self.comm, index_map.local_range[0], index_map.size_local, index_map.ghosts
        )
        count = self.mesh.topology.index_map(self.cell_dimension).size_local
        self.cells = self.V.dofmap.list[:count]
        self.geometry = Geometry(self.mesh, self.nodes)
        self.cell_type = self.mesh.basix_cell()
        self.vertices = self.cells[:, : len(basix.geometry(self.cell_type))]
        x, geometry = self.V.tabulate_dof_coordinates(), self.mesh.geometry
        # Tabulating rounds, and would put a vertex at x = 0 just outside the tissue.
        x[self.vertices] = geometry.x[geometry.dofmaps[0][:count]]
        self.x = x * domain.unit + [0, 0, domain.height]
        self.simplex = self.vertices.shape[1] == self.cell_dimension + 1

        self.radial_power, self.angle = _SWEPT[symmetry]
        self.swept_dimension = self.cell_dimension + self.radial_power
        if symmetry and domain.low[0] < -1e-9 * domain.high[0]:
            raise CaseError("mesh.symmetry: x is the radius, so move the mesh to x = 0 and above")
        self.cell_integrals = self._integrals(self.exact_rule(self.degree))
        self.volume = self.nodes.summed(self.on_nodes(self.cell_integrals))
        self.whole_volume = self.integral(np.ones(self.nodes.owned))
        with together(self.comm):
            if not np.all(self.cell_integrals.sum(axis=1) > 0):
                raise CaseError("mesh.file: a cell has no volume; mesh the geometry again")

    def exact_rule(self, degree: int) -> Rule:
        """The rule that integrates polynomials of this degree over the cells, as they are swept."""
        order = self.geometry.degree
        bent = 0 if self.geometry.is_affine else self.cell_dimension * order - 1
        return Rule(
            *basix.make_quadrature(self.cell_type, degree + self.radial_power * order + bent)
        )

    def basis(self, rule: Rule) -> np.ndarray:
        """The basis functions and then their reference slopes, as (1 + axis, point, node)."""
        return self.V.element.basix_element.tabulate(1, rule.points)[..., 0]

    def sweep(self, rule: Rule, cells: slice = slice(None)) -> np.ndarray | float:
        """The symmetry's factor on a volume, as (cell, point)."""
        if not self.radial_power:
            return 1.0
        return self.angle * self.geometry.places(rule, cells)[..., 0] ** self.radial_power

    def point_volumes(self, rule: Rule) -> np.ndarray:
        """The volume that each point of the rule stands for, as (cell, point)."""
        return stretch(self.geometry.jacobians(rule)) * self.sweep(rule) * rule.weights

    def _integrals(self, rule: Rule) -> np.ndarray:
        """The integral of each basis function over each cell, with shape (cell, node)."""
        return self.point_volumes(rule) @ self.basis(rule)[0]

    def swept(self, measure: ufl.Measure) -> Measure:
        if not self.radial_power:
            return measure
        return Weighted(
            self.angle * ufl.SpatialCoordinate(self.mesh)[0] ** self.radial_power, measure
        )

    @cached_property
    def vertex_sweep(self) -> np.ndarray:
        """`sweep` for the vertex rule: the mean around each node, as its own may be zero."""
        rule = vertex_rule(self.cell_type)
        plain = stretch(self.geometry.jacobians(rule)) * rule.weights
        return self.volume / self.nodes.summed(self.on_nodes(plain))

    @cached_property
    def vertex_rule(self) -> Measure:
        """The vertex quadrature rule, as a measure."""
        rule = {"quadrature_rule": "vertex" if self.simplex else "GLL", "quadrature_degree": 1}
        measure = ufl.dx(self.mesh, metadata=rule)
        if not self.radial_power:
            return measure
        weight = dolfinx.fem.Function(self.V)
        weight.x.array[:] = self.vertex_sweep
        return Weighted(weight, measure)

    @cached_property
    def hats(self) -> np.ndarray:
        """Each vertex's function of degree 1 at a cell's nodes, as (node, vertex)."""
        return hats(self.cell_type, self.V.element.interpolation_points)

    def grid(self, degree: int) -> Grid:
        """This rank's cells as a `Grid` of this degree, for writing files and locating points."""
        shape = Shape(VTK_TYPES[self.mesh.topology.cell_name()][degree - 1])
        reference = self.V.element.interpolation_points
        order = np.linalg.norm(shape.nodes[:, None] - reference, axis=2).argmin(axis=1)
        # Rounding lets users select x = 15 exactly; adding zero clears the sign of -0.
        points = np.round(self.x[:, : self.ambient_dimension] * 1e6, 9) + 0.0
        diagonal = 1e6 * self.domain.unit * np.linalg.norm(self.domain.high - self.domain.low)
        return Grid(shape, points, self.cells[:, order], float(diagonal))

    def grid_of(self, points: np.ndarray, cells: np.ndarray) -> Grid:
        """Other cells of this type as a `Grid` of degree 1, from their corners in metres."""
        shape = Shape(VTK_TYPES[self.mesh.topology.cell_name()][0])
        order = (
            abs(shape.nodes[:, None] - basix.geometry(self.cell_type)).sum(axis=2).argmin(axis=1)
        )
        return Grid(shape, 1e6 * points, cells[:, order])

    def original_cells(self) -> np.ndarray:
        """The number of each of this rank's cells in the mesh as it was given."""
        topology = self.mesh.topology
        try:
            return topology.original_cell_index[: len(self.cells)]
        except RuntimeError:  # a submesh has no order but its present one
            return np.arange(*topology.index_map(self.cell_dimension).local_range)

    def corners(self) -> np.ndarray:
        """The coordinates of each cell's vertices in metres, with shape (cell, vertex, axis)."""
        return self.x[self.vertices, : self.ambient_dimension]

    def on_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Sum values of shape (cell, node) into the local nodes, over this rank's cells only."""
        return np.bincount(self.cells.ravel(), by_cell.ravel(), self.nodes.local).astype(float)

    @cached_property
    def node_sizes(self) -> np.ndarray:
        """A volume for each node that, unlike `volume`, is positive for any degree."""
        sizes = self.cell_integrals.mean(axis=1).repeat(self.cells.shape[1])
        return self.nodes.summed(self.on_nodes(sizes))

    def at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Average values at each cell's nodes by volume, giving shape (node, component)."""
        if by_cell.shape[1] < self.cells.shape[1]:  # it is the same everywhere
            return np.tile(by_cell.ravel(), (self.nodes.local, 1))
        by_cell = np.broadcast_to(by_cell, self.cells.shape + by_cell.shape[2:])
        components = by_cell.reshape(*self.cells.shape, int(np.prod(by_cell.shape[2:]))).T
        sizes = self.cell_integrals.mean(axis=1)
        sums = np.column_stack([self.on_nodes((values * sizes).T) for values in components])
        return self.nodes.summed(sums) / self.node_sizes[:, None]

    def pieces(self, chosen: np.ndarray, among: np.ndarray) -> int:
        """How many connected parts of the `chosen` cells hold any of the cells `among`."""
        from scipy.sparse import coo_array, csgraph  # SciPy is slow to import

        cells, count = self.cells[chosen], self.nodes.local
        ends = cells[:, 0].repeat(cells.shape[1]), cells.ravel()
        links = coo_array((np.ones(cells.size), ends), (count, count))
        parts = csgraph.connected_components(links, directed=False)[1]
        labels, before = self.nodes.global_indices.astype(float), np.full(count, -1.0)
        while self.nodes.total(int((labels != before).any())):  # across the ranks
            np.maximum.at(highest := np.zeros(count), parts, before := labels)
            labels = self.nodes.highest(highest[parts])
        return len(set().union(*self.comm.allgather(set(labels[self.cells[among, 0]].tolist()))))

    def integral(self, values: np.ndarray) -> np.ndarray:
        """The integral over the whole mesh of nodal values, whose last axis is the nodes."""
        owned = self.nodes.owned
        return self.nodes.total(values[..., :owned] @ self.volume[:owned])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.integral(values) / self.whole_volume

    def where(self, point: np.ndarray) -> str:
        axes = zip("xyz", point[: self.ambient_dimension], strict=False)
        return ", ".join(
            f"{axis} = {float(f'{round(x * 1e6, 6) + 0:.4g}'):g} um" for axis, x in axes
        )

    def peak(self, scores: Mapping[str, np.ndarray]) -> tuple[float, str, str]:
        """The highest of some nodal scores on any rank, with its name and its place in words."""
        best: tuple[float, int, str, list[float]] = (-np.inf, 0, "", [])
        for index, (name, values) in enumerate(scores.items() if self.nodes.owned else ()):
            node = values[: self.nodes.owned].argmax()  # the first NaN, if there is one
            score = np.inf if np.isnan(values[node]) else values[node]
            best = max(best, (score, -index, name, self.x[node].tolist()))
        score, _, name, point = max(self.comm.allgather(best))
        return score, name, self.where(np.array(point))
