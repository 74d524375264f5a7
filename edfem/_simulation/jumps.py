"""Where the tissue's properties jump, for the gradients and fluxes that a result derives."""

from collections.abc import Mapping

import numpy as np

from edfem._numerics.mesh.space import Space

_SAME = 0.01  # a smaller share of a value is no jump


def at_jumps(space: Space, by_cell: Mapping[str, np.ndarray]) -> np.ndarray:
    """The local nodes whose cells differ in any of these values, which are by cell and node."""
    differs = np.zeros(space.cells.shape, bool)
    for values in (values for values in by_cell.values() if values.shape[1] > 1):
        own = values.reshape(*space.cells.shape, int(np.prod(values.shape[2:])))
        means = space.at_nodes(own)[space.cells]
        differs |= abs(own - means).max(axis=2) > _SAME / 2 * abs(means).max(axis=2)
    return space.nodes.summed(space.on_nodes(differs)) > 0
