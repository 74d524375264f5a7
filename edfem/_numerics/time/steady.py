"""The steady state that the equations settle in.

The steady equations alone are singular: they leave open how much of each total there is, and where
reactions compete, the way there decides the outcome. So the run itself is followed, under error
control. Pseudo-transient continuation then makes the result exact.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.relaxation import Relaxation
from edfem._numerics.newton.stall import Stall
from edfem._numerics.system.interface import Equations
from edfem._numerics.system.settings import Settings
from edfem._numerics.system.system import System
from edfem._numerics.time.coupled import CoupledStepper
from edfem._numerics.time.forcing import Forcing
from edfem._support.errors import warn

_TOLERANCE = 1e-6
_SLOWEST = 1e-11  # m^2/s: the slowest diffusivity, which sets how long settling may take
_MOST_STEPS = 2000  # at a tolerance of 5e-4; settling takes a few hundred


class _Frozen(Forcing):
    """A forcing under which all controls, including the time, stay as they are."""

    def set_time(self, time: float) -> float:
        return self.controls["t"]


def solve_steady(
    equations: Equations, settings: Settings, is_the_task: bool = True
) -> tuple[np.ndarray, dict[str, int]]:
    """The unknowns at steady state under the present controls, and the solver's counts."""
    system, domain = equations.system, equations.system.space.domain
    longest = max(1e6, ((domain.high - domain.low).max(initial=0) * domain.unit) ** 2 / _SLOWEST)
    with _invariants_held(system):
        u, before, doubt = _followed(equations, replace(settings, end=longest, max_step=np.inf))
        tolerance = min(settings.tolerance, _TOLERANCE)
        newton = Newton(equations, replace(settings, tolerance=tolerance))
        relaxation = Relaxation(newton)
        relaxation.last[:] = u
        with newton.driving(relaxation.snes, {}, is_the_task):
            is_found = relaxation.settle(1e-4 if doubt else longest / 100, longest)
            if not is_found or _is_drained(newton):
                stall = newton.stall(relaxation.last, None)
                is_found = False
    if not is_found:
        raise stall
    if doubt:
        warn(
            system.nodes.comm.rank,
            f"the state that was found is stationary, but a run from the initial values {doubt}. "
            "It may be unstable, or not the one that the tissue reaches; check it with a run",
        )
    counts = {"steps": relaxation.steps, **newton.counts}
    return relaxation.last, {name: n + before.get(name, 0) for name, n in counts.items()}


def _is_drained(newton: Newton) -> bool:
    return newton.accuracy.is_drained(1e-7, or_below=True)


@contextmanager
def _invariants_held(system: System) -> Iterator[None]:
    """Hold the invariant unknowns, which rounding alone would move over such long steps."""
    before = system.held.copy()
    system.held |= [unknown.is_invariant for unknown in system.variables.unknowns]
    try:
        yield
    finally:
        system.held[:] = before


def _followed(
    equations: Equations, settings: Settings
) -> tuple[np.ndarray | float, dict[str, int], str | None]:
    """Run to the end, and return the unknowns there, the solver's counts and None.

    If the run fails or does not settle, return the starting unknowns, the counts and the reason.
    """
    options = {name: value for name, value in settings.petsc.items() if not name.startswith("ts_")}
    system, end = equations.system, settings.end
    stepper = CoupledStepper(equations, replace(settings, petsc=options), _Frozen(system.controls))
    steps = stepper.advance(np.zeros(system.vector().local_size), 0.0, np.array([end]))
    # The steps of a method of order 4 shorten with the fifth root of the tolerance.
    most = int(_MOST_STEPS * max(5e-4 / settings.tolerance, 1) ** 0.2)
    time = 0.0
    with stepper.prepared(is_the_task=False):
        with suppress(Stall):
            for reached in islice(steps, most):
                time = reached
        counts = stepper.counts()
        u, is_drained = stepper.unknowns_at(np.inf).copy(), _is_drained(stepper.newton)
    if time >= end:
        return (0.0, counts, "uses up an ion") if is_drained else (u, counts, None)
    if counts["steps"] < most - 1:
        return 0.0, counts, f"cannot go on after {time:.3g} s"
    return 0.0, counts, f"has not settled after {most:,} steps, which cover {time:.3g} s"
