"""Quantities that jump where the tissue does, so that a mean around a node would mix two sides.

A result keeps the cells of the mesh that touch such a jump, each with its own values.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from edfem._model.tissue.quantities import Derivation, Quantities
from edfem._numerics.grid import Grid, stretch
from edfem._results.fieldfile import FieldReader
from edfem._results.gathering import quantities_in
from edfem._support.errors import warn

NODES, JUMPS, CUT = "nodes", "jumps", "cut"  # by cell; the last is 1 where a jump lies within it
SHARES, VOLUMES = "shares", "volumes"  # of each cell: in each region, and around each of its nodes
_CUTS = "an edge in the tissue cuts through the cell of the mesh"
_MOST_CUT = 0.05  # of an integral or of its volume, in cells that have only a mean over both sides


class EdgeCells:
    """Meets `Saved`, with nodes of its own for each cell, so that no gradient reaches beyond it."""

    def __init__(self, reader: FieldReader, cells: dict[str, np.ndarray]) -> None:
        cells = cells or {NODES: np.empty((0, reader.grid.cells.shape[1]), int)}
        self._reader, self._cells, self._nodes = reader, cells, cells[NODES].ravel()
        self.model, self.radial_power = reader.model, reader.radial_power
        self.node_count, whole = len(self._nodes), reader.grid
        own = np.arange(self.node_count).reshape(cells[NODES].shape)
        self.grid = Grid(whole.shape, whole.points[self._nodes], own)
        self._places = {tuple(nodes): place for place, nodes in enumerate(cells[NODES].tolist())}
        self._own = quantities_in(self) if self.node_count else {}
        self._mixes = cells[JUMPS].ravel() > 0 if self.node_count else np.zeros(0, bool)
        if whole.shape.dimension == 1:  # the slope at a wall reaches over two cells
            self._mixes |= np.bincount(whole.cells.ravel())[self._nodes] == 1

    def read(self, name: str, times: np.ndarray) -> np.ndarray:
        values = self._reader.read(name, times)[:, self._nodes]
        if name in self._cells:  # a volume fraction, which is stored as a mean over both sides
            means = self._reader.constant(name)[self._nodes, 0]
            values = values * self.constant(name)[:, 0] / np.where(means > 0, means, 1)
        return values

    def constant(self, name: str) -> np.ndarray:
        if name in self._cells:
            return self._cells[name].reshape(self.node_count, -1)
        return self._reader.constant(name)[self._nodes]

    def at_nodes(self, quantities: Quantities) -> dict[str, Derivation]:
        """The quantities, with a vector at a jump as the mean of what its cells have."""
        return {
            name: self._mended(name, own, partial(self._areas, own)) if own.is_vector else own
            for name, own in quantities.items()
        }

    def within(
        self, name: str, whole: Derivation, region: str | None, weights: np.ndarray
    ) -> Derivation:
        """For an integral with these weights: at a jump, the mean over the region's cells."""
        if not (self.node_count and VOLUMES in self._cells and needs_its_cells(name, whole)):
            return whole
        volumes = self._cells[VOLUMES]
        if region is not None:
            volumes = volumes * self._cells[SHARES][:, [self.model["regions"].index(region)]]
        exists = self.constant(f"{name.partition('.')[0]}.volume_fraction")[:, 0] > 0
        found = self._mended(name, whole, lambda: volumes.ravel() * exists)
        cut = np.unique(self._cells[NODES][self._cells[CUT] > 0])

        def compute(times: np.ndarray) -> np.ndarray:
            values = found.compute(times)
            sizes = np.nansum(abs(np.atleast_3d(values)), axis=(0, 2))
            parts = abs(weights), abs(weights) * sizes
            if any(own[cut].sum() > _MOST_CUT * own.sum() for own in parts):
                _warn_of_a_cut("in much of what this is over")
            return values

        return replace(found, compute=compute) if cut.size else found

    def at_points(
        self, quantities: Quantities, nodes: np.ndarray
    ) -> tuple[dict[str, Derivation], np.ndarray]:
        """For points in the cells with these `nodes`: what may jump, with the values of this
        object's own nodes after the others, and the nodes to read those from."""
        nodes, width, is_cut = nodes.copy(), nodes.shape[1], False
        for point in np.flatnonzero(np.isin(nodes, self._nodes).all(axis=1)):
            if (place := self._places.get(tuple(nodes[point].tolist()))) is not None:
                nodes[point] = self._reader.node_count + place * width + np.arange(width)
                is_cut |= bool(self._cells[CUT][place])

        def joined(name: str, own: Derivation, times: np.ndarray) -> np.ndarray:
            beside = self._own[name].compute(times) if name in self._own else None
            whole = own.compute(times)
            return np.concatenate([whole, whole[:, self._nodes] if beside is None else beside], 1)

        found = {
            name: replace(own, compute=partial(joined, name, own)) if own.may_jump else own
            for name, own in quantities.items()
        }
        return with_warnings_of_a_cut(found) if is_cut else found, nodes

    def _areas(self, vector: Derivation) -> np.ndarray:
        corners, shape, n = self.grid.points[self.grid.cells], self.grid.shape, vector.compartment
        sizes = stretch(shape.slopes(shape.nodes) @ corners[:, None]).ravel()
        # A flux is per area of its compartment.
        return sizes * self.constant(f"{n}.volume_fraction")[:, 0] if n else sizes

    def _mended(self, name: str, whole: Derivation, shares: Callable[[], np.ndarray]) -> Derivation:
        def compute(times: np.ndarray) -> np.ndarray:
            found, own = whole.compute(times).copy(), np.atleast_3d(self._own[name].compute(times))
            values = np.atleast_3d(found)
            weights = shares() * self._mixes * ~np.isnan(own).any(axis=(0, 2))
            sums, sizes = np.zeros(values.shape), np.bincount(self._nodes, weights, values.shape[1])
            parts = np.nan_to_num(own) * weights[:, None]
            np.add.at(sums.swapaxes(0, 1), self._nodes, parts.swapaxes(0, 1))
            values[:, sizes != 0] = sums[:, sizes != 0] / sizes[sizes != 0, None]
            return found

        return replace(whole, compute=compute) if name in self._own else whole


def is_derived_at_a_jump(name: str, quantity: Derivation) -> bool:
    return quantity.may_jump and not name.endswith(".volume_fraction")


def needs_its_cells(name: str, quantity: Derivation) -> bool:
    """Whether its integral does. The nodes' weights have the jumps of a density in them."""
    return is_derived_at_a_jump(name, quantity) and not quantity.is_per_tissue


def _warn_of_a_cut(where: str) -> None:
    warn(
        0,
        f"{where}, {_CUTS}, or the tissue changes steeply in it, so a flux, a gradient, an amount "
        "or a value of the tissue is a mean over the cell; put the edge on nodes, refine the mesh, "
        "or read further from it",
    )


def with_warnings_of_a_cut(quantities: dict[str, Derivation]) -> dict[str, Derivation]:
    """Each that may jump warns when it is read."""

    def compute(own: Derivation, times: np.ndarray) -> np.ndarray:
        _warn_of_a_cut("at one of these points")
        return own.compute(times)

    return {
        name: replace(own, compute=partial(compute, own)) if own.may_jump else own
        for name, own in quantities.items()
    }


@contextmanager
def cuts_unremarked() -> Iterator[None]:
    """For a picture: some of its points always lie in cut cells, and it shows those as they are."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{_CUTS}")
        yield
