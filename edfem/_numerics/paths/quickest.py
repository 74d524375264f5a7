"""The first arrival at each vertex, by Dijkstra's method on a graph of straight paths.

Along the edges alone, paths zigzag and are up to 40 % too long. So in triangles the graph has
more points on each edge, and all are joined within a cell. Tetrahedra would need hundreds each,
and get shortcuts across many cells instead.
"""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from edfem._numerics.paths.rays import Rays
from edfem._numerics.paths.simplices import edges_of

ON_AN_EDGE = 8  # points. Paths on a cortex are then at most 0.8 % too long.
_STRAIGHT = 1e-3  # of a time: if shortcuts gain less at every vertex, no more are sought


def links_per_triangle(on_an_edge: int) -> int:
    return 3 * on_an_edge * (on_an_edge + 2)


class Paths:
    def __init__(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        crossings: np.ndarray,
        on_an_edge: int = ON_AN_EDGE,
    ) -> None:
        """`crossings` has the time along each cell's `edges_of`, or infinity where it blocks."""
        is_open = np.isfinite(crossings).all(axis=1)
        cells, crossings = cells[is_open].astype(np.int64), crossings[is_open]
        self._points, self._count = points, len(points)
        self._inner = on_an_edge * (cells.shape[1] == 3)
        ends = cells[:, edges_of(cells.shape[1])]
        keys, edges = np.unique(self._key(ends[:, 0], ends[:, 1]), return_inverse=True)
        self._ends, edges = np.array(np.divmod(keys, self._count)), edges.reshape(crossings.shape)
        quickest = np.full(len(keys), np.inf)
        np.minimum.at(quickest, edges, crossings)
        inner = self._count + np.arange(len(keys) * self._inner).reshape(len(keys), self._inner)
        chains = np.column_stack([self._ends[0], inner, self._ends[1]]).astype(np.int32)
        steps = (quickest / (self._inner + 1)).repeat(self._inner + 1)
        links: list[tuple[np.ndarray, ...]] = [
            (chains[:, :-1].ravel(), chains[:, 1:].ravel(), steps)
        ]
        if self._inner:
            is_reversed = (ends[:, 0] > ends[:, 1])[..., None]
            own = np.where(is_reversed, inner[edges][..., ::-1], inner[edges])
            own = np.hstack([cells, own.reshape(len(cells), 3 * self._inner)]).astype(np.int32)
            links.append(self._across(own, crossings))
        self._size = self._count + inner.size + 1  # the last point leads to all starts
        self._graph = self._linked(*map(np.concatenate, zip(*links, strict=True)))
        self._rays = Rays(points, cells, crossings) if cells.shape[1] == 4 else None

    def _key(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.minimum(first, second).astype(np.int64) * self._count + np.maximum(first, second)

    def _linked(self, first: np.ndarray, second: np.ndarray, times: np.ndarray) -> sparse.csr_array:
        ends = first.astype(np.int32, copy=False), second.astype(np.int32, copy=False)
        return sparse.csr_array((times, ends), (self._size, self._size))

    def _across(self, own: np.ndarray, crossings: np.ndarray) -> tuple[np.ndarray, ...]:
        """The links between a triangle's points that are not on the same edge."""
        corners, (first, second) = np.eye(3), edges_of(3)
        along = np.arange(1, self._inner + 1)[:, None] / (self._inner + 1)
        on_edges = corners[first, None] * (1 - along) + corners[second, None] * along
        shares = np.vstack([corners, *on_edges])
        pairs = np.array(list(combinations(range(len(shares)), 2)))
        pairs = pairs[shares[pairs].sum(axis=1).all(axis=1)]
        steps = shares[pairs[:, 1]] - shares[pairs[:, 0]]
        squares = crossings**2 @ -(steps[:, first] * steps[:, second]).T
        times = np.sqrt(squares.clip(0, out=squares), out=squares)
        return own[:, pairs[:, 0]].ravel(), own[:, pairs[:, 1]].ravel(), times.ravel()

    def arrivals(self, starts: np.ndarray) -> np.ndarray:
        """From the times at which fronts start at some vertices. The others have infinity."""
        along = np.arange(1, self._inner + 1) / (self._inner + 1)
        low, high = starts[self._ends][..., None]
        starts = np.append(starts, low * (1 - along) + high * along)
        (own,) = np.nonzero(np.isfinite(starts))
        offset = starts[own].min(initial=0) - 1  # since SciPy takes a link of zero for none
        graph = self._graph + self._linked(0 * own + self._size - 1, own, starts[own] - offset)
        if self._rays:
            return self._straightened(graph, self._rays)[: self._count] + offset
        return dijkstra(graph, False, self._size - 1)[: self._count] + offset

    def _straightened(self, graph: sparse.csr_array, rays: Rays) -> np.ndarray:
        """Let each vertex try to skip its path's last corner, or to go by another one nearby."""
        count, tried, before = self._count, self._key(*self._ends), np.full(self._size, np.inf)
        vertex, beside = np.hstack([self._ends, self._ends[::-1]])
        adjacent = sparse.csr_array((np.ones(len(vertex), bool), (vertex, beside)), graph.shape)
        while True:
            times, corners = dijkstra(graph, False, count, return_predecessors=True)
            if not (times < before * (1 - _STRAIGHT)).any():
                return times
            before, corners = times, np.where(corners < 0, count, corners)
            (skipping,) = np.nonzero(corners[corners] != count)
            new = [self._key(skipping, corners[corners[skipping]])]
            moving, moved = adjacent[corners].nonzero()
            # Of each vertex's many choices, the pace along a known line picks the one to try.
            for choices in ([vertex, corners[beside], beside], [moving, moved, moving]):
                end, corner, like = choices
                is_new = (corner != count) & (corner != end) & (corners[like] != count)
                is_new &= ~np.isin(self._key(end, corner), tried)
                end, corner, like = (own[is_new] for own in choices)
                ways = self._points[[end, like]] - self._points[[corner, corners[like]]]
                ratios = np.divide(*np.linalg.norm(ways, axis=2))
                guesses = times[corner] + (times[like] - times[corners[like]]) * ratios
                order = np.lexsort((guesses, end))
                best = order[np.unique(end[order], return_index=True)[1]]
                new.append(self._key(end[best], corner[best]))
            keys = np.setdiff1d(np.concatenate(new), tried)
            tried, (first, second) = np.append(tried, keys), np.divmod(keys, count)
            is_open = np.isfinite(taken := rays.times(first, second))
            graph = graph + self._linked(first[is_open], second[is_open], taken[is_open])
