"""The Lagrange space, and the case's regions and values laid onto it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from edfem._case.checks import key_of
from edfem._case.schema import Spec, compartment_key
from edfem._case.values import Varying
from edfem._compile import compile_form
from edfem._errors import CaseError
from edfem._mesh import cutting
from edfem._mesh.domain import Domain
from edfem._mesh.ghosts import Nodes
from edfem._parallel import together
from edfem._text.formula import INITIAL, Formula


class Space:
    """Volumes and areas are in the mesh's own unit; `x` is in metres."""

    def __init__(self, spec: Spec, domain: Domain, comm: Any) -> None:
        """`comm` is the caller's: PETSc's garbage on the mesh's own copy would outlive the run."""
        self.spec, self.domain, self.mesh = spec, domain, domain.mesh
        self.comm, self.dimension, self.degree = comm, domain.dimension, spec.mesh.degree
        self.V = dolfinx.fem.functionspace(self.mesh, ("Lagrange", self.degree))
        # In the discontinuous space, assembly leaves each cell's part apart.
        self.broken = dolfinx.fem.functionspace(self.mesh, ("DG", self.degree))
        index_map = self.V.dofmap.index_map
        self.nodes = Nodes(
            self.comm, index_map.local_range[0], index_map.size_local, index_map.ghosts
        )
        count = self.mesh.topology.index_map(self.dimension).size_local
        self.cells = self.V.dofmap.list[:count]
        self.broken_cells = self.broken.dofmap.list[:count]
        self.x = self.V.tabulate_dof_coordinates() * domain.unit
        self.cell_type = self.mesh.basix_cell()
        self._vertices = self.cells[:, : len(basix.geometry(self.cell_type))]
        self.simplex = self._vertices.shape[1] == self.dimension + 1

        integrals = compile_form(ufl.TestFunction(self.broken) * ufl.dx, self.comm)
        self.cell_integrals = dolfinx.fem.assemble_vector(integrals).array[self.broken_cells]
        self.volume = self.nodes.summed(self.on_nodes(self.cell_integrals))
        self.whole_volume = self.integral(np.ones(self.nodes.owned))
        with together(self.comm):
            if not np.all(self.cell_integrals.sum(axis=1) > 0):
                raise CaseError("mesh.file: a cell has no volume; mesh the geometry again")
        self.remarks: dict[str, str] = {}  # on values that came to nothing, by key
        self._shares = {name: self._region(name) for name in spec.regions}

    def corners(self) -> np.ndarray:
        """(cell, vertex, axis)"""
        return self.x[self._vertices, : self.dimension]

    def on_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Add this rank's values by cell and node into its nodes."""
        return np.bincount(self.cells.ravel(), by_cell.ravel(), self.nodes.local).astype(float)

    @cached_property
    def node_sizes(self) -> np.ndarray:
        """Like `volume`, but positive for any degree."""
        sizes = self.cell_integrals.mean(axis=1).repeat(self.cells.shape[1])
        return self.nodes.summed(self.on_nodes(sizes))

    def at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """From values at each cell's nodes to their mean by volume, as (node, component)."""
        components = by_cell.reshape(*self.cells.shape, int(np.prod(by_cell.shape[2:]))).T
        sizes = self.cell_integrals.mean(axis=1)
        sums = np.column_stack([self.on_nodes((values * sizes).T) for values in components])
        return self.nodes.summed(sums) / self.node_sizes[:, None]

    def integral(self, values: np.ndarray) -> Any:
        """Over the tissue, of values whose last axis is the nodes."""
        owned = self.nodes.owned
        return self.nodes.total(values[..., :owned] @ self.volume[:owned])

    def mean(self, values: np.ndarray) -> Any:
        return self.integral(values) / self.whole_volume

    def where(self, point: np.ndarray) -> str:
        return ", ".join(
            f"{'xyz'[i]} = {round(point[i] * 1e6, 6) + 0:.4g} um" for i in range(self.dimension)
        )

    def _region(self, name: str) -> np.ndarray:
        region, key = self.spec.regions[name], key_of(["regions", name])
        if region.tag is not None:
            shares = np.zeros(self._vertices.shape)
            cells = self.domain.tagged(f"{key}.tag", self.dimension, region.tag)
            shares[cells[cells < len(shares)]] = 1
        elif region.centre and region.radius:
            centre = np.array(region.centre)
            shares = cutting.shares_in_ball(self.corners(), self.cell_type, centre, region.radius)
        else:
            shares = cutting.shares_in_ranges(self.corners(), self.cell_type, region.ranges)
        if self.nodes.largest(shares.max(initial=0)) < 1e-12:
            raise CaseError(f"{key}: it covers none of the mesh; move it to {self.domain.bounds()}")
        return shares

    def _around_nodes(self, shares: np.ndarray) -> np.ndarray:
        """From shares of cells to shares of nodes, keeping the integral."""
        weights = self.cell_integrals
        if self.degree > 1:  # its basis functions may integrate to zero or less
            weights = np.broadcast_to(weights.sum(axis=1, keepdims=True), weights.shape)
            shares = shares.mean(axis=1, keepdims=True)
        parts = np.column_stack([self.on_nodes(weights * shares), self.on_nodes(weights)])
        part, whole = self.nodes.summed(parts).T
        return part / whole

    def coverage(self, region: str) -> np.ndarray:
        return self._around_nodes(self._shares[region])

    def _layers(self, value: Varying) -> list[tuple[np.ndarray, Any]]:
        """Each of the value's parts, with the share of each cell where it holds."""
        free, layers = np.ones(self._vertices.shape), []
        for name, part in reversed(list(value.regions.items())):
            layers.append((np.minimum(self._shares[name], free), part))
            free = free - layers[-1][0]
        return [*layers, (free, value.default)]

    def _note_hidden(self, key: str, value: Varying) -> None:
        for name, (shares, _) in zip(
            reversed(list(value.regions)), self._layers(value), strict=False
        ):
            if self.nodes.largest(shares.max(initial=0)) < 1e-9:
                self.remarks[f"{key}.{name}"] = "later regions cover this one, so it has no effect"

    def _evaluate(self, part: Any, x: np.ndarray) -> np.ndarray:
        if isinstance(part, tuple):
            return np.stack([self._evaluate(entry, x) for entry in part], axis=1)
        if isinstance(part, Formula):
            part = part.evaluate(lambda axis: x[:, "xyz".index(axis.removeprefix(INITIAL))])
        return np.broadcast_to(part, len(x))

    def _require(self, key: str, value: Varying, values: np.ndarray, x: np.ndarray) -> None:
        with together(self.comm):
            if (wrong := np.argwhere(~value.allowed.holds(values))).size:
                raise CaseError(
                    f"{key}: at {self.where(x[wrong[0, 0]])} it is {values[tuple(wrong[0])]:g} in "
                    f"SI units; it must be {value.allowed.wording}"
                )

    def nodal(self, key: str, value: Varying) -> np.ndarray:
        """A value at each node. Where regions meet, it is their mean by volume."""
        if value.uniform is not None:
            return np.full(self.nodes.local, value.uniform)
        result = np.zeros(self.nodes.local)
        self._note_hidden(key, value)
        for shares, part in self._layers(value):
            weight = self._around_nodes(shares)
            held = weight > 1e-12
            values = self._evaluate(part, self.x[held])
            self._require(key, value, values, self.x[held])
            result[held] += weight[held] * values
        return result

    def _by_cell(
        self, value: Varying, convert: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`convert` of a value at each cell's nodes, with jumps between cells."""
        result: Any = 0
        for shares, part in self._layers(value):
            weight = np.repeat(shares.mean(axis=1), self.cells.shape[1])
            held = np.flatnonzero(weight > 1e-12)
            x = self.x[self.cells.ravel()[held]]
            converted = convert(self._evaluate(part, x), x)
            layer = np.zeros((len(weight), *converted.shape[1:]))
            layer[held] = (converted.T * weight[held]).T
            result = result + layer
        return result.reshape(*self.cells.shape, *result.shape[1:])

    def hindrance(self, compartment: str) -> np.ndarray:
        """The tensor 1 / lambda^2 at each cell's nodes."""
        key = f"{compartment_key(compartment)}.tortuosity"
        value = self.spec.compartments[compartment].tortuosity
        assert value
        self._note_hidden(key, value)

        def inverse_square(tortuosity: np.ndarray, x: np.ndarray) -> np.ndarray:
            if tortuosity.ndim < 3:
                self._require(key, value, tortuosity, x)
                per_axis = tortuosity if tortuosity.ndim == 2 else tortuosity[:, None]
                return per_axis[:, :, None] ** -2.0 * np.eye(self.dimension)
            with together(self.comm):
                if not np.allclose(tortuosity, tortuosity.mT):
                    raise CaseError(f"{key}: a tensor must be symmetric and finite")
            self._require(
                f"{key} (along a principal axis)", value, np.linalg.eigvalsh(tortuosity), x
            )
            return np.linalg.inv(tortuosity @ tortuosity)

        return self._by_cell(value, inverse_square)

    def conductance(self, compartment: str) -> np.ndarray:
        """a / lambda^2 at each cell's nodes, per square metre of gradient in the mesh's unit."""
        value = self.spec.compartments[compartment].volume_fraction
        fraction = self._by_cell(value, lambda values, x: values) / self.domain.unit**2
        return fraction[..., None, None] * self.hindrance(compartment)

    @cached_property
    def volume_fractions(self) -> dict[str, np.ndarray]:
        fractions = {
            name: self.nodal(f"{compartment_key(name)}.volume_fraction", part.volume_fraction)
            for name, part in self.spec.compartments.items()
        }
        total = np.sum(list(fractions.values()), axis=0)
        with together(self.comm):
            if total.max(initial=0) > 1 + 1e-9:
                raise CaseError(
                    f"ecs.volume_fraction: with the cells' it sums to {total.max():g} at "
                    f"{self.where(self.x[total.argmax()])}; lower them to a sum of at most 1"
                )
        return fractions

    @cached_property
    def membranes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each cell compartment's capacitance and membrane density."""
        return {
            name: (
                self.nodal(f"cells.{name}.capacitance", cell.capacitance),
                self.nodal(f"cells.{name}.membrane_density", cell.membrane_density),
            )
            for name, cell in self.spec.cells.items()
        }
