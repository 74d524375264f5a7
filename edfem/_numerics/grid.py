"""Lagrange cells in VTK's node order: locating points, interpolating, and nodal gradients."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from edfem._numerics.triangles import Triangles

if TYPE_CHECKING:
    from scipy.sparse import csr_array

VERTEX = 1  # the cell type of a point model
# Each VTK cell type's nodes in its reference cell. Each digit is a coordinate, in halves.
_NODES = {
    VERTEX: "",
    3: "0 2",
    5: "00 20 02",
    9: "00 20 22 02",
    10: "000 200 020 002",
    12: "000 200 220 020 002 202 222 022",
    21: "0 2 1",
    22: "00 20 02 10 11 01",
    28: "00 20 22 02 10 21 12 01 11",
    24: "000 200 020 002 100 110 010 001 101 011",
    29: "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111",
}
VTK_TYPES = {  # for degrees 1 and 2
    "interval": (3, 21),
    "triangle": (5, 22),
    "quadrilateral": (9, 28),
    "tetrahedron": (10, 24),
    "hexahedron": (12, 29),
}
# How far outside a cell a point may lie, in cell sizes: a curved surface bulges past its facets.
OUTSIDE = 0.1
NEAR = 0.05  # of a curved surface's diagonal: a point within this distance moves onto it


class Shape:
    def __init__(self, vtk_type: int) -> None:
        self.vtk_type = vtk_type
        self.nodes = np.array([list(map(int, node)) for node in _NODES[vtk_type].split(" ")]) / 2
        self.dimension, self.degree = self.nodes.shape[1], 1 + (vtk_type > 20)
        self.simplex = self.nodes.sum(axis=1).max() <= 1
        powers = np.array(list(itertools.product(range(self.degree + 1), repeat=self.dimension)))
        self._powers = powers[powers.sum(axis=1) <= self.degree] if self.simplex else powers
        self._basis = np.linalg.inv((self.nodes[:, None] ** self._powers).prod(axis=2))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The basis functions at reference points, with shape (point, basis function)."""
        return (points[:, None] ** self._powers).prod(axis=2) @ self._basis

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The basis functions' gradients, with shape (point, reference axis, basis function)."""
        lowered = np.maximum(self._powers - np.eye(self.dimension, dtype=int)[:, None], 0)
        return ((points[:, None, None] ** lowered).prod(axis=3) * self._powers.T) @ self._basis

    def excess(self, points: np.ndarray) -> np.ndarray:
        """How far outside the reference cell each point is; negative inside."""
        far = points.sum(axis=1) if self.simplex else points.max(axis=1)
        return np.maximum(-points.min(axis=1), far - 1)


def stretch(jacobians: np.ndarray) -> np.ndarray:
    """The size of cells over that of the reference cell, also where they lie in more dimensions."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return abs(np.linalg.det(jacobians))
    return np.sqrt(np.linalg.det(jacobians @ jacobians.mT))


def inverse(jacobians: np.ndarray) -> np.ndarray:
    """From slopes in the reference cell to a gradient, which on a surface lies along it."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    return jacobians.mT @ np.linalg.inv(jacobians @ jacobians.mT)


def is_on_a_node(weights: np.ndarray) -> np.ndarray:
    """For each point, from the weights that `Grid.locate` gives."""
    return (abs(weights - 1) < 1e-9).any(axis=1)


def interpolated(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum over the last axis. A NaN counts only if it has a weight, so an edge has a value."""
    if not (gaps := np.isnan(values)).any():
        return (values * weights).sum(axis=-1)
    missing = (gaps * abs(weights)).sum(axis=-1)
    found = (np.where(gaps, 0, values) * weights).sum(axis=-1)
    return found / np.where(missing < 1e-3, 1 - missing, np.nan)


@dataclass
class Grid:
    shape: Shape
    points: np.ndarray  # (node, axis), in micrometres
    cells: np.ndarray
    diagonal: float | None = None  # of the box around the whole mesh, if this is only a part of it

    @property
    def is_surface(self) -> bool:
        """Whether its cells are triangles in 3D."""
        return self.points.shape[1] > self.shape.dimension

    def locate(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each target: its cell's nodes, their weights, and how far outside that cell it is."""
        width = self.cells.shape[1]
        nodes, weights = np.zeros((len(targets), width), int), np.zeros((len(targets), width))
        excess = np.full(len(targets), np.inf)
        if not self.shape.dimension:
            return nodes, weights + 1, np.zeros(len(targets)) if len(self.cells) else excess
        if not (len(self.cells) and len(targets)):
            return nodes, weights, excess
        if self.is_surface:
            reach = NEAR * (self.diagonal or float(np.linalg.norm(np.ptp(self.points, axis=0))))
            cell, shares, distances = self._triangles.nearest(targets, reach)
            return self.cells[cell], self.shape.values(shares[:, 1:]), OUTSIDE * distances / reach
        target, cell = self._candidates(targets)
        corners = self.points[self.cells[cell]]
        low, high = corners.min(axis=1), corners.max(axis=1)
        size = high - low
        near = (abs(targets[target] - (low + high) / 2) <= (0.5 + OUTSIDE) * size).all(axis=1)
        target, cell, corners = target[near], cell[near], corners[near]
        reference = np.tile(self.shape.nodes.mean(axis=0), (len(cell), 1))
        for _ in range(8):  # Newton's method for the inverse map
            miss = targets[target] - np.einsum("pn,pnx->px", self.shape.values(reference), corners)
            if abs(miss).max(initial=0) < 1e-12 * size.max(initial=0):
                break
            jacobian = (self.shape.slopes(reference) @ corners).mT
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(self.shape.dimension)
            reference = np.clip(
                reference + np.linalg.solve(jacobian, miss[..., None])[..., 0], -9, 9
            )
        found = self.shape.excess(reference)
        order = np.lexsort((found, target))
        hit, first = np.unique(target[order], return_index=True)
        best = order[first]
        nodes[hit], excess[hit] = self.cells[cell[best]], found[best]
        # Move a point that is just outside its cell onto the cell's boundary.
        inside = np.clip(reference[best], 0, 1)
        inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1) if self.shape.simplex else 1
        weights[hit] = self.shape.values(inside)
        return nodes, weights, excess

    def way_off(self, targets: np.ndarray) -> np.ndarray:
        """How far each target is from a surface, if it is near, but further than a facet sags."""
        nodes, weights, excess = self.locate(targets)
        corners = self.points[nodes]
        ways = np.linalg.norm(targets - np.einsum("pn,pnx->px", weights, corners), axis=1)
        sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        return np.where((excess <= OUTSIDE) & (ways > OUTSIDE * sizes), ways, 0)

    @cached_property
    def _triangles(self) -> Triangles:
        return Triangles(self.points[self.cells[:, :3]])

    def _candidates(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a target and a cell that may hold it."""
        centres, reach = self._balls
        if len(targets) * len(centres) < 2e6 or len(targets) < 5:
            distance = np.linalg.norm(targets[:, None] - centres, axis=2)
            target, cell = np.nonzero(distance <= reach)
            return target, cell
        from scipy.spatial import KDTree

        low, high = targets.min(axis=0), targets.max(axis=0)
        cells = np.flatnonzero(np.linalg.norm(centres - centres.clip(low, high), axis=1) <= reach)
        near = KDTree(targets).query_ball_point(centres[cells], reach[cells])
        target = np.fromiter(itertools.chain.from_iterable(near), int)
        return target, cells.repeat(np.fromiter(map(len, near), int))

    @cached_property
    def _balls(self) -> tuple[np.ndarray, np.ndarray]:
        centres = sum(self.points[nodes] for nodes in self.cells.T) / self.cells.shape[1]
        radii = [np.linalg.norm(self.points[nodes] - centres, axis=1) for nodes in self.cells.T]
        return np.asarray(centres), np.max(radii, axis=0) * (1 + 2 * OUTSIDE)

    def within(self, has: np.ndarray) -> "Grid":
        """The cells whose nodes are all in a mask."""
        return replace(self, cells=self.cells[has[self.cells].all(axis=1)])

    def lumped_volumes(self) -> np.ndarray:
        """Each node's share of the volume, for degree 1."""
        jacobians = self.shape.slopes(self.shape.nodes) @ self.points[self.cells][:, None]
        size = 1 / math.factorial(self.shape.dimension) if self.shape.simplex else 1
        shares = stretch(jacobians) * size / self.cells.shape[1]
        return np.bincount(self.cells.ravel(), shares.ravel(), len(self.points))

    @cached_property
    def gradient(self) -> list["csr_array"]:
        """A sparse matrix for each axis, giving the volume-weighted mean derivative at nodes."""
        from scipy import sparse

        count, corners = len(self.points), self.points[self.cells]
        axes = self.points.shape[1]
        parts = [sparse.csr_array((count, count)) for _ in range(axes)]
        volume, planes = np.zeros(count), np.zeros((count * self.is_surface, axes, axes))
        for nodes, slopes in zip(self.cells.T, self.shape.slopes(self.shape.nodes), strict=True):
            jacobian = slopes @ corners
            size = stretch(jacobian)
            volume += np.bincount(nodes, size, count)
            to_space = inverse(jacobian) * size[:, None, None]
            weights, places = (
                to_space @ slopes,
                (nodes.repeat(len(self.cells.T)), self.cells.ravel()),
            )
            for axis in range(axes):
                parts[axis] += sparse.csr_array((weights[:, axis].ravel(), places), (count, count))
            if self.is_surface:
                np.add.at(planes, nodes, to_space @ jacobian)
        volume[volume == 0] = 1
        parts = [sparse.diags_array(1 / volume) @ part for part in parts]
        if not self.is_surface:
            return parts
        # At a fold the mean of the cells' gradients is shorter than they are. This restores it.
        sizes, directions = np.linalg.eigh(planes / volume[:, None, None])
        factors = sizes / np.maximum(sizes, 0.1) ** 1.5  # zero along the normal
        unfold = directions * factors[:, None] @ directions.mT
        return [
            sum(sparse.diags_array(unfold[:, a, b]) @ parts[b] for b in range(axes))
            for a in range(axes)
        ]
