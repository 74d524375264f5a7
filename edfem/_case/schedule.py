"""When sources and formulas switch, and how long a step may be in between."""

from collections.abc import Iterator

import numpy as np

from edfem._case.schema import Spec
from edfem._case.sources import TimeCourse
from edfem._case.values import Recorded
from edfem._text import limits, timing
from edfem._text.course import Course
from edfem._text.formula import Formula
from edfem._text.intervals import Bounds

_EASING = 0.3  # steps shorten at this rate as they near a fast change


class Schedule:
    def __init__(self, spec: Spec, end: float) -> None:
        """Formulas are followed up to `end`. `doubts` names those whose edges were not found."""
        self._windows = {
            key: [np.sort(rows, axis=0).T.copy() for rows in timed.windows()]
            for key, timed in spec.timed.items()
        }
        self.courses = {k: s.course for k, s in spec.timed.items() if isinstance(s, TimeCourse)}
        self.recorded = {  # quantities from files, which need no window
            f"{key}.{name}": value.default.course
            for key, name, value in spec.in_time()
            if isinstance(value.default, Recorded)
        }
        courses = [*self.courses.values(), *self.recorded.values()]
        for recording in spec.recordings.values():  # any row may be a corner
            courses.append(Course(recording.times, np.arange(len(recording.times)) % 2.0))
        self.doubts: dict[str, str] = {}
        self._timed: dict[str, tuple[Formula, dict[str, float | None]]] = {}
        self._corners = np.unique(np.concatenate([[], *(c.corners() for c in courses)]))
        switches = [self._edges(key) for key in self._windows]
        switches += [np.array(course.jumps()) for course in courses]
        pieces = [np.empty((2, 0))]
        for key, formula, fixed in spec.formulas():
            if "t" in formula.variables:
                self._timed |= {key: (formula, fixed)} if key.startswith("sources.") else {}
                edges, smooth = self._follow(key, formula, fixed, end)
                switches.append(edges)
                pieces.append(np.array(smooth))
        self._switches = np.unique(np.concatenate([[], *switches]))
        self._knots, self._longest = _eased(*np.hstack(pieces))

    def _edges(self, key: str) -> np.ndarray:
        return np.concatenate([[], *(rows.ravel() for rows in self._windows.get(key, ()))])

    def _stretches(self, key: str, edges: np.ndarray, start: float, end: float) -> Bounds:
        """Those between the edges in which the key's table is on."""
        ends = np.unique([start, *edges[(edges > start) & (edges < end)], end])
        on = self._is_on(key, (ends[:-1] + ends[1:]) / 2)
        return Bounds(ends[:-1][on], ends[1:][on])

    def _follow(
        self, key: str, formula: Formula, fixed: dict[str, float | None], end: float
    ) -> tuple[np.ndarray, Bounds]:
        edges, windows = np.empty(0), self._edges(key)
        if timing.edge_moves(formula, fixed):
            self.doubts[key] = "an edge of its formula comes at different times in different places"
        try:
            edges = timing.switches(formula, fixed, self._stretches(key, windows, 0, end))
            between = self._stretches(key, np.append(edges, windows), 0, end)
            return edges, timing.smooth_pieces(formula, fixed, between)
        except timing.Unresolved:
            self.doubts[key] = f"its formula may turn over {limits.SWITCHES:,} times or more"
            return np.append(edges, formula.compared_times()), Bounds(np.empty(0), np.empty(0))

    def segments(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The stretches of time within which nothing jumps."""
        for switch in self._switches[(self._switches > start) & (self._switches < end)].tolist():
            # Edges that differ by rounding alone are one edge.
            if min(switch - start, end - switch) > 12 * np.spacing(switch):
                yield start, switch
                start = switch
        if end > start:
            yield start, end

    def next_corner(self, time: float) -> float:
        """The next time at which a time course changes its slope."""
        index = self._corners.searchsorted(time + 1e-13 * abs(time), "right")
        return self._corners[index] if index < len(self._corners) else np.inf

    def longest_step(self, time: float) -> float:
        """That cannot pass over a smooth pulse in a formula, however small the pulse is."""
        if not len(self._knots):
            return np.inf
        index = int(self._knots.searchsorted(time))
        near = slice(max(index - 1, 0), index + 1)
        return float(min(self._longest[near] + _EASING * abs(self._knots[near] - time)))

    @property
    def last_switch(self) -> float:
        return float(self._switches.max(initial=0))

    def _is_on(self, key: str, times: np.ndarray) -> np.ndarray:
        on = np.ones(len(times), bool)
        for starts, ends in self._windows.get(key, ()):
            on &= starts.searchsorted(times, "right") > ends.searchsorted(times, "left")
        return on

    def switched_on(self, time: float) -> dict[str, bool]:
        """A window holds both its ends."""
        return {key: bool(self._is_on(key, np.array([time]))[0]) for key in self._windows}

    def never_on(self, start: float, end: float) -> Iterator[str]:
        """The keys of the sources and electrodes that are timed to do nothing between two times."""
        for key in self._windows:
            first, last = start, end
            if course := self.courses.get(key):
                first, last = max(start, course.times[0]), min(end, course.times[-1])
            low, high = self._stretches(key, self._switches, first, max(first, last))
            inner = Bounds(low + 32 * np.spacing(high), high - 32 * np.spacing(high))
            if not np.size(low) or (
                key in self._timed and timing.is_zero(*self._timed[key], inner)
            ):
                yield key


def _eased(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pieces' middles, and lengths that grow only slowly from one to the next."""
    order = np.argsort(starts + ends)
    knots, lengths = (starts + ends)[order] / 2, (ends - starts)[order]
    slope = _EASING * knots
    forwards = np.minimum.accumulate(lengths - slope) + slope
    backwards = np.minimum.accumulate((lengths + slope)[::-1])[::-1] - slope
    return knots, np.maximum(np.minimum(forwards, backwards), lengths.min(initial=np.inf))
