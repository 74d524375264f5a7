"""The edge of a region that is known only by a test of whether a point lies in it."""

from collections.abc import Callable

import basix
import numpy as np

from edfem._numerics.mesh.outlines import Contour
from edfem._numerics.mesh.space import Space

_HALVINGS = 14  # of an edge of a cell, which also keeps the contour off the nodes


def traced(space: Space, holds: Callable[[np.ndarray], np.ndarray]) -> Contour:
    """In each cell, the plane that best fits the places where the test changes along its edges."""
    signs, corners = 1.0 - 2 * holds(space.x)[space.vertices], space.x[space.vertices]
    pairs, reference = np.array(basix.topology(space.cell_type)[1]), basix.geometry(space.cell_type)
    cell, edge = np.nonzero(signs[:, pairs[:, 0]] != signs[:, pairs[:, 1]])
    first, second = pairs[edge].T
    along, ends = np.full((len(cell), 1), 0.5), (corners[cell, first], corners[cell, second])
    for halving in range(_HALVINGS):
        is_short = holds(ends[0] + along * (ends[1] - ends[0])) == (signs[cell, first] < 0)
        along += (is_short[:, None] - 0.5) / 2 ** (halving + 1)
    vertices = np.column_stack([reference, np.ones(len(reference))])
    crossings = vertices[first] + along * (vertices[second] - vertices[first])
    cut, place = np.unique(cell, return_inverse=True)
    # The vertices have a faint say, which gives the plane's level its sign.
    normal = np.tile(1e-12 * vertices.T @ vertices, (len(cut), 1, 1))
    np.add.at(normal, place, crossings[:, :, None] * crossings[:, None])
    levels = np.linalg.solve(normal, (signs[cut] @ vertices)[..., None])[..., 0] @ vertices.T
    levels /= np.maximum(abs(levels).max(axis=1, keepdims=True), 1e-300)
    is_sound = (levels * signs[cut] > 0).all(axis=1)  # no plane fits a saddle
    signs[cut[is_sound]] = levels[is_sound]
    return Contour(signs, space.cell_type)
