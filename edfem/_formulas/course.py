"""A value over time, given by rows of a time and a value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Course:
    """A value that is linear between its rows and zero outside them. A repeated time is a jump."""

    times: np.ndarray
    values: np.ndarray

    def at(self, time: float) -> float:
        return float(np.interp(time, self.times, self.values, left=0, right=0))

    def nearest(self, time: np.ndarray | float) -> np.ndarray:
        """The value at a time, keeping the first and last values outside the rows."""
        return np.interp(time, self.times, self.values)

    def extremes(self, starts: np.ndarray | float, ends: np.ndarray | float) -> np.ndarray:
        """The minimum and the maximum of `nearest` within each stretch of time, as two rows."""
        first, last = self.times.searchsorted(starts), self.times.searchsorted(ends, "right")
        rows, values = np.column_stack([first, last]).ravel(), np.append(self.values, 0)
        found = []
        for extreme in (np.minimum, np.maximum):
            at_ends = extreme(self.nearest(starts), self.nearest(ends))
            inner = extreme.reduceat(values, rows)[::2]
            found.append(np.where(last > first, extreme(at_ends, inner), at_ends))
        return np.array(found)

    def integral(self, time: float) -> float:
        """The integral of the value from the first row's time up to `time`."""
        time = min(max(time, self.times[0]), self.times[-1])
        row = self.times.searchsorted(time, "right") - 1
        return self._areas[row] + (time - self.times[row]) * (self.values[row] + self.at(time)) / 2

    @cached_property
    def _areas(self) -> np.ndarray:
        return np.cumsum([0, *(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2)])

    def jumps(self) -> list[float]:
        return [self.times[0], *self.times[1:][np.diff(self.times) == 0], self.times[-1]]

    def corners(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            slopes = np.diff(self.values) / np.diff(self.times)
        return self.times[1:-1][~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)]
