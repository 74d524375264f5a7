"""The conductance of a cell of the mesh that has layers in it.

Along the layers they conduct side by side, and across them in series. A cell can hold that only if
they lie along its own axes, as they always do in 1D.
"""

import numpy as np

from edfem._numerics.mesh.samples import Samples
from edfem._numerics.mesh.space import Space

LEAKY = 4.0  # the ratio of a cut cell's conductances along and across the edge
_LEAKY_WITHIN = 1.3  # the same for a barrier that none of the cell's nodes lies in
_STEEP = 1.3
_LEAST = 1e-14  # of a cell's mean conductance: what a sealed layer is given


def can_hold_layers(space: Space) -> bool:
    return space.cell_dimension == 1 or not space.simplex


def is_steep(tensors: np.ndarray) -> np.ndarray:
    """The cells whose nodes differ so much that their mean conducts over 1 % too well."""
    sizes = np.trace(tensors, axis1=2, axis2=3)
    return sizes.max(axis=1) > _STEEP * sizes.min(axis=1)


def layered(
    space: Space, nodal: np.ndarray, samples: Samples, at: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Tensors by cell and node, with those of the sampled cells taken from their values `at` the
    points. Also how many times too much a barrier then lets across, or 1 if none does, and the
    cells that have a barrier in them."""
    tensors = np.array(np.broadcast_to(nodal, (*space.cells.shape, *nodal.shape[2:])))
    cells, along, own, across = _in_series(space, samples, at)
    diagonal = along.diagonal(axis1=1, axis2=2)
    is_diagonal = abs(along).sum(axis=(1, 2)) <= (1 + 1e-9) * diagonal.sum(axis=1)
    # A thin barrier hardly shows in the logarithm, and a good conductor hardly in the resistance.
    place = cells.searchsorted(samples.cells)
    measures = np.log(own).sum(axis=1), (diagonal[place] / own).sum(axis=1)
    normal = np.minimum(*(_normal(space, samples, cells, values) for values in measures))
    normal *= is_diagonal[:, None]
    axes = np.arange(along.shape[1])
    is_held = normal.max(axis=1, initial=0) > 0.99
    ratios = _ratios(along, across)
    is_within = (across < 0.9 * tensors[cells][..., axes, axes].min(axis=1)).any(axis=1)
    leaks = ~is_held & (ratios > np.where(is_within, _LEAKY_WITHIN, LEAKY))
    along[:, axes, axes] = np.where(is_held[:, None] & (normal > 0.5), across, diagonal)
    tensors[cells] = along[:, None]
    leak = space.nodes.largest(float(ratios[leaks].max(initial=1)))
    return tensors, leak, cells[ratios > LEAKY]


def leak_of(space: Space, samples: Samples, at: np.ndarray, is_thin: np.ndarray) -> float:
    """Like `layered`'s, for cells that conduct as the mean of their parts.

    `is_thin` marks the cells with a layer that none of their nodes lies in.
    """
    cells, along, _, across = _in_series(space, samples, at)
    ratios = _ratios(along, across)
    leaks = ratios > np.where(is_thin[cells], _LEAKY_WITHIN, LEAKY)
    return space.nodes.largest(float(ratios[leaks].max(initial=1)))


def _in_series(space: Space, samples: Samples, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """The cells, their mean tensors, the points' conductances by axis, and those in series."""
    cells, along = samples.means(at)
    place, diagonal = cells.searchsorted(samples.cells), along.diagonal(axis1=1, axis2=2)
    own = np.maximum(at.diagonal(axis1=1, axis2=2), _LEAST * diagonal[place] + 1e-300)
    across = 1 / samples.means(1 / own)[1]
    if space.radial_power:  # a resistance adds up by length, over the area that it has
        radii = samples.x[:, :1] ** space.radial_power
        on_axis = space.corners()[cells, :, 0].min(axis=1) <= 0
        weighted = samples.means(1 / radii**2)[1] / samples.means(1 / (own * radii**2))[1]
        across[:, :1] = np.where(on_axis[:, None], across, weighted)[:, :1]
    return cells, along, own, across


def _ratios(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = along.diagonal(axis1=1, axis2=2) / across
    return np.nan_to_num(ratios, nan=1.0).max(axis=1, initial=1)


def _normal(space: Space, samples: Samples, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, the share of its values' variation that is along each axis of space."""
    count = space.ambient_dimension
    if count == 1 or not can_hold_layers(space):
        return np.full((len(cells), count), float(count == 1))
    place = cells.searchsorted(samples.cells)
    values = values - samples.means(values)[1][place]
    x = samples.x[:, :count] - samples.means(samples.x[:, :count])[1][place]
    x /= np.sqrt(samples.means(x**2)[1])[place]
    moments = sum(samples.means(values[:, None] * x**power)[1] ** 2 for power in (1, 2))
    # Only a box along the axes keeps what crosses it along one of them apart from the rest.
    extents = np.ptp(space.corners()[cells], axis=1).prod(axis=1) / space.domain.unit**count
    is_box = np.isclose(extents, space.cell_integrals[cells].sum(axis=1), rtol=1e-6) | bool(
        space.radial_power
    )
    return moments / (np.sum(moments, axis=1, keepdims=True) + 1e-300) * is_box[:, None]
