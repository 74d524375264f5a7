"""The steady state, by pseudo-transient continuation.

The steady equations alone are singular: they leave open how much of each ion the tissue holds.
Implicit steps keep every such total, and become Newton's method as they grow.
"""

import numpy as np

from edfem._errors import RunError
from edfem._fem.assembly import Assembly
from edfem._solve.diagnose import failure
from edfem._solve.newton import Newton

_TOLERANCE = 1e-6
_ATTEMPTS = 300


def solve_steady(assembly: Assembly, wanted: str) -> tuple[np.ndarray, dict[str, int]]:
    """The unknowns at steady state under the present controls, and the solver's counts."""
    newton = Newton(assembly, min(assembly.spec.time.tolerance, _TOLERANCE))
    u, last, step = assembly.vector(), np.zeros(assembly.u.owned.size), 1e-4
    domain = assembly.space.domain
    longest = max(1e6, ((domain.high - domain.low).max() * domain.unit) ** 2 / 1e-11)
    if assembly.closure == "local":  # over such long steps, rounding alone would move the asymmetry
        held = assembly.bathed.copy()
        held[:, assembly.unknowns.outer[-1]] = True
        newton.hold(held)
    snes = newton.plain_snes(lambda u: (u - last) / step, lambda: 1 / step)
    with newton.driving(snes, {}):
        for steps in range(1, _ATTEMPTS):
            u.setArray(last)
            newton.forget_jacobian()
            snes.solve(None, u)
            if not newton.succeeded(snes):
                step /= 5
                if step < 1e-12:
                    break
                continue
            newton.rescale()
            change = abs(u.array_r - last) / newton.allowed.array_r
            last = u.array_r.copy()
            if step >= longest and assembly.nodes.largest(change.max(initial=0)) < 1:
                return last, {"steps": steps, **newton.counts}
            step = min(step * 5, longest)
        cause = failure(newton, last, None)
    raise RunError(f"found no {wanted}: {cause}")
