"""Which linear solver a problem gets."""

import numpy as np

from edfem._numerics.linear.assembled import Banded, LinearSolver
from edfem._numerics.system.interface import Jacobian, Settings
from edfem._support.errors import warn

_DIRECT_UP_TO = {2: 6_000, 3: 1_500}  # unknowns


def choose_solver(
    jacobian: Jacobian, settings: Settings, direct_up_to: float = np.inf
) -> LinearSolver:
    system, asked, is_fast = jacobian.system, settings.linear, jacobian.takes_any_graph
    nodes, dimension, rank = system.nodes, system.space.cell_dimension, system.nodes.comm.rank
    # In one row of cells LU is cheap, and so near to the smoother that this too would be singular.
    is_a_row = dimension < 2 or nodes.total(2 * nodes.owned - system.space.cells.size) > 0
    limit = np.inf if is_a_row else min(_DIRECT_UP_TO[dimension], direct_up_to)
    large = nodes.total(nodes.owned * len(system.variables)) > limit
    default = "mg" if asked == "multigrid" or (large and not asked) else "lu"
    method = settings.petsc.get("pc_type", default)
    if asked and method != default:
        warn(rank, f"solver.linear: it has no effect beside solver.petsc.pc_type = {method}")
    if method == "mg" and is_fast:
        # SciPy is slow to import.
        from edfem._numerics.linear.coarsening import coarse_levels
        from edfem._numerics.linear.multigrid import Multigrid

        if levels := coarse_levels(system):
            return Multigrid(jacobian, settings, levels)
    if method == "mg" and (asked or "pc_type" in settings.petsc):
        reason = "the mesh is too small to coarsen" if is_fast else "it needs the fast assembly"
        warn(rank, f"solver.linear: a direct solver stands in for multigrid: {reason}")
    if method not in ("lu", "mg"):
        return LinearSolver(jacobian, settings, method)
    banded = dimension < 2 and nodes.comm.size == 1 and is_fast
    return Banded(jacobian, settings) if banded else LinearSolver(jacobian, settings, "lu")
