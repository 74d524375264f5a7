"""GMRES with PETSc's multigrid, for all the unknowns at once.

The membrane ties a node's unknowns tightly together, so the smoother is an ILU of whole nodes.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from edfem._kernels.assembly import Assembly
from edfem._kernels.jacobian import Linearisation
from edfem._kernels.product import Product
from edfem._memory import release_freed_memory
from edfem._solve.coarsening import Level
from edfem._solve.linear import LinearSolver

_FEW, _MANY = 5, 30  # Krylov vectors: most problems never need the memory for many
# Factorising in place saves memory but is slower, and for wider blocks PETSc 3.25 gets it wrong.
_LARGE, _WIDEST = 200_000, 7


class Multigrid(LinearSolver):
    reach, looseness = 2.5, 0.05  # Newton's iteration does the rest

    def __init__(self, assembly: Assembly, levels: list[Level]) -> None:
        super().__init__(assembly, "mg")
        self._levels, self._product = levels, Product(assembly)
        self.operator = self._product.matrix
        self._large = self.matrix.size[0] > _LARGE

    def options(self, tolerance: float) -> dict[str, str]:
        serial = self.assembly.nodes.comm.size == 1
        in_place = serial and self._large and len(self.assembly.unknowns) <= _WIDEST
        finest = f"mg_levels_{len(self._levels)}_"
        # Without an overlap on the finest level, a cut between ranks costs a third more iterations.
        # A consistent mass matrix couples the ranks so strongly that every level needs one.
        coarser = "bjacobi" if self.assembly.space.degree == 1 else "asm"
        return super().options(tolerance) | {
            "ksp_rtol": repr(self.looseness),
            "ksp_max_it": "100",
            "ksp_gmres_restart": str(_FEW),
            "pc_mg_type": "kaskade",  # smoothing only on the way up halves the cost of a cycle
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": "1",
            # One level's option comes first: PETSc counts it as set once that for all levels is.
            f"{finest}pc_type": "ilu" if serial else "asm",
            "mg_levels_pc_type": "ilu" if serial else coarser,
            **({f"{finest}pc_factor_in_place": "true"} if in_place else {}),
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "lu" if serial else "redundant",
        }

    def _prepare(self, pc: Any) -> None:
        count, given = len(self._levels), self.assembly.spec.solver.petsc
        self._may_grow = (
            "ksp_gmres_restart" not in given and given.get("ksp_type", "gmres") == "gmres"
        )
        pc.setType("mg")
        pc.setMGLevels(count + 1)
        for index, level in enumerate(self._levels):
            pc.setMGInterpolation(count - index, level.interpolation)
            pc.getMGSmoother(count - index - 1).setOperators(level.matrix)

    def assemble(self, part: Linearisation, shift: float) -> None:
        matrix, volume = self.matrix, self.assembly.space.node_sizes
        matrix.setUnfactored()
        for level in self._levels:
            part.fill(matrix, shift)
            diagonal = matrix.getDiagonal().array
            if matrix is self.matrix:
                self._product.take(part, diagonal)
            part = level.restricted(part, volume, diagonal)
            matrix, volume = level.matrix, np.ones(level.graph.nodes.owned)
        self._pinned(part).fill(matrix, shift)
        self.follow(shift)
        # Under MPI, petsc4py frees the temporary vectors above only when all ranks ask it to.
        PETSc.garbage_cleanup(self.matrix.comm)
        if self._large:
            release_freed_memory()

    def follow(self, shift: float) -> None:
        self.shift = self._product.shift[0] = shift
        if self._ksp.getIterationNumber() > 2 * _FEW and self._may_grow:
            self._ksp.setGMRESRestart(_MANY)

    def destroy(self) -> None:
        super().destroy()
        for level in self._levels:
            level.matrix.destroy()
            level.interpolation.destroy()
