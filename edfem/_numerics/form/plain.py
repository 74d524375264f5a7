"""The discrete equations by DOLFINx's own assembly of the form, with its Jacobian by UFL.

This is slow. `solver.assembly = "plain"` lets anyone check the kernels against it.
"""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from edfem._numerics.compiling import compile_form
from edfem._numerics.form.weak import Form
from edfem._numerics.system.interface import Linearisation, NodalTerms


class PlainAssembly:
    takes_any_graph = False

    def __init__(self, terms: NodalTerms) -> None:
        self.terms, self.system = terms, terms.system
        form = self._form = Form(self.system)
        self._shift = form.symbols.constant(0.0)
        trial, comm = ufl.TrialFunction(form.u.function_space), self.system.nodes.comm
        jacobian = ufl.derivative(form.residual, form.u, trial)
        jacobian += self._shift * ufl.derivative(form.residual, form.rate, trial)
        self._residual = compile_form(form.residual, comm)
        self._jacobian = compile_form(ufl.algorithms.expand_derivatives(jacobian), comm)

    def residual(self, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        self.terms.move_to(u)
        for function, owned in ((self._form.u, u), (self._form.rate, rate)):
            function.x.array[: u.size] = owned
            function.x.scatter_forward()
        self._form.symbols.update()
        vector = dolfinx.fem.assemble_vector(self._residual)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: u.size].copy()

    def create_matrix(self, blocked: bool) -> PETSc.Mat:
        return petsc.create_matrix(self._jacobian, "baij" if blocked else "aij")

    def fill(self, matrix: PETSc.Mat, part: Linearisation, shift: float) -> None:
        """Assemble the Jacobian at the state where the residual was last evaluated."""
        self._shift.value = shift
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, self._jacobian)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRowsLocal(np.flatnonzero(part.held).astype(PETSc.IntType))

    def product(self, part: Linearisation) -> Callable[[np.ndarray, float], np.ndarray]:
        raise NotImplementedError("the plain form has no Jacobian without a matrix")
