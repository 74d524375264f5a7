"""Linear solvers that work on the assembled Jacobian."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from edfem._numerics.system.interface import Jacobian, Linearisation, Settings
from edfem._numerics.system.matrices import add_nodal_terms

# Not SOR: on a blocked matrix, PETSc 3.25 keeps the first assembly's inverse diagonal.
_FOR_BLOCKS = ("lu", "ilu", "bjacobi", "asm", "jacobi", "pbjacobi", "mg", "none")


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def _lu_package(options: Mapping[str, str], ranks: int) -> str:
    """Choose an LU package. PETSc's is serial; of the parallel ones only MUMPS takes blocks."""
    if named := options.get("pc_factor_mat_solver_type"):
        return named
    if has_package("mumps"):
        return "mumps"
    if ranks == 1:
        return "petsc"
    return "superlu_dist" if has_package("superlu_dist") else "redundant"


class LinearSolver:
    """Solves by LU or the user's preconditioner. The matrix keeps the shift it was assembled at."""

    reach = 1.3  # the factor by which the shift may move before the Jacobian is made again
    smoother_reach = 3.0  # the same, before a smoother is factorised again
    looseness = 0.01  # the share of a Newton update that a solve may get wrong
    exact = False
    is_matrix_free = False  # whether the operator reads the linearisation in place

    def __init__(self, jacobian: Jacobian, settings: Settings, method: str) -> None:
        self.jacobian, self.system, self.settings = jacobian, jacobian.system, settings
        self.method, self.shift, ranks = method, np.nan, self.system.nodes.comm.size
        self._package = _lu_package(settings.petsc, ranks) if method == "lu" else None
        blocked = method in _FOR_BLOCKS and self._package in (None, "petsc", "mumps")
        self.matrix = jacobian.create_matrix(blocked)
        self.operator = self.matrix

    def options(self) -> dict[str, str]:
        """Default PETSc options. The absolute tolerance only stops a solve for pure rounding."""
        if self.method != "lu":
            krylov = {"ksp_type": "gmres", "ksp_rtol": "1e-4", "ksp_atol": "1e-20"}
            return krylov | {"pc_type": self.method}
        if self._package == "redundant":  # each rank factorises the whole matrix
            return {"ksp_type": "preonly", "pc_type": "redundant"}
        return {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": str(self._package),
        }

    def create_ksp(self, prefix: str, given: PETSc.KSP | None = None) -> PETSc.KSP:
        """Set up the given KSP for this solver, or else a new one."""
        ksp = self._ksp = given or PETSc.KSP().create(self.system.nodes.comm)
        if given:  # multigrid would try to coarsen the time stepper's empty DM
            ksp.setPC(PETSc.PC().create(ksp.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.operator, self.matrix)
        self._prepare(ksp.getPC())
        ksp.setFromOptions()
        if self._package == "redundant":  # though the user may have asked for lu by name
            ksp.getPC().setType("redundant")
        self._tolerances, self._strictness = ksp.getTolerances()[:2], 1.0
        return ksp

    def _prepare(self, pc: PETSc.PC) -> None:
        pass

    def tighten(self, factor: float) -> None:
        """Tighten the Krylov tolerances by a factor, as a poor preconditioner hides the error."""
        if self.method != "lu":
            self._strictness = min(max(self._strictness * factor, 1.0), 1e3)
            self._ksp.setTolerances(*(limit / self._strictness for limit in self._tolerances))

    def assemble(self, part: Linearisation, shift: float) -> None:
        self.shift = shift
        if self.method == "lu" or self.system.space.cell_dimension == 1:
            part = self._pinned(part)
        self.jacobian.fill(self.matrix, part, shift)

    def assemble_once(self, part: Linearisation, shift: float) -> None:
        """Assemble a matrix whose shift will not be changed by `follow`."""
        self.assemble(part, shift)

    def _pinned(self, part: Linearisation) -> Linearisation:
        numbers = part.graph.nodes.global_indices
        return replace(part, held=self.system.variables.pinned(part.held, numbers))

    def wear(self) -> float:
        """How much the last solve has aged the Jacobian, in solves."""
        return 1.0

    def gave_up(self) -> bool:
        reasons = PETSc.KSP.ConvergedReason
        return self._ksp.getConvergedReason() in (
            reasons.DIVERGED_MAX_IT,
            reasons.DIVERGED_BREAKDOWN,
        )

    def follow(self, shift: float) -> None:
        """Bring the shift up to date, if that costs little beside a solve."""

    def refine(self, solution: PETSc.Vec) -> None:
        """Remove rounding errors from the last solve, if they may be large."""

    def destroy(self) -> None:
        self._ksp.destroy()
        self.operator.destroy()
        self.matrix.destroy()


class Banded(LinearSolver):
    """Banded LU for 1D on one rank, so cheap that it is redone at every change of the step."""

    reach, exact = 10.0, True

    def __init__(self, jacobian: Jacobian, settings: Settings) -> None:
        super().__init__(jacobian, settings, "lu")
        self._storage: PETSc.Mat = None
        self._has_growth = False

    def options(self) -> dict[str, str]:
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "natural"}

    def assemble(self, part: Linearisation, shift: float) -> None:
        super().assemble(part, shift)
        self._has_growth = bool(
            (part.reaction.diagonal(axis1=1, axis2=2) < -1e-9 * abs(part.storage)).any()
        )
        self._storage = self._storage or self.matrix.duplicate()
        self._storage.zeroEntries()
        add_nodal_terms(self._storage, self._pinned(part), 1.0, with_reaction=False)

    def assemble_once(self, part: Linearisation, shift: float) -> None:
        super().assemble(part, shift)

    def follow(self, shift: float) -> None:
        self.matrix.axpy(
            shift - self.shift, self._storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        )
        self.shift = shift

    def refine(self, solution: PETSc.Vec) -> None:
        """The factors do not pivot between nodes, which loses digits where something grows."""
        if self._has_growth and self._ksp.getType() == "preonly":
            excess, correction = self.matrix @ solution, solution.duplicate()
            excess.axpy(-1, self._ksp.getRhs())
            self._ksp.getPC().apply(excess, correction)
            solution.axpy(-1, correction)
