"""The charge that crosses each segment's membrane, summed over NEURON's own steps, in pC."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from neuron import h
from scipy.linalg.blas import daxpy

from edfem._simulation.network.segments import Pointers, Segments, outer_potential


class _Sample(NamedTuple):
    time: float
    before: np.ndarray | None  # the values before an event at that time, if there may be one
    after: np.ndarray


class Integrals:
    """Of some of NEURON's variables over time. NEURON must call `see` in each step."""

    def __init__(self, references: Sequence[Any], on_start: Callable[[], None]) -> None:
        self._pointers, self.sums = Pointers(references), np.zeros(len(references))
        self._clock, self._is_variable = h.ParallelContext().t, h.CVode().active
        self._on_start, self._step = on_start, 0.0
        self._start()

    def _start(self) -> None:
        self.sums[:], self.has_jumped = 0, False
        self.time = self._asked_at = self._furthest = 0.0  # the sums reach up to `time`
        self._last: np.ndarray | None = None
        self._tried: _Sample | None = None

    def _note_jump(self, time: float) -> None:
        """Someone has set the clock. An initialisation may settle the cells, and then zero it."""
        self._start()
        self._on_start()
        self.time, self._asked_at, self.has_jumped = time, time, abs(time) > 1e-9

    def see(self) -> None:
        try:
            now, values = self._clock(0), self._pointers.read()
        except RuntimeError:  # a section is gone, which the next exchange will say
            self._pointers, self.has_jumped = Pointers([]), True
            return
        if len(values) != len(self.sums):
            return
        if not self._is_variable():
            if not abs(now - self._step - self.time) < 1e-12 * abs(now):
                self._step = h.dt
                if abs(now - self._step - self.time) > 1e-3 * self._step:
                    self._note_jump(now - self._step)
            if self.has_jumped and abs(self.time) < 1e-3 * self._step:  # it has come up to zero
                self._note_jump(0.0)
            if len(values):  # as NEURON's own mechanisms of accumulation do
                daxpy(values, self.sums, a=now - self.time)
            self.time, self._last, self._tried = now, None, None
        elif now == h.t and (self.has_jumped or not self._is_known(now)):
            self._note_jump(now)
        else:  # it is about to evaluate the currents, so they are still those of its last call
            self._try(self._asked_at, values.copy())
        self._asked_at = now

    def _is_known(self, time: float) -> bool:
        return self.time - 1e-9 <= time <= self._asked_at + 1e-9

    def _try(self, time: float, values: np.ndarray) -> None:
        """CVODE has kept a step only once it asks for a later time.

        It goes back to the time of an event, and evaluates there before the event and after it.
        """
        tried, self._furthest = self._tried, max(self._furthest, time)
        before = values if time < self._furthest else None
        if tried and time > tried.time:
            self._keep(tried)
        elif tried and time == tried.time:
            before = tried.before
        self._tried = _Sample(time, before, values)

    def _keep(self, sample: _Sample) -> None:
        end = sample.after if sample.before is None else sample.before
        start = end if self._last is None else self._last
        self.sums += (sample.time - self.time) / 2 * (start + end)
        self.time, self._last, self._tried = sample.time, sample.after, None

    def until_now(self) -> np.ndarray:
        if self._is_variable():
            self._try(self._asked_at, self._pointers.read().copy())
            assert self._tried
            self._keep(self._tried)
        return self.sums


class Charges:
    """Out of each segment since the last `clear`: by each ion, by the capacitor, and all else."""

    def __init__(self, segments: Segments, ions: Sequence[str], counts_all: bool) -> None:
        """Unless it `counts_all`, the last two are zero."""
        self._areas = segments.areas
        self._having = [np.array(segments.ions.get(ion, []), int) for ion in ions]
        self._starts = np.cumsum([0, *map(len, self._having)])
        references = [own for ion in ions for own in segments.references(f"i{ion}", ion)]
        self._counts_all = counts_all
        if counts_all:
            self._ends, nodes, self._resistances = segments.junctions()
            outer = [
                (n, own) for n, own in enumerate(map(outer_potential, nodes)) if own is not None
            ]
            self._nodes = np.array([*range(len(nodes)), *(n for n, _ in outer)], int)
            references += [node._ref_v for node in nodes] + [own for _, own in outer]
            self._v = Pointers([segment._ref_v for segment in segments.all])
            self._capacities = 1e-5 * self._areas * [segment.cm for segment in segments.all]
        self.integrals = Integrals(references, self.clear)
        self.clear()

    def clear(self) -> None:
        self.integrals.sums[:] = 0
        if self._counts_all:
            self._v_before = self._v.read().copy()

    def until_now(self, is_carried: np.ndarray) -> np.ndarray:
        """By ion and then those two, and by segment. The tissue carries some ions' charge."""
        sums, count = self.integrals.until_now(), len(self._areas)
        found = np.zeros((len(self._having) + 2, count))
        for row, own, start in zip(found, self._having, self._starts, strict=False):
            row[own] = sums[start : start + len(own)]
        found *= 1e-2 * self._areas
        if self._counts_all:
            found[-2] = self._capacities * (self._v.read() - self._v_before)
            # What leaves a segment is what reaches it along the cell, less an electrode's current.
            # So synapses, leaks and electrodes need not be looked for, and each cell's sum is zero.
            inside = np.bincount(self._nodes, sums[self._starts[-1] :]).reshape(-1, 2)
            flows = (inside[:, 0] - inside[:, 1]) / self._resistances
            lost, gained = (np.bincount(own, flows, count) for own in self._ends.T)
            found[-1] = gained - lost - found[-2] - is_carried @ found[:-2]
        return found
