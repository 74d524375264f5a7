"""The steady state, by pseudo-transient continuation.

The steady equations alone are singular: they leave open how much of each total there is.
Implicit steps keep every total, and become Newton's method as they grow.
"""

from dataclasses import replace

import numpy as np

from edfem._solve.newton import Newton
from edfem._solve.relaxation import Relaxation
from edfem._solve.settings import Settings
from edfem._system.interface import Equations

_TOLERANCE = 1e-6
_SLOWEST = 1e-11  # m^2/s, a diffusivity


def solve_steady(
    equations: Equations, settings: Settings, is_the_task: bool = True
) -> tuple[np.ndarray, dict[str, int]]:
    """The unknowns at steady state under the present controls, and the solver's counts."""
    newton = Newton(equations, replace(settings, tolerance=min(settings.tolerance, _TOLERANCE)))
    system, domain = equations.system, equations.system.space.domain
    longest = max(1e6, ((domain.high - domain.low).max() * domain.unit) ** 2 / _SLOWEST)
    # Over such long steps, rounding alone would move an invariant.
    newton.hold(system.held | [unknown.is_invariant for unknown in system.variables.unknowns])
    relaxation = Relaxation(newton)
    with newton.driving(relaxation.snes, {}, is_the_task):
        if relaxation.settle(1e-4, longest) and not newton.accuracy.is_drained(1e-7):
            return relaxation.last, {"steps": relaxation.steps, **newton.counts}
        stall = newton.stall(relaxation.last, None)
    raise stall
