"""The weak form of a system's laws. This is the definition of the discrete problem.

With a test function w for each law, the residual is the sum of

    (storage * d(field)/dt - source) w dx  -  flux . grad(w) dx  -  inflow w ds
"""

import basix
import dolfinx
import numpy as np
import ufl

from edfem._numerics.form.functions import FormSymbols
from edfem._numerics.lawset import Expr
from edfem._numerics.mesh.operators import transport_degree
from edfem._numerics.mesh.space import Measure
from edfem._numerics.system.system import System


class Form:
    """The UFL residual. `u` and `rate` are the unknowns and their rates, on the mixed space."""

    def __init__(self, system: System) -> None:
        self.system, space = system, system.space
        self.symbols = symbols = FormSymbols(system)
        self.u, self.rate = (symbols.function(len(system.variables)) for _ in range(2))
        self.dx = self._point_measure()
        start = symbols.nodal(system.start)
        state = {name: start[i] + self._change(self.u, i) for name, i in system.columns.items()}
        self.tests = w = {name: self._test(i) for name, i in system.columns.items()}
        laws = system.laws(symbols, state)
        self.values = state | laws.values

        dx, grad = self._transport_measure(), symbols.gradient
        self.residual = ufl.Form([])
        for name, law in laws.of.items():
            rate = self._change(self.rate, system.columns[name])
            self.residual += (law.storage * rate - law.source) * w[name] * self.dx
            if law.flux is not None:
                self.residual -= ufl.inner(law.flux, grad(w[name])) * dx
        for inflow in system.inflows:
            density = symbols.constant(inflow.density / space.domain.unit)
            density *= symbols.control(inflow.control)
            self.residual -= density * w[inflow.field] * inflow.measure
        symbols.update()

    def _change(self, unknowns: dolfinx.fem.Function, field: int) -> Expr:
        """How much a field changes with the unknowns."""
        variables, change = self.system.variables, ufl.zero()
        factors = self.symbols.nodal(variables.factors)
        for row, column, value, factor in variables.expansion:
            if row == field:
                weight = self.symbols.constant(value) * (factors[factor] if factor else 1)
                change += weight * unknowns[column]
        return change

    def _test(self, field: int) -> Expr:
        """The test function of a field's law: a weighted sum over the equations that include it."""
        tests = ufl.TestFunction(self.u.function_space)
        entries = [e for e in self.system.variables.combination if e.column == field]
        return sum((self.symbols.constant(e.value) * tests[e.row] for e in entries), ufl.zero())

    def _point_measure(self) -> Measure:
        """The measure for terms with no gradient, lumped for degree 1 so they stay in a node."""
        space = self.system.space
        if space.degree > 1:
            return space.swept(ufl.dx(space.mesh, degree=2 * space.degree + 1 + space.radial_power))
        return space.vertex_rule

    def _transport_measure(self) -> Measure:
        """The measure for fluxes. Degree 1 on simplices takes the midpoint, as two close points.

        FFCx 0.11 treats whatever a one-point rule evaluates as constant on the cell, and may reuse
        it at the points of the form's other rules.
        """
        space = self.system.space
        if (degree := transport_degree(space)) is None:
            return space.vertex_rule
        if degree > 1:
            return space.swept(ufl.dx(space.mesh, degree=degree))
        (middle,), (size,) = basix.make_quadrature(space.cell_type, 1)
        points = middle + np.outer([-1e-5, 1e-5], np.arange(1, space.cell_dimension + 1))
        rule = {"quadrature_points": points, "quadrature_weights": np.full(2, size / 2)}
        return ufl.dx(space.mesh, metadata={"quadrature_rule": "custom", **rule})

    def conditions(self) -> list[dolfinx.fem.DirichletBC]:
        """Dirichlet conditions on the held unknowns, and on one node of each free unknown."""
        system, mixed = self.system, self.u.function_space
        held = system.variables.pinned(system.held, system.nodes.global_indices)
        zero = dolfinx.fem.Constant(system.space.mesh, 0.0)
        dofs = np.arange(held.size, dtype=np.int32).reshape(held.shape)
        return [
            dolfinx.fem.dirichletbc(zero, dofs[rows, slot], mixed.sub(slot))
            for slot, rows in enumerate(held.T)
            if system.nodes.total(int(rows.any()))
        ]
