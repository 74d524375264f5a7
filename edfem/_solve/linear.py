"""The linear solver: direct for small problems, multigrid for large ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from edfem._fem.assembly import Assembly
from edfem._fem.form import PlainForm
from edfem._fem.jacobian import Linearisation, create_matrix
from edfem._memory import release_freed_memory
from edfem._solve.options import Database

PREFIX = "edfem_"
_DIRECT_UP_TO = {1: np.inf, 2: 6_000, 3: 1_500}  # unknowns; multigrid is faster above
_KRYLOV_TOLERANCE = 0.05  # Newton's iteration does the rest
_SMOOTHER_LAG = 2.5
_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# Not SOR: on a blocked matrix, PETSc 3.25 keeps the first assembly's inverse diagonal.
_FOR_BLOCKS = ("lu", "ilu", "bjacobi", "asm", "jacobi", "pbjacobi", "mg", "none")


class LinearSolver:
    """Keeps the Jacobian, and follows changes of the time step without assembling it again."""

    def __init__(
        self, assembly: Assembly, plain: PlainForm | None, user: Mapping[str, str]
    ) -> None:
        self._assembly, self._plain, nodes = assembly, plain, assembly.nodes
        width, dimension = len(assembly.unknowns), assembly.space.dimension
        self.size = nodes.total(nodes.owned) * width
        large = self.size > _DIRECT_UP_TO[dimension] and not plain
        kind = assembly.spec.solver.linear or ("multigrid" if large else "direct")
        self.method = user.get("pc_type") or {"direct": "lu", "multigrid": "mg"}[kind]
        self._levels: list[Any] = []
        self._banded = dimension == 1 and nodes.comm.size == 1 and not plain
        blocked = self.method in _FOR_BLOCKS
        if plain:
            self.matrix = plain.create_matrix("baij" if blocked else "aij")
        else:
            self.matrix = create_matrix(assembly.graph, width, blocked)
        self._parts: list[tuple[Linearisation, Any]] = []
        self.shift = np.nan
        self._storage: Any = None  # in 1D, memory is no concern and this is the quickest way

    def coarsen(self, database: Database) -> None:
        if self.method == "mg":
            from edfem._solve.multigrid import AGGREGATION, coarse_levels  # SciPy is slow to import

            database.default(AGGREGATION)
            self._levels = coarse_levels(self._assembly, PREFIX)
            self.method = "mg" if self._levels else "lu"
            release_freed_memory()

    @property
    def follows_shift(self) -> bool:
        """Whether a change of shift costs little beside a solve."""
        return not self._plain and (self.method == "mg" or self._banded)

    @property
    def exact(self) -> bool:
        return self.method == "lu" and self._banded

    @property
    def looseness(self) -> float:
        """The share of a Newton update that a solve may get wrong."""
        return _KRYLOV_TOLERANCE if self.method == "mg" else 0.01

    def options(self, tolerance: float) -> dict[str, str]:
        """PETSc's defaults for this solver. The unknowns are scaled, so `tolerance` is absolute."""
        options = {"pc_type": self.method, "ksp_type": "preonly"}
        if self.method == "lu" and self._banded:
            return options | {"pc_factor_mat_ordering_type": "natural"}
        if self.method == "lu":
            mumps = PETSc.Sys.hasExternalPackage("mumps")
            return options | ({"pc_factor_mat_solver_type": "mumps"} if mumps else {})
        options |= {"ksp_type": "gmres", "ksp_rtol": "1e-4", "ksp_atol": repr(0.01 * tolerance)}
        if self.method != "mg":
            return options
        # A consistent mass matrix couples the ranks too strongly for them to smooth apart.
        across_ranks = "bjacobi" if self._assembly.space.degree == 1 else "asm"
        serial = self._assembly.nodes.comm.size == 1
        return options | {
            "ksp_rtol": repr(_KRYLOV_TOLERANCE),
            "ksp_max_it": "100",
            "snes_lag_preconditioner": "-2",  # `_renew_factors` decides
            "pc_mg_type": "kaskade",  # smoothing only on the way up halves the cost of a cycle
            "ksp_gmres_restart": "20",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": "1",
            "mg_levels_pc_type": "ilu" if serial else across_ranks,
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "lu" if serial else "redundant",
        }

    def create_ksp(self) -> Any:
        """Not the time stepper's own KSP, whose empty DM multigrid would try to coarsen."""
        ksp = self._ksp = PETSc.KSP().create(self._assembly.nodes.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self.matrix)
        if self._levels:
            pc, count = ksp.getPC(), len(self._levels)
            pc.setType("mg")
            pc.setMGLevels(count + 1)
            for index, level in enumerate(self._levels):
                pc.setMGInterpolation(count - index, level.interpolation)
                pc.getMGSmoother(count - index - 1).setOperators(level.matrix)
        ksp.setFromOptions()
        self._tolerances, self._strictness = ksp.getTolerances()[:2], 1.0
        return ksp

    def tighten(self, factor: float) -> None:
        """A poor preconditioner makes a Krylov solve look better than it is, so ask for more."""
        if self.method != "lu":
            self._strictness = min(max(self._strictness * factor, 1.0), 1e3)
            self._ksp.setTolerances(*(limit / self._strictness for limit in self._tolerances))

    def assemble(self, shift: float, held: np.ndarray) -> Linearisation:
        """The Jacobian at the assembly's present state."""
        self._parts.clear()
        fine = part = self._assembly.linearise(held)
        self.shift, matrix, volume = shift, self.matrix, self._assembly.space.node_sizes
        for level in self._levels:
            self._fill(part, matrix)
            part = level.restricted(part, volume, matrix.getDiagonal())
            matrix, volume = level.matrix, np.ones(level.graph.nodes.owned)
        self._fill(replace(part, held=self._pinned(part)), matrix)
        if self.exact:
            self._storage = self._storage or self.matrix.duplicate()
            self._storage.zeroEntries()
            self._parts[0][0].add_to_shift(self._storage, 1.0)
        self._renew_factors()
        return fine

    def _pinned(self, part: Linearisation) -> np.ndarray:
        """In sealed tissue v_E is free by a constant, which a factorisation must not see."""
        held, potential = part.held.copy(), self._assembly.unknowns.potential
        factorised = self.method in ("lu", "mg") or self._assembly.space.dimension == 1
        if potential is not None and self._assembly.spec.closed and factorised:
            held[part.graph.nodes.global_indices == 0, potential] = True
        return held

    def _fill(self, part: Linearisation, matrix: Any) -> None:
        self._parts.append((replace(part, reaction=np.empty(0)), matrix))  # for `set_shift`
        if self._plain and matrix is self.matrix:
            self._plain.fill(matrix, self.shift)
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRowsLocal(np.flatnonzero(part.held).astype(PETSc.IntType))
        else:
            part.fill(matrix, self.shift)

    def set_shift(self, shift: float) -> None:
        """The operator follows exactly; multigrid's factors lag until they are well out of date."""
        (fine, _), *coarse = self._parts
        if self._storage:
            self.matrix.axpy(shift - self.shift, self._storage, _SAME_PATTERN)
        else:
            fine.add_to_shift(self.matrix, shift - self.shift)
        self.shift = shift
        if not 1 / _SMOOTHER_LAG < shift / self._factored_at < _SMOOTHER_LAG:
            for part, matrix in coarse:
                part.add_to_shift(matrix, shift - self._factored_at)
            self._renew_factors()

    def _renew_factors(self) -> None:
        self._factored_at = self.shift
        if self._levels:
            pc = self._ksp.getPC()
            finest = pc.getMGSmoother(len(self._levels))
            pc.setReusePreconditioner(False)
            finest.getPC().setReusePreconditioner(False)
            pc.setUp()
            finest.setUpOnBlocks()
            finest.getPC().setReusePreconditioner(True)

    def destroy(self) -> None:
        for level in self._levels:
            level.matrix.destroy()
            level.interpolation.destroy()
        self.matrix.destroy()
