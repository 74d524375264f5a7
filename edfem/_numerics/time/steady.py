"""The steady state that the equations settle in.

The steady equations alone are singular: they leave open how much of each total there is, and where
reactions compete, the way there decides the outcome. So the run itself is followed, under error
control, for as long as it moves. Pseudo-transient continuation then makes the result exact.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from edfem._numerics.newton.iteration import Newton, Stall
from edfem._numerics.newton.settling import Relaxation
from edfem._numerics.system.interface import Equations, Settings
from edfem._numerics.system.system import System
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import StepperState
from edfem._numerics.time.stepper import Stepper
from edfem._numerics.tolerances import Accuracy
from edfem._support.errors import warn

_TOLERANCE = 1e-6
_SLOWEST = 1e-11  # m^2/s: the slowest diffusivity, which sets how long settling may take
_ROUND = 2000  # steps at a tolerance of 5e-4; settling takes a few hundred
_EVER = 1e13  # s. Over longer steps, rounding alone would move the totals
_SMALL = 0.05  # of a field's size: a swing within which the equations are nearly linear


class _Frozen(Forcing):
    """A forcing under which all controls, including the time, stay as they are."""

    def set_time(self, time: float) -> float:
        return self.controls["t"]


def solve_steady(
    equations: Equations,
    settings: Settings,
    is_the_task: bool = True,
    is_stable: Callable[[np.ndarray], bool] | None = None,
) -> tuple[np.ndarray, dict[str, int]]:
    """The unknowns at steady state under the present controls, and the solver's counts."""
    system, domain = equations.system, equations.system.space.domain
    first = max(1e6, ((domain.high - domain.low).max(initial=0) * domain.unit) ** 2 / _SLOWEST)
    with _invariants_held(system):
        run = _Run(equations, replace(settings, end=first, max_step=np.inf), is_stable)
        doubt, longest = run.follow(), max(run.time, first)
        tolerance = min(settings.tolerance, _TOLERANCE)
        newton = Newton(equations, replace(settings, tolerance=tolerance))
        relaxation = Relaxation(newton)
        relaxation.last[:] = run.u if run.is_near or not doubt else 0.0
        with newton.driving(relaxation.snes, {}, is_the_task):
            equations.terms.move_to(relaxation.last)
            newton.accuracy.rescale(by_change=False)
            is_found = relaxation.settle(*((1e-4, first) if doubt else (longest / 100, longest)))
            if not is_found or _is_drained(newton.accuracy):
                stall = replace(newton.stall(relaxation.last, None), unsettled=run.unsettled)
                is_found = False
    if not is_found:
        raise stall
    if doubt and not (run.is_near and is_stable and is_stable(relaxation.last)):
        warn(
            system.nodes.comm.rank,
            f"the state that was found is stationary, but a run from the initial values {doubt}. "
            "It may be unstable, or not the one that the tissue reaches; check it with a run",
        )
    counts = {"steps": relaxation.steps, **newton.counts}
    return relaxation.last, {name: n + run.counts.get(name, 0) for name, n in counts.items()}


def _is_drained(accuracy: Accuracy) -> bool:
    return accuracy.is_drained(1e-7, or_below=True)


@contextmanager
def _invariants_held(system: System) -> Iterator[None]:
    """Hold the invariant unknowns, which rounding alone would move over such long steps."""
    before = system.held.copy()
    system.held |= [unknown.is_invariant for unknown in system.variables.unknowns]
    try:
        yield
    finally:
        system.held[:] = before


class _Run:
    """The run under frozen controls. It is at the unknowns `u` at `time`."""

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        is_stable: Callable[[np.ndarray], bool] | None,
    ) -> None:
        system = self._system = equations.system
        options = {k: value for k, value in settings.petsc.items() if not k.startswith("ts_")}
        settings = replace(settings, method="coupled", petsc=options, is_the_task=False)
        frozen = _Frozen(system.controls)
        self._stepper = Stepper(equations, settings, frozen, StepperState(), None, is_stable)
        self._state, self._end = equations.terms.state[: system.nodes.owned], settings.end
        # The steps of a method of order 4 shorten with the fifth root of the tolerance.
        self._round = int(_ROUND * max(5e-4 / settings.tolerance, 1) ** 0.2)
        self.u, self.time = np.zeros(system.nodes.owned * len(system.variables)), 0.0
        self.counts: dict[str, int] = {}
        self.is_near = False  # whether it swings only a little, or ever less, about some state
        self.unsettled: str | None = None  # the field that moved most, if it did not settle

    def follow(self) -> str | None:
        """Run until nothing moves. Returns what the run does, if it does not come to that."""
        with self._stepper:
            try:
                doubt = self._follow()
            except Stall:
                doubt = f"cannot go on after {self.time:.3g} s"
            self.counts, accuracy = self._stepper.counts(), self._stepper.method.accuracy
            return doubt or ("uses up an ion" if _is_drained(accuracy) else None)

    def _follow(self) -> str | None:
        """In stages that each end ten times later, since a slow process may have just begun."""
        end, moved = self._end, 0.0
        while end <= max(_EVER, self._end):
            earlier = None
            for time in self._steps(end):
                if earlier is None or time <= end / 10:
                    earlier = self._state.copy()
            if self.time < end:
                steps = self._stepper.counts()["steps"]
                return f"has not settled after {steps:,} steps, which cover {self.time:.3g} s"
            assert earlier is not None
            before, moved = moved, self._size_of(self._state - earlier)
            if moved < _TOLERANCE / 10 or moved < min(before, 10 * _TOLERANCE):
                self.unsettled = None
                return None
            end *= 10
        return f"is still changing after {self.time:.3g} s"

    def _steps(self, end: float) -> Iterator[float]:
        """Up to that time, or until a round of steps swings nearly as widely as the last."""
        stepper, swings = self._stepper, [np.inf, np.inf]
        stepper.state.switched_at = None
        stepper.start(np.array([end]))
        for count in itertools.count():
            self.time = stepper.time
            yield self.time
            if count % self._round == 0:
                low, high = self._state.copy(), self._state.copy()
            np.minimum(low, self._state, out=low)
            np.maximum(high, self._state, out=high)
            if (count + 1) % self._round == 0:
                *_, first, before, swing = swings = [*swings, self._size_of(high - low) + 1e-300]
                if swing > 0.9 * before and first < np.inf:
                    # An oscillation that dies away loses the same share in each round.
                    lost = np.log([first / before, before / swing])
                    self.is_near = swing < _SMALL or abs(lost[0] - lost[1]) < 0.2 * lost[1]
                    break
            if self.time >= end:
                break
            stepper.advance(end)
        self.u = stepper.u

    def _size_of(self, change: np.ndarray) -> float:
        """The largest, beside the most that its field has been. That field counts as unsettled."""
        system = self._system
        least = [1e-11 if f.relative_up_to or f.may_vanish else 1.0 for f in system.fields]
        largest = system.nodes.largest_of_each(abs(change).max(axis=0, initial=0))
        shares = largest / np.maximum(system.ranges.highest, least * system.scales)
        self.unsettled = system.fields[shares.argmax()].name
        return float(shares.max())
