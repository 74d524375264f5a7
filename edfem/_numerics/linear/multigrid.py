"""GMRES with PETSc's multigrid, for all the unknowns at once.

A node's unknowns can be tied tightly together, so the smoother is an ILU of whole nodes.
"""

import ctypes
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from edfem._numerics.linear.assembled import LinearSolver
from edfem._numerics.linear.coarsening import Level
from edfem._numerics.system.interface import Jacobian, Linearisation, Settings
from edfem._numerics.system.matrices import add_nodal_terms

_FEW, _MANY = 5, 30  # Krylov vectors: most problems never need the memory for many
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)  # glibc keeps what is freed until asked


def release_memory(comm: MPI.Intracomm | PETSc.Comm) -> None:
    PETSc.garbage_cleanup(comm)  # under MPI, petsc4py frees objects only when all ranks ask
    if _TRIM:
        _TRIM(0)


class _Product:
    """The matrix-free Jacobian, which follows the shift at no cost while the smoother lags."""

    shift = np.nan

    def take(
        self,
        multiply: Callable[[np.ndarray, float], np.ndarray],
        held: np.ndarray,
        diagonal: np.ndarray,
    ) -> None:
        """Use a new product. Held equations keep only `diagonal`, that of the assembled matrix."""
        self._multiply, self._held = multiply, np.flatnonzero(held.ravel()[: len(diagonal)])
        self._diagonal = diagonal[self._held]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        product = self._multiply(x.array_r, self.shift)
        product[self._held] = self._diagonal * x.array_r[self._held]
        y.setArray(product)


class Multigrid(LinearSolver):
    reach, looseness, is_matrix_free = 200.0, 0.02, True

    def __init__(self, jacobian: Jacobian, settings: Settings, levels: list[Level]) -> None:
        release_memory(jacobian.system.nodes.comm)  # that of the coarsening, before the peak
        super().__init__(jacobian, settings, "mg")
        self._levels, self._product = levels, _Product()
        self.operator = PETSc.Mat().createPython(self.matrix.sizes, self._product, self.matrix.comm)
        self.operator.setBlockSize(len(self.system.variables))
        self.operator.setUp()

    def options(self) -> dict[str, str]:
        serial = self.system.nodes.comm.size == 1
        finest = f"mg_levels_{len(self._levels)}_"
        # Without an overlap on the finest level, a cut between ranks costs a third more iterations.
        # A consistent mass matrix couples the ranks so strongly that every level needs one.
        coarser = "bjacobi" if self.system.space.degree == 1 else "asm"
        return super().options() | {
            "ksp_rtol": repr(self.looseness),
            "ksp_max_it": "100",
            "ksp_gmres_restart": str(_FEW),
            "pc_mg_type": "kaskade",  # smoothing only on the way up halves the cost of a cycle
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": "1",
            # One level's option comes first: PETSc counts it as set once that for all levels is.
            f"{finest}pc_type": "ilu" if serial else "asm",
            "mg_levels_pc_type": "ilu" if serial else coarser,
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "lu" if serial else "redundant",
        }

    def _prepare(self, pc: PETSc.PC) -> None:
        count, given = len(self._levels), self.settings.petsc
        self._may_grow = (
            "ksp_gmres_restart" not in given and given.get("ksp_type", "gmres") == "gmres"
        )
        pc.setType("mg")
        pc.setMGLevels(count + 1)
        for index, level in enumerate(self._levels):
            pc.setMGInterpolation(count - index, level.interpolation)
            pc.getMGSmoother(count - index - 1).setOperators(level.matrix)

    def assemble(self, part: Linearisation, shift: float) -> None:
        matrix, volume = self.matrix, self.system.space.node_sizes
        self._parts, self._smoothed_at = [], shift
        for level in self._levels:
            self.jacobian.fill(matrix, part, shift)
            self._parts.append((matrix, part))
            diagonal = matrix.getDiagonal().array
            if matrix is self.matrix:
                self._product.take(self.jacobian.product(part), part.held, diagonal)
            part = level.restricted(part, volume, diagonal)
            matrix, volume = level.matrix, np.ones(level.graph.nodes.owned)
        self._parts.append((matrix, self._pinned(part)))
        self.jacobian.fill(*self._parts[-1], shift)
        self.follow(shift)
        release_memory(self.matrix.comm)

    def follow(self, shift: float) -> None:
        self.shift = self._product.shift = shift
        if not shift / self.smoother_reach <= self._smoothed_at <= shift * self.smoother_reach:
            for matrix, part in self._parts:
                add_nodal_terms(matrix, part, shift - self._smoothed_at, with_reaction=False)
            self._smoothed_at = shift
        if self._ksp.getIterationNumber() > 2 * _FEW and self._may_grow:
            self._ksp.setGMRESRestart(_MANY)

    def wear(self) -> float:
        """The product is always up to date, so only more iterations show the smoothers' age."""
        return max(self._ksp.getIterationNumber(), 1) / _FEW

    def destroy(self) -> None:
        super().destroy()
        for level in self._levels:
            level.matrix.destroy()
            level.interpolation.destroy()
