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

_UNTOUCHED = 0.01  # of a field's range
_FOLDS = 3  # e-foldings in the whole run, below which growth is no danger


def growth_over_spread(equations: Equations, settings: Settings, roles: Roles) -> np.ndarray:
    """At each local node, over the rate at which its cells spread a field along one axis."""
    terms, system = equations.terms, equations.system
    nodes, found = system.nodes, Ghosted(system.nodes, 1)
    names = [name for name in system.variables.plain if roles.spreads[system.columns[name]]]
    slots = [system.variables.plain[name] for name in names]
    columns = [system.columns[name] for name in names]
    values = terms.state[: nodes.owned, columns]
    ends = [values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)]
    high, low = nodes.largest_of_each(np.array(ends)) * [[1], [-1]]
    watch = terms.watch(Accuracy(terms, settings).limits, settings.tolerance, settings.end)
    watch.longest_step(0.0, 0.0, terms.u[: nodes.owned].ravel(), False)
    growth, near = watch.rates[:, None], _UNTOUCHED * (high - low)
    is_free = ~system.held[: nodes.owned, slots]
    is_seeded = is_free & (growth * settings.end > _FOLDS)
    if has_gates := roles.may_jump.any():  # a cell that fires is unstable, but was led there
        is_untouched = np.minimum(values - low, high - values) < near
        is_seeded &= is_untouched & (is_untouched | (high == low)).all(axis=1, keepdims=True)
    else:
        is_seeded &= abs(terms.drains()[:, columns]) <= growth * near  # it is in balance
    # A front that pushes itself is unstable too, but only at a node here and there.
    found.set(1.0 * is_seeded.any(axis=1))
    cells = system.space.vertices
    in_whole_cells = np.zeros(nodes.local, bool)
    in_whole_cells[cells[found.array[cells, 0].all(axis=1)]] = True
    is_seeded &= in_whole_cells[: nodes.owned, None]
    found.set(0.0)
    if nodes.total(int(is_seeded.any())):
        if not has_gates:  # the tail also crosses tissue at that level in which nothing grows
            seeded = np.where(is_seeded, [values, -values, growth + 0 * values], -np.inf)
            top, bottom, most = nodes.largest_of_each(seeded.max(axis=1, initial=-np.inf))
            is_idle = is_free & ~is_seeded & (values <= top) & (-values <= bottom)
            growth, is_seeded = np.where(is_idle, most, growth), is_seeded | is_idle
        part, matrix = terms.linearise(system.held), equations.create_matrix(True)
        equations.fill(matrix, replace(part, reaction=0 * part.reaction), 0.0)
        spread = matrix.getDiagonal().array.reshape(nodes.owned, -1)[:, slots]
        spread /= system.space.node_sizes[: nodes.owned, None] * system.space.cell_dimension
        matrix.destroy()
        stored = growth * part.storage[: nodes.owned, slots]
        is_seeded &= spread > 0
        found.set(np.divide(stored, spread, np.zeros(spread.shape), where=is_seeded).max(axis=1))
    return found.array[:, 0]
