"""How simplices join, and how other cells are split into them. Cells are rows of vertices."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# The faces of a hexahedron in DOLFINx's order, in which a diagonal joins the first and the last.
_FACES = np.array(
    [[0, 1, 2, 3], [0, 1, 4, 5], [0, 2, 4, 6], [1, 3, 5, 7], [2, 3, 6, 7], [4, 5, 6, 7]]
)


def edges_of(corners: int) -> np.ndarray:
    """The two ends of each edge of a simplex with so many corners, as two rows."""
    return np.array(list(combinations(range(corners), 2))).T


def split(cells: np.ndarray) -> np.ndarray:
    """Quadrilaterals or hexahedra, each as a run of simplices with the same vertices.

    Every cut goes through the lowest vertex, so two neighbours cut their common face alike.
    """
    if cells.shape[1] == 4:
        is_falling = np.isin(cells.argmin(axis=1), (0, 3))[:, None]
        halves = np.where(is_falling, cells[:, [0, 1, 3, 0, 2, 3]], cells[:, [0, 1, 2, 1, 2, 3]])
        return halves.reshape(-1, 3)
    faces, apexes = cells[:, _FACES], cells.min(axis=1)
    opposite = faces[(faces != apexes[:, None, None]).all(axis=2)]
    return np.column_stack([apexes.repeat(6), split(opposite)])


def neighbours(cells: np.ndarray) -> np.ndarray:
    """The cell beyond the facet opposite each corner, or -1 at a wall."""
    width = cells.shape[1]
    facets = np.stack([np.delete(cells, k, axis=1) for k in range(width)], axis=1)
    facets = np.sort(facets.reshape(-1, width - 1), axis=1)
    order, found = np.lexsort(facets.T), np.full(cells.size, -1)
    (shared,) = np.nonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    found[first], found[second] = second // width, first // width
    return found.reshape(cells.shape)


def parts(cells: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A number for each cell. Chosen cells have the same one if chosen cells join them."""
    rows = np.flatnonzero(chosen).repeat(cells.shape[1])
    size = len(cells) + cells.max() + 1
    links = np.ones(len(rows), bool), (rows, len(cells) + cells[chosen].ravel())
    graph = sparse.csr_array(links, (size, size))
    return connected_components(graph, directed=False)[1][: len(cells)]


def around(cells: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """A mask of vertices, widened by one ring of cells."""
    return np.bincount(cells[vertices[cells].any(axis=1)].ravel(), minlength=len(vertices)) > 0
