"""The steady state, by pseudo-transient continuation.

The steady equations alone are singular: they leave open how much of each ion the tissue holds.
Implicit steps keep every such total, and become Newton's method as they grow.
"""

from itertools import islice

import numpy as np

from edfem._case.schedule import Schedule
from edfem._errors import RunError
from edfem._kernels.assembly import Assembly
from edfem._solve.doses import dosed_supply
from edfem._solve.newton import Newton
from edfem._solve.relaxation import Relaxation
from edfem._tissue.diagnose import failure, is_drained
from edfem._tissue.forcing import Controls

_TOLERANCE = 1e-6
_EVER = 1e7  # s


def busiest_time(assembly: Assembly) -> float:
    """The middle of the first stretch in which the most sources give a flux."""
    spec, controls = assembly.spec, Controls(assembly)
    first = len(assembly.state_names) + len(assembly.kernels.flux_names) - len(spec.sources)

    def busy(time: float) -> int:
        controls.enter(time, time)
        fluxes = assembly.observe(assembly.u.array[None], assembly.controls[None])[0]
        flowing = assembly.nodes.total((fluxes[first:][: len(spec.sources), 0] != 0).sum(axis=1))
        return int(np.count_nonzero(flowing) + np.count_nonzero(assembly.controls[1:]))

    schedule = Schedule(spec, _EVER)
    schedule = assembly.schedule if schedule.doubts else schedule  # a formula may repeat for ever
    stretches = schedule.segments(0.0, max(spec.time.end, schedule.last_switch))
    return max((sum(stretch) / 2 for stretch in islice(stretches, 200)), key=busy)


def steady_supply(assembly: Assembly, u: np.ndarray) -> np.ndarray:
    """What the sources give this rank's tissue of each ion in a second."""
    return assembly.tally(u)[:-2] + dosed_supply(assembly)


def solve_steady(assembly: Assembly, wanted: str) -> tuple[np.ndarray, dict[str, int]]:
    """The unknowns at steady state under the present controls, and the solver's counts."""
    newton = Newton(assembly, min(assembly.spec.time.tolerance, _TOLERANCE))
    domain = assembly.space.domain
    longest = max(1e6, ((domain.high - domain.low).max() * domain.unit) ** 2 / 1e-11)
    if assembly.closure == "local":  # over such long steps, rounding alone would move the asymmetry
        held = assembly.bathed.copy()
        held[:, assembly.unknowns.outer[-1]] = True
        newton.hold(held)
    relaxation = Relaxation(newton)
    with newton.driving(relaxation.snes, {}, is_the_task=wanted == "steady state"):
        if relaxation.settle(1e-4, longest) and not is_drained(assembly, 1e-7):
            return relaxation.last, {"steps": relaxation.steps, **newton.counts}
        cause = failure(newton, relaxation.last, None)
    raise RunError(f"found no {wanted}: {cause}")
