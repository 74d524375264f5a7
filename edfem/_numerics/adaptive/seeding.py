"""The cells that a front needs ahead of it, if it invades a state that is unstable.

Where the least trace of a field multiplies, the far tail of a front sets its speed. That tail is
too small to show as an error, and would run ahead on large cells. So all such tissue is refined.
"""

from dataclasses import replace

import numpy as np

from edfem._numerics.adaptive.estimator import Roles
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import Equations, Settings
from edfem._numerics.tolerances import Accuracy

_UNTOUCHED = 0.01  # of a field's range, from either end
_FOLDS = 3  # e-foldings in the whole run, below which growth is no danger
_GROWTH = 250  # tolerances: growth over the rate at which a cell spreads, along one axis


def growth_over_spread(equations: Equations, settings: Settings, roles: Roles) -> np.ndarray:
    """At each local node, over what is allowed. It goes with the square of the cells' size."""
    terms, system = equations.terms, equations.system
    nodes, found = system.nodes, Ghosted(system.nodes, 1)
    names = [name for name in system.variables.plain if roles.spreads[system.columns[name]]]
    slots = [system.variables.plain[name] for name in names]
    values = terms.state[: nodes.owned, [system.columns[name] for name in names]]
    ends = [values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)]
    high, low = np.max(nodes.comm.allgather(ends), axis=0) * [[1], [-1]]
    is_untouched = np.minimum(values - low, high - values) < _UNTOUCHED * (high - low)
    if roles.may_jump.any():  # a cell that fires is unstable too, but some field has led it there
        is_untouched &= (is_untouched | (high == low)).all(axis=1, keepdims=True)
    watch = terms.watch(Accuracy(terms, settings).limits, settings.tolerance, settings.end)
    watch.longest_step(0.0, 0.0, terms.u[: nodes.owned].ravel(), False)
    growth = watch.rates[:, None]
    is_seeded = is_untouched & (growth * settings.end > _FOLDS) & ~system.held[: nodes.owned, slots]
    if nodes.total(int(is_seeded.any())):
        part, matrix = terms.linearise(system.held), equations.create_matrix(True)
        equations.fill(matrix, replace(part, reaction=0 * part.reaction), 0.0)
        spread = matrix.getDiagonal().array.reshape(nodes.owned, -1)[:, slots]
        spread /= system.space.node_sizes[: nodes.owned, None] * system.space.cell_dimension
        matrix.destroy()
        stored = growth * part.storage[: nodes.owned, slots]
        ratios = np.divide(stored, spread, np.zeros(spread.shape), where=is_seeded & (spread > 0))
        found.set(ratios.max(axis=1) / (_GROWTH * settings.tolerance))
    return found.array[:, 0]
