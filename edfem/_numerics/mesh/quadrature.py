"""A mesh's cells at the points of a quadrature rule, from Basix's tables.

In the arrays here, an axis along which nothing changes has length one.
"""

from functools import cached_property
from typing import NamedTuple

import basix
import dolfinx
import numpy as np

from edfem._numerics.grid import inverse
from edfem._numerics.mesh.ghosts import Nodes


class Rule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray


def vertex_rule(cell: basix.CellType) -> Rule:
    points = basix.geometry(cell)
    return Rule(points, np.full(len(points), basix.cell.volume(cell) / len(points)))


class Geometry:
    """The maps from the reference cell to this rank's cells, in the mesh's unit."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, nodes: Nodes) -> None:
        count, geometry = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.geometry
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._x, self._cells = geometry.x[:, : geometry.dim], geometry.dofmaps[0][:count]
        self._nodes, self.degree = nodes, self._element.degree

    def _mapped(self, table: np.ndarray, cells: slice) -> np.ndarray:
        """Sums over each cell's nodes, weighted by the table's last axis, as (cell, ..., axis)."""
        rows, own = table.reshape(-1, table.shape[-1]).T, self._cells[cells]
        sums = [x.take(own) @ rows for x in np.ascontiguousarray(self._x.T)]
        return np.stack(sums, axis=-1).reshape(len(own), *table.shape[:-1], len(sums))

    @cached_property
    def is_affine(self) -> bool:
        """Whether every cell of the whole mesh is a simplex, or has parallel faces."""
        points = self._element.points
        if len(points) == points.shape[1] + 1:
            return True
        at_origin = self._element.tabulate(1, 0 * points[:1])[:, 0, :, 0]
        twists = np.eye(len(points)) - at_origin[0] - points @ at_origin[1:]
        twist, size = (
            self._nodes.largest(float(abs(self._mapped(table, slice(None))).max(initial=0)))
            for table in (twists[twists.any(axis=1)], at_origin[1:])
        )
        return twist < 1e-11 * size

    def places(self, rule: Rule, cells: slice = slice(None)) -> np.ndarray:
        """As (cell, point, axis)."""
        return self._mapped(self._element.tabulate(0, rule.points)[0, :, :, 0], cells)

    def jacobians(self, rule: Rule, cells: slice = slice(None)) -> np.ndarray:
        """As (cell, point, reference axis, axis)."""
        points = rule.points[:1] if self.is_affine else rule.points
        return self._mapped(self._element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1), cells)


def stretch(jacobians: np.ndarray) -> np.ndarray:
    """A cell's volume over the reference cell's, as (cell, point)."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return abs(np.linalg.det(jacobians))
    return np.sqrt(abs(np.linalg.det(jacobians @ jacobians.mT)))


def pulled_back(tensors: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """The tensors that do on reference gradients what these do on true ones."""
    slopes = inverse(jacobians)
    return slopes.mT @ tensors @ slopes
