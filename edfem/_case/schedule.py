"""When sources switch, and how strong each is in between."""

from collections.abc import Iterator

import numpy as np

from edfem._case.schema import Spec
from edfem._case.sources import TimeCourse


class Schedule:
    def __init__(self, spec: Spec) -> None:
        self._windows = {
            key: [np.sort(rows, axis=0).T.copy() for rows in timed.windows()]
            for key, timed in spec.timed.items()
        }
        self.courses = {k: s.course for k, s in spec.timed.items() if isinstance(s, TimeCourse)}
        self._switches = np.unique(
            np.concatenate(
                [
                    [time for _, formula in spec.formulas() for time in formula.switch_times()],
                    *(rows.ravel() for sets in self._windows.values() for rows in sets),
                    *(course.jumps() for course in self.courses.values()),
                ]
            )
        )
        self._corners = np.unique(
            np.concatenate([[], *(c.corners() for c in self.courses.values())])
        )

    def segments(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The stretches of time within which nothing jumps."""
        for switch in self._switches[(self._switches > start) & (self._switches < end)].tolist():
            # Edges that differ by rounding alone are one edge.
            if min(switch - start, end - switch) > 4 * np.spacing(switch):
                yield start, switch
                start = switch
        if end > start:
            yield start, end

    def next_corner(self, time: float) -> float:
        """The next time at which a time course changes its slope."""
        index = self._corners.searchsorted(time + 1e-13 * abs(time), "right")
        return self._corners[index] if index < len(self._corners) else np.inf

    @property
    def last_switch(self) -> float:
        return float(self._switches.max(initial=0))

    def switched_on(self, time: float) -> dict[str, bool]:
        """A window holds both its ends."""
        return {
            key: all(
                starts.searchsorted(time, "right") > ends.searchsorted(time, "left")
                for starts, ends in sets
            )
            for key, sets in self._windows.items()
        }
