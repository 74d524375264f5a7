"""The whole model as one UFL form, with its Jacobian by UFL differentiation.

This is the definition of the discrete problem. The fast path evaluates the same expressions,
and `solver.assembly = "plain"` lets anyone hold it against DOLFINx's own assembly of this form.
"""

from typing import Any

import dolfinx
import numpy as np
import ufl

from edfem._case.schema import ECS
from edfem._compile import compile_form
from edfem._kernels.assembly import Assembly
from edfem._mesh.operators import tensor_function, transport_measure
from edfem._physics.equations import Expr
from edfem._physics.model import Model
from edfem._text.units import FARADAY
from edfem._tissue.symbols import SymbolTable


class PlainForm:
    def __init__(self, assembly: Assembly) -> None:
        self._assembly, space = assembly, assembly.space
        self._made: dict[str, dict[int, Any]] = {
            "constants": {},
            "controls": {},
            "coefficients": {},
        }
        self._symbols = SymbolTable(space, self._make)
        self._start = self._function(len(assembly.state_names))
        self._u, self._rate = (self._function(len(assembly.unknowns)) for _ in range(2))
        self._shift = dolfinx.fem.Constant(space.mesh, 0.0)
        form = self._weak_form(Model(space.spec, assembly.closure, self._symbols))
        trial = ufl.TrialFunction(self._u.function_space)
        jacobian = ufl.derivative(form, self._u, trial)
        jacobian += self._shift * ufl.derivative(form, self._rate, trial)
        self._residual = compile_form(form, space.comm)
        self._jacobian = compile_form(ufl.algorithms.expand_derivatives(jacobian), space.comm)
        for index, constant in self._made["constants"].items():
            constant.value = self._symbols.constants[index]

    def _weak_form(self, model: Model) -> Any:
        assembly, space, spec = self._assembly, self._assembly.space, model.spec
        names, unknowns = assembly.state_names, assembly.unknowns
        factors = self._factors = self._function(unknowns.factors.shape[1])
        state = dict(zip(names, self._start, strict=True))
        rate, test = dict.fromkeys(names, 0), dict.fromkeys(names, ufl.zero())
        for row, column, value, factor in unknowns.expansion:
            weight = self._symbols.constant(value) * (factors[factor] if factor else 1)
            state[names[row]] += weight * self._u[column]
            rate[names[row]] += weight * self._rate[column]
        tests = ufl.TestFunction(self._u.function_space)
        for row, column, value, _ in unknowns.combination:
            test[names[column]] += self._symbols.constant(value) * tests[row]

        # In 1D gradients are scalars, so that the local closure can divide by a conductivity.
        def grad(field: Expr) -> Expr:
            return field.dx(0) if space.dimension == 1 else ufl.grad(field)

        weighted, weighted_gradient = {}, {}
        for n in (n for n, compartment in spec.compartments.items() if compartment.conducts):
            conductance = tensor_function(space, space.conductance(n))
            conductance = conductance[0, 0] if space.dimension == 1 else conductance
            for name in (f"{n}.{k}" for k in spec.ions):
                weighted[name] = conductance * state[name]
                weighted_gradient[name] = conductance * grad(state[name])
        gradient = {name: grad(field) for name, field in state.items()}

        # (a dc/dt + exchange - sources) w  -  a j . grad w
        balances = model.at_a_point(state, rate).balances
        fluxes, _ = model.axial_fluxes(weighted, weighted_gradient, gradient)
        form = sum(term * test[name] for name, term in balances.items()) * self._point_measure()
        dx = transport_measure(space)
        for name, flux in fluxes.items():
            form -= ufl.inner(flux, grad(test[name])) * dx
        for number, (name, electrode) in enumerate(spec.electrodes.items(), 1):
            flux = electrode.current_density / (spec.ions[electrode.ion].valence * FARADAY)
            inflow = self._symbols.constant(flux / space.domain.unit)
            inflow *= self._symbols.control(f"boundaries.{name}")
            form -= inflow * test[f"{ECS}.{electrode.ion}"] * assembly.surface.measure(name, number)
        return form

    def _point_measure(self) -> Any:
        space = self._assembly.space
        if space.degree > 1:
            return ufl.dx(space.mesh, degree=2 * space.degree + 1)
        rule = {"quadrature_rule": "vertex" if space.simplex else "GLL", "quadrature_degree": 1}
        return ufl.dx(space.mesh, metadata=rule)

    def _function(self, width: int) -> Any:
        space = self._assembly.space
        mixed = dolfinx.fem.functionspace(space.mesh, ("Lagrange", space.degree, (width,)))
        assert np.array_equal(mixed.dofmap.list, space.V.dofmap.list)
        return dolfinx.fem.Function(mixed)

    def _make(self, kind: str, index: int) -> Expr:
        space = self._assembly.space
        if kind == "coefficients":
            self._made[kind][index] = dolfinx.fem.Function(space.V)
        else:
            self._made[kind][index] = dolfinx.fem.Constant(space.mesh, 0.0)
        return self._made[kind][index]

    def begin(self) -> None:
        """Take over the assembly's start and coefficients."""
        assembly = self._assembly
        self._start.x.array[:] = assembly.start.ravel()
        columns = self._symbols.coefficients(assembly.initial, assembly.baseline)
        for index, function in self._made["coefficients"].items():
            function.x.array[:] = columns[:, index]

    def _set(self, u: Any, rate: Any) -> None:
        for function, owned in ((self._u, u), (self._rate, rate)):
            function.x.array[: self._assembly.u.owned.size] = owned
            function.x.scatter_forward()
        for index, control in self._made["controls"].items():
            control.value = self._assembly.controls[index]
        self._factors.x.array[:] = self._assembly.unknowns.factors.ravel()
        for key, index in self._symbols.corrections.items():
            self._made["coefficients"][index].x.array[:] = self._assembly.correction(key)

    def residual(self, u: Any, rate: Any) -> np.ndarray:
        self._set(u, rate)
        vector = dolfinx.fem.assemble_vector(self._residual)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self._assembly.u.owned.size].copy()

    def create_matrix(self, kind: str) -> Any:
        from dolfinx.fem import petsc  # slow to import, and most runs never get here

        return petsc.create_matrix(self._jacobian, kind)

    def fill(self, matrix: Any, shift: float) -> None:
        """The Jacobian where the residual was last taken."""
        from dolfinx.fem import petsc

        self._shift.value = shift
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, self._jacobian)
        matrix.assemble()
