"""What runs give as a function of some keys, with its noise and its central differences.

Steps in time adapt to the keys, so a run is smooth in them only down to the solver's noise. A step
must move the values well beyond that, and yet leave them nearly linear. No size of the key's own
tells where that is: an onset at 100 s may matter on the scale of a millisecond.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._studies.parameters import Parameter
from edfem._studies.trials import Trials
from edfem._support.errors import EdfemError

_TOLERANCE = 1e-5
_KEPT = 12  # runs for each key, whose values are not made again
type Runs = Callable[[list[np.ndarray]], list[np.ndarray | None]]  # None for one that fails

_CLEAR = 100  # times the noise: an effect that is known to 1 %
_BENT = 0.03  # of the effect: the most that may be of second order


class _Difference(NamedTuple):
    size: float
    slope: np.ndarray
    effect: float
    bend: float
    is_bent: bool

    def denies(self, longer: Self, noise: float) -> bool:
        """A long step can reach what the key does not do here, such as a distant threshold."""
        gap = _size(longer.slope - self.slope) * self.size
        return longer.size > self.size and gap > 5 * noise + 3 * _BENT * self.effect


class Increment:
    """The search for one key's step, which starts from the last one that it found."""

    def __init__(self, parameter: Parameter) -> None:
        # From below, since a long step could pass over a whole feature, or make the run fail.
        self._first = 1e-2 if parameter.by_factors else 1e-5 if parameter.start else 1e-15
        self._longest = 7.0 if parameter.by_factors else 100.0 if parameter.start else 1e4
        self._bounds, self.size = parameter.bounds, self._first
        self.is_idle = self.is_bent = False
        self.reach = 1.0  # about how far the key moves the values in a straight line

    def begin(self) -> None:
        self._too_short, self._too_long, self.is_found = 0.0, math.inf, False
        self.slope: np.ndarray | None = None
        self._tried: list[_Difference] = []

    def holds_at(self, distance: float) -> bool:
        """Whether the slope changes over that distance by less than it is known to."""
        is_straight = not (self.is_bent or self.is_idle)
        return 2 * _BENT * abs(distance) <= is_straight * self.size / _CLEAR

    def ends(self, x: float) -> list[float]:
        """On both sides, or at a limit of the key two on the same side."""
        low, high = self._bounds
        self.size = min(self.size, max(high - x, x - low) / 2)
        if low <= x - self.size and x + self.size <= high:
            return [-self.size, self.size]
        sign = 1 if high - x > x - low else -1
        return [sign * self.size, 2 * sign * self.size]

    def judge(self, offsets: list[float], changes: list[np.ndarray | None], noise: float) -> None:
        """`changes` are those of the values at the two ends, in units of their spreads."""
        (a, b), (first, second) = offsets, changes
        if first is None or second is None:
            self._move(0.2)
            return
        slope = (first * b / a - second * a / b) / (b - a)
        bend = _size((second / b - first / a) / (b - a)) * self.size**2
        effect = _size(slope) * self.size
        new = _Difference(self.size, slope, effect, bend, bend > _BENT * effect + 2 * noise)
        self._tried.append(new)
        self._choose(noise)
        if new.is_bent:
            self._move(min(max(_BENT * effect / bend / 2, 0.01), 0.4))
        elif any(other.denies(new, noise) for other in self._tried):
            self._move(0.2)
        elif effect < _CLEAR * noise:
            self._move(3 * _CLEAR * noise / effect if effect > 3 * noise else 1e3)
        else:
            self.is_found = True

    def _choose(self, noise: float) -> None:
        """The longest step that no shorter one denies: a straight one, if any shows an effect."""
        sound = [d for d in self._tried if not any(own.denies(d, noise) for own in self._tried)]
        best = max(sound, key=lambda d: (not d.is_bent and d.effect > 10 * noise, d.size))
        size, self.slope, effect, bend, self.is_bent = best
        self.is_idle = effect < (_CLEAR if bend > effect / 2 else 5) * noise
        straight = min(1 / max(effect, noise), effect / bend if bend > 2 * noise else math.inf)
        self.reach = size * max(straight, 1)

    def _move(self, factor: float) -> None:
        if factor > 1:
            self._too_short = self.size
        else:
            self._too_long = self.size
        size = min(self.size * factor, self._longest, (self._bounds[1] - self._bounds[0]) / 4)
        if not self._too_short < size < self._too_long:
            size = math.sqrt(self._too_short * self._too_long) if self._too_short else 0.0
        self.is_found = (
            not (1e-6 * self._first < size < math.inf) or self._too_long < 5 * self._too_short
        )
        if not self.is_found:
            self.size = size


def slopes(
    steps: Sequence[Increment], x: np.ndarray, values: np.ndarray, runs: Runs, noise: float
) -> list[np.ndarray | None]:
    """For each key, or None if all its runs fail. The runs of all keys are asked for together."""
    for step in steps:
        step.begin()
    while seeking := [(k, s, s.ends(x[k])) for k, s in enumerate(steps) if not s.is_found]:
        found = runs([x + offset * np.eye(len(x))[k] for k, _, ends in seeking for offset in ends])
        changes = [None if other is None else other - values for other in found]
        for index, (_, step, ends) in enumerate(seeking):
            step.judge(ends, changes[2 * index : 2 * index + 2], noise)
    return [0 * values if step.is_idle else step.slope for step in steps]


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


class Response:
    """Every rank calls these methods, in step. A point has each parameter's position."""

    def __init__(
        self,
        parameters: Sequence[Parameter],
        measure: Callable[[list[float], float], np.ndarray],
        cases: Sequence[Case],
        trials: Trials,
        warns: bool,
        tolerance: float = _TOLERANCE,
    ) -> None:
        """`measure` takes a point and a tolerance. With `warns`, the first run gives warnings."""
        self._measure, self._trials, self._warns = measure, trials, warns
        self.tolerance = min(tolerance, *(spec_of(case).time.tolerance for case in cases))
        self.steps, self.failures = [Increment(parameter) for parameter in parameters], 0
        self._known: dict[tuple[tuple[float, ...], float], np.ndarray | None] = {}

    def _at_each(self, points: Sequence[np.ndarray], looser: float = 1) -> list[np.ndarray | None]:
        """None where the run fails, but the very first has to succeed."""
        is_first, known = not self._trials.runs, self._known
        settings = [
            (tuple(x.tolist()), looser * self.tolerance) for x in self._trials.comm.bcast(points)
        ]
        new = [setting for setting in settings if setting not in known]
        found = self._trials.run(
            new, lambda s: self._measure(list(s[0]), s[1]), is_first and self._warns
        )
        # A fit ends by asking again for its last point, and for the derivatives there.
        self._known = known = dict(list(known.items())[-_KEPT * len(self.steps) :]) | {
            s: known[s] for s in settings if s in known
        }
        for setting, values in zip(new, found, strict=True):
            if isinstance(values, EdfemError) and is_first:
                raise values
            self.failures += isinstance(values, EdfemError)
            known[setting] = None if isinstance(values, EdfemError) else values
        return [known[setting] for setting in settings]

    def at(self, x: np.ndarray) -> np.ndarray | None:
        return self._at_each([x])[0]

    def required(self, x: np.ndarray) -> np.ndarray:
        """At a point whose run is known to succeed."""
        values = self.at(x)
        assert values is not None
        return values

    def noise_at(self, x: np.ndarray) -> np.ndarray:
        """The solver's, in each value, from a run with another tolerance."""
        values, (other,) = self.required(x), self._at_each([x], looser=2)
        change = self.tolerance * abs(values) if other is None else abs(other - values)
        return change + 1e-10 * abs(values)

    def relative(self, noise: np.ndarray, spreads: np.ndarray) -> float:
        """A run that hardly moves is all but exact, which the runs beside it need not be."""
        return max(float(np.sqrt(np.mean((noise / spreads) ** 2))), self.tolerance)

    def slopes(
        self, x: np.ndarray, spreads: np.ndarray, noise: np.ndarray
    ) -> list[np.ndarray | None]:
        """By each position, or None if its runs fail. Each value counts by its spread."""

        def scaled(points: list[np.ndarray]) -> list[np.ndarray | None]:
            return [None if found is None else found / spreads for found in self._at_each(points)]

        values, least = self.required(x) / spreads, self.relative(noise, spreads)
        columns = slopes(self.steps, x, values, scaled, least)
        return [c if c is None else c * np.nan_to_num(spreads, posinf=0) for c in columns]
