"""Which linear solver a problem gets."""

import numpy as np

from edfem._errors import warn
from edfem._form.weak import PlainForm
from edfem._kernels.assembly import Assembly
from edfem._memory import release_freed_memory
from edfem._solve.linear import Banded, LinearSolver

_DIRECT_UP_TO = {1: np.inf, 2: 6_000, 3: 1_500}  # unknowns


def choose_solver(assembly: Assembly, plain: PlainForm | None) -> LinearSolver:
    solver, nodes, dimension = assembly.spec.solver, assembly.nodes, assembly.space.dimension
    large = nodes.total(assembly.u.owned.size) > _DIRECT_UP_TO[dimension]
    default = "mg" if solver.linear == "multigrid" or (large and not solver.linear) else "lu"
    method = solver.petsc.get("pc_type", default)
    if solver.linear and method != default:
        warn(
            nodes.comm.rank,
            f"solver.linear: it has no effect beside solver.petsc.pc_type = {method}",
        )
    if method == "mg" and not plain:
        # SciPy is slow to import.
        from edfem._solve.coarsening import coarse_levels
        from edfem._solve.multigrid import Multigrid

        if levels := coarse_levels(assembly):
            release_freed_memory()
            return Multigrid(assembly, levels)
    if method == "mg" and (solver.linear or "pc_type" in solver.petsc):
        reason = "it needs the fast assembly" if plain else "the mesh is too small to coarsen"
        warn(nodes.comm.rank, f"solver.linear: a direct solver stands in for multigrid: {reason}")
    if method not in ("lu", "mg"):
        return LinearSolver(assembly, method, plain)
    banded = dimension == 1 and nodes.comm.size == 1 and not plain
    return Banded(assembly) if banded else LinearSolver(assembly, "lu", plain)
