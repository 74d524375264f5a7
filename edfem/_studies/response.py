"""What runs give as a function of some keys, with its noise and its derivatives."""

from collections.abc import Callable, Sequence

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._studies.parameters import Parameter
from edfem._studies.slopes import Increment, slopes
from edfem._studies.trials import Trials
from edfem._support.errors import EdfemError

_TOLERANCE = 1e-5


class Response:
    """Every rank calls these methods, in step. A point has each parameter's position."""

    def __init__(
        self,
        parameters: Sequence[Parameter],
        measure: Callable[[list[float], float], np.ndarray],
        cases: Sequence[Case],
        trials: Trials,
        warns: bool,
    ) -> None:
        """`measure` takes a point and a tolerance. With `warns`, the first run gives warnings."""
        self._measure, self._trials, self._warns = measure, trials, warns
        self.tolerance = min(_TOLERANCE, *(spec_of(case).time.tolerance for case in cases))
        self.steps, self.failures = [Increment(parameter) for parameter in parameters], 0
        self._known: dict[bytes, np.ndarray | None] = {}

    def _at_each(self, points: Sequence[np.ndarray], looser: float = 1) -> list[np.ndarray | None]:
        """None where the run fails, but the very first has to succeed."""
        is_first = not self._trials.runs
        settings = [(x.tolist(), looser * self.tolerance) for x in self._trials.comm.bcast(points)]
        found = self._trials.run(settings, lambda s: self._measure(*s), is_first and self._warns)
        for error in found:
            if isinstance(error, EdfemError):
                if is_first:
                    raise error
                self.failures += 1
        return [None if isinstance(values, EdfemError) else values for values in found]

    def at(self, x: np.ndarray) -> np.ndarray | None:
        if x.tobytes() not in self._known:
            self._known = dict(list(self._known.items())[-8:])
            self._known[x.tobytes()] = self._at_each([x])[0]
        return self._known[x.tobytes()]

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
