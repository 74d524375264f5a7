"""The time and the sources' strengths, as the kernels read them."""

import numpy as np

from edfem._kernels.assembly import Assembly


class Controls:
    def __init__(self, assembly: Assembly) -> None:
        self._values, self._keys = assembly.controls, assembly.kernels.symbols.controls
        self.schedule = assembly.schedule

    def enter(self, start: float, end: float) -> None:
        """Switch to a stretch of time within which nothing jumps."""
        on = self.schedule.switched_on((start + end) / 2)
        self._values[1:] = [on[key] for key in self._keys[1:]]
        self._on = self._values != 0
        self._courses = [
            (self._keys.index(k), c) for k, c in self.schedule.courses.items() if on[k]
        ]
        # Its ends belong to it, whatever a formula or a time course does exactly there.
        margin = min(16 * np.spacing(end), (end - start) / 2)
        self._first, self._last = start + margin, end - margin
        self.set_time(start)

    def is_on(self, index: int) -> bool:
        return bool(self._on[index])

    def within(self, time: float) -> float:
        return min(max(time, self._first), self._last)

    def set_time(self, time: float) -> np.ndarray:
        time = self._values[0] = self.within(time)
        for index, course in self._courses:
            self._values[index] = course.at(time)
        return self._values

    def switch_off(self) -> None:
        self.enter(0.0, 0.0)
        self._values[:], self._courses = 0, []
