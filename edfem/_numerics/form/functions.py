"""The symbols of the laws, as DOLFINx constants and functions."""

import dolfinx
import numpy as np
import ufl

from edfem._numerics.lawset import Expr
from edfem._numerics.system.system import System


class FormSymbols:
    def __init__(self, system: System) -> None:
        self._system, self._space = system, system.space
        self._followed: dict[int, tuple[np.ndarray, dolfinx.fem.Function]] = {}
        self._controls: dict[str, dolfinx.fem.Constant] = {}
        self._media: dict[str, Expr] = {}

    def function(self, *shape: int) -> dolfinx.fem.Function:
        space = self._space
        mixed = dolfinx.fem.functionspace(space.mesh, ("Lagrange", space.degree, shape))
        assert np.array_equal(mixed.dofmap.list, space.V.dofmap.list)
        return dolfinx.fem.Function(mixed)

    def nodal(self, values: np.ndarray, name: str = "") -> dolfinx.fem.Function:
        """A function that `update` fills from this array, which has a row for each local node."""
        if id(values) not in self._followed:
            self._followed[id(values)] = values, self.function(*values.shape[1:])
        return self._followed[id(values)][1]

    def update(self) -> None:
        for values, function in self._followed.values():
            function.x.array[:] = values.ravel()
        for key, constant in self._controls.items():
            constant.value = self._system.controls[key]

    def constant(self, value: float, name: str = "") -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self._space.mesh, float(value))

    def control(self, key: str) -> dolfinx.fem.Constant:
        if key not in self._controls:
            self._controls[key] = self.constant(0.0)
        return self._controls[key]

    def gradient(self, value: Expr) -> Expr:
        """The gradient. In 1D it and tensors are scalars, so a law can divide by a conductivity."""
        if isinstance(value, ufl.classes.Zero):
            return ufl.zero(*[self._space.ambient_dimension] * (self._space.ambient_dimension > 1))
        return value.dx(0) if self._space.ambient_dimension == 1 else ufl.grad(value)

    def carry(self, medium: str, value: Expr = None) -> Expr:
        space = self._space
        if medium not in self._media:
            shape = (space.ambient_dimension, space.ambient_dimension)
            broken = dolfinx.fem.functionspace(space.mesh, ("DG", space.degree, shape))
            tensor, cells = dolfinx.fem.Function(broken), broken.dofmap.list[: len(space.cells)]
            values = self._system.media[medium]() / space.domain.unit**2
            tensor.x.array.reshape(-1, *shape)[cells] = values
            self._media[medium] = tensor[0, 0] if space.ambient_dimension == 1 else tensor
        return self._media[medium] if value is None else self._media[medium] * value

    def advect(self, flow: Expr, value: Expr, conductance: Expr) -> Expr:
        dimension, size = self._space.ambient_dimension, ufl.CellDiameter(self._space.mesh)
        own = conductance if dimension == 1 else ufl.tr(conductance) / dimension
        raised = ufl.sqrt(own**2 + ufl.inner(flow, flow) * size**2 / 4 + 1e-300)
        return flow * value - (raised - own) * self.gradient(value)
