"""The gates' starting values."""

import numpy as np

from edfem._errors import CaseError
from edfem._kernels.assembly import Assembly
from edfem._parallel import together
from edfem._solve.newton import Newton
from edfem._solve.relaxation import Relaxation


def settle_gates(assembly: Assembly) -> None:
    """Set the initial gates to their joint steady state."""
    gates = len(assembly.kernels.gate_names)
    if not gates:
        return

    def each_alone(u: np.ndarray | float) -> np.ndarray:
        """Each gate's steady state if the others stayed as they are."""
        assembly.set_unknowns(u)
        return assembly.observe(assembly.u.array[None], assembly.controls[None])[0][-gates:, 0].T

    steady, u = each_alone(0.0), np.zeros(assembly.u.array.shape)
    u[:, -gates:] = steady
    again = each_alone(u[: assembly.nodes.owned].ravel())
    if assembly.nodes.total(int(not np.allclose(again, steady, 0, 1e-13))):
        newton = Newton(assembly, 1e-10)
        held = np.ones(u.shape, bool)
        held[:, -gates:] = False
        newton.hold(held, keeps_totals=False)
        relaxation = Relaxation(newton)
        with newton.driving(relaxation.snes, {}):
            found = relaxation.settle(1e-6, 1e6, stride=0.2)
        steady = each_alone(relaxation.last)
        steady[(abs(steady - assembly.state[:, -gates:]) > 1e-6) & (not found)] = np.nan
    with together(assembly.nodes.comm):
        for gate, values in zip(assembly.kernels.gate_names, steady.T, strict=True):
            if not np.all((values > -1e-9) & (values < 1 + 1e-9)):
                cell, mechanism, name = gate.split(".")
                raise CaseError(
                    f"cells.{cell}.mechanisms.{mechanism}.gates.{name}: at the initial values "
                    "its steady state is not between 0 and 1; check its formulas"
                )
    assembly.initial[:, -gates:] = steady
