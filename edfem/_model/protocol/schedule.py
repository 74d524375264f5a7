"""When sources and formulas switch, and how long a step may be in between."""

from collections.abc import Iterator, Sequence

import numpy as np

from edfem._formulas import timing
from edfem._formulas.course import Course
from edfem._formulas.intervals import Bounds
from edfem._formulas.signal import Signal
from edfem._model.keys.spec import TissueSpec
from edfem._support import limits

_EASING = 0.3  # steps shorten at this rate as they near a fast change
_MOVES = "an edge of its formula comes at different times in different places"
_WIGGLES = f"its formula may turn over {limits.SWITCHES:,} times or more"


class Schedule:
    def __init__(self, spec: TissueSpec, signals: Sequence[Signal], end: float) -> None:
        """Signals are followed up to `end`. `doubts` names those whose edges were not found."""
        self.signals, self._end = signals, end
        self._windows = {
            key: [np.sort(rows, axis=0).T.copy() for rows in timed.windows()]
            for key, timed in spec.timed.items()
        }
        self.courses = {key: t.strength for key, t in spec.timed.items() if t.strength}
        self.recorded = spec.recorded
        courses = [*self.courses.values(), *self.recorded.values()]
        for table in spec.tables.values():
            if (rows := table.row_times) is not None:  # a zigzag has a corner at every row
                courses.append(Course(rows, np.arange(len(rows)) % 2.0))
        self._stimuli = {key for key, table in spec.timed.items() if table.is_stimulus}
        self.doubts: dict[str, str] = {}
        self._corners = np.unique(np.concatenate([[], *(c.corners() for c in courses)]))
        switches = [self._edges(key) for key in self._windows]
        switches += [np.array(course.jumps()) for course in courses]
        self._pieces, self._knots, self._longest = np.empty((2, 0)), np.empty(0), np.empty(0)
        for signal in signals:
            try:
                switches.append(self._switches_of(signal))
                self._follow_curves(signal, switches[-1])
            except timing.Unresolved:
                self._doubt(signal, _WIGGLES)
        self._switches = np.unique(np.concatenate([[], *switches]))

    def _edges(self, key: str) -> np.ndarray:
        return np.concatenate([[], *(rows.ravel() for rows in self._windows.get(key, ()))])

    def _stretches(self, key: str, edges: np.ndarray, start: float, end: float) -> Bounds:
        """Those between the edges in which the key's table is on."""
        ends = np.unique([start, *edges[(edges > start) & (edges < end)], end])
        on = self.is_on(key, (ends[:-1] + ends[1:]) / 2)
        return Bounds(ends[:-1][on], ends[1:][on])

    def _doubt(self, signal: Signal, reason: str) -> None:
        if not signal.is_guess:
            self.doubts.setdefault(signal.key, reason)

    def _acting(self, signal: Signal, edges: np.ndarray) -> Bounds:
        key = signal.key if signal.is_switched else ""
        return self._stretches(key, np.append(edges, self._edges(key)), 0, self._end)

    def _switches_of(self, signal: Signal) -> np.ndarray:
        rows, within = signal.of_edges.values, self._acting(signal, np.empty(0))
        if len(rows) > limits.TIMINGS or np.isnan(rows).any():
            self._doubt(signal, _MOVES)
            return timing.switches(signal, within, None)
        return np.concatenate([[], *(timing.switches(signal, within, row) for row in rows)])

    def _follow_curves(self, signal: Signal, edges: np.ndarray) -> None:
        """Place by place, in ever larger batches. Places differ less and less as they fill in."""
        rows, between = signal.of_curves.values, self._acting(signal, edges)
        if np.isnan(rows).any():
            self._doubt(signal, "its formula's course in time depends on the resting state")
            rows = rows[~np.isnan(rows).any(axis=1)]
        rows, done, work = np.random.default_rng(0).permutation(rows), 0, 0
        while done < len(rows):
            batch = rows[done : 2 * done + 1]
            found = np.array(timing.smooth_pieces(signal, between, batch))
            starts, ends = found[0], found[1]
            is_new = ends - starts < self._limits((starts + ends) / 2) / (1 + bool(done))
            self._pieces = np.hstack([self._pieces, found[:, is_new]])
            self._knots, self._longest = _eased(*self._pieces)
            done, work = done + len(batch), work + len(starts) + len(batch) * np.size(between.low)
            if work > limits.SWITCHES and done < len(rows):
                if is_new.any():
                    self._doubt(signal, "its formula has pulses at too many different times")
                return

    def _limits(self, times: np.ndarray) -> np.ndarray:
        if not len(self._knots):
            return np.full(times.shape, np.inf)
        after = self._knots.searchsorted(times)
        near = np.clip(np.array([after - 1, after]), 0, len(self._knots) - 1)
        return (self._longest[near] + _EASING * abs(self._knots[near] - times)).min(axis=0)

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
        return float(self._limits(np.array([time]))[0]) if len(self._knots) else np.inf

    @property
    def last_switch(self) -> float:
        return float(self._switches.max(initial=0))

    @property
    def fast_changes(self) -> np.ndarray:
        """Times at which a formula is curved, or a table has a corner."""
        return np.sort(np.concatenate([self._knots, self._corners[self._corners >= 0]]))

    @property
    def landmarks(self) -> np.ndarray:
        """Times between which nothing jumps or changes fast."""
        return np.concatenate([self._switches, self._corners, self._pieces.ravel()])

    def is_on(self, key: str, times: np.ndarray) -> np.ndarray:
        on = np.ones(len(times), bool)
        for starts, ends in self._windows.get(key, ()):
            on &= starts.searchsorted(times, "right") > ends.searchsorted(times, "left")
        return on

    def switched_on(self, time: float) -> dict[str, bool]:
        """A window holds both its ends."""
        return {key: bool(self.is_on(key, np.array([time]))[0]) for key in self._windows}

    def never_on(self, start: float, end: float) -> Iterator[str]:
        """The keys of the sources and electrodes that are timed to do nothing between two times."""
        for key in self._windows:
            first, last = start, end
            if course := self.courses.get(key):
                first, last = max(start, course.times[0]), min(end, course.times[-1])
            low, high = self._stretches(key, self._switches, first, max(first, last))
            inner = Bounds(low + 32 * np.spacing(high), high - 32 * np.spacing(high))
            own = [s for s in self.signals if s.key == key and key in self._stimuli]
            if not np.size(low) or (own and timing.is_zero(own[0], inner)):
                yield key


def _eased(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pieces' middles, and lengths that grow only slowly from one to the next."""
    order = np.argsort(starts + ends)
    knots, lengths = (starts + ends)[order] / 2, (ends - starts)[order]
    slope = _EASING * knots
    forwards = np.minimum.accumulate(lengths - slope) + slope
    backwards = np.minimum.accumulate((lengths + slope)[::-1])[::-1] - slope
    return knots, np.maximum(np.minimum(forwards, backwards), lengths.min(initial=np.inf))
