"""The time along straight lines between the vertices of tetrahedra, cell by cell."""

import numpy as np

from edfem._numerics.paths.simplices import edges_of, neighbours

_NUDGE = 1e-6  # of a cell


class Rays:
    def __init__(self, points: np.ndarray, cells: np.ndarray, crossings: np.ndarray) -> None:
        self._squares, self._neighbours = crossings**2, neighbours(cells)
        corners = np.concatenate([points[cells], np.ones((*cells.shape, 1))], axis=2)
        self._to_shares = np.linalg.inv(corners)
        self._homes = np.zeros(len(points), int)
        self._homes[cells] = np.arange(len(cells))[:, None]
        # A line that met an edge exactly would have no next cell, so its ends move a little.
        self._ends = np.column_stack([points, np.ones(len(points))])
        if len(cells):
            shares = np.random.default_rng(0).dirichlet(np.full(4, 5), len(points))
            within = np.einsum("pk,pka->pa", shares, corners[self._homes])
            self._ends += _NUDGE * (within - self._ends)

    def times(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Infinity for a line that leaves the cells."""
        times, gone = np.zeros((2, len(first)))
        rays, cells, (a, b) = np.arange(len(first)), self._homes[first], edges_of(4)
        lines = np.stack([self._ends[first], self._ends[second] - self._ends[first]], axis=1)
        for _ in range(len(self._squares)):  # no line enters a cell twice
            if not len(rays):
                break
            shares, slopes = (lines[rays] @ self._to_shares[cells]).swapaxes(0, 1)
            exits = np.divide(-shares, slopes, np.full(shares.shape, np.inf), where=slopes < 0)
            reached = exits.min(axis=1).clip(gone[rays], 1)
            square = -np.einsum("re,re->r", slopes[:, a] * slopes[:, b], self._squares[cells])
            times[rays] += (reached - gone[rays]) * np.sqrt(square.clip(0))
            gone[rays], cells = reached, self._neighbours[cells, exits.argmin(axis=1)]
            goes_on = (reached < 1) & (cells >= 0)
            rays, cells = rays[goes_on], cells[goes_on]
        return np.where(gone < 1 - 100 * _NUDGE, np.inf, times)
