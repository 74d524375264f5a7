"""The cells that a front needs ahead of it, if it invades a state that is unstable.

Where the least trace of a field multiplies, the far tail of a front sets its speed. That tail is
too small to show as an error, and would run ahead on large cells. So all such tissue is refined.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import Equations

_UNTOUCHED = 0.01  # of a field's range, from either end
_FOLDS = 3  # e-foldings in the whole run, below which growth is no danger
_GROWTH = 200  # tolerances: growth over the rate at which a cell spreads, along one axis


def growth_over_spread(
    equations: Equations, coupled: Collection[str], tolerance: float, end: float
) -> np.ndarray:
    """At each local node, over what is allowed. It goes with the square of the cells' size."""
    terms, system = equations.terms, equations.system
    nodes, found = system.nodes, Ghosted(system.nodes, 1)
    names = [name for name in system.variables.plain if name in coupled]
    slots = [system.variables.plain[name] for name in names]
    values = terms.state[: nodes.owned, [system.columns[name] for name in names]]
    ends = [values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)]
    high, low = np.max(nodes.comm.allgather(ends), axis=0) * [[1], [-1]]
    is_untouched = np.minimum(values - low, high - values) < _UNTOUCHED * (high - low)
    part = terms.linearise(system.held)
    growth, storage = (
        -part.reaction[: nodes.owned, slots, slots],
        part.storage[: nodes.owned, slots],
    )
    is_seeded = (
        is_untouched & (growth * end > _FOLDS * storage) & ~system.held[: nodes.owned, slots]
    )
    if nodes.total(int(is_seeded.any())):
        matrix = equations.create_matrix(True)
        equations.fill(matrix, replace(part, reaction=0 * part.reaction), 0.0)
        spread = matrix.getDiagonal().array.reshape(nodes.owned, -1)[:, slots]
        spread /= system.space.node_sizes[: nodes.owned, None] * system.space.cell_dimension
        matrix.destroy()
        ratios = np.divide(growth, spread, np.zeros(growth.shape), where=is_seeded & (spread > 0))
        found.set(ratios.max(axis=1) / (_GROWTH * tolerance))
    return found.array[:, 0]
