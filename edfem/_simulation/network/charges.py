"""The charge that crosses each segment's membrane, summed over NEURON's own steps, in pC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from neuron import h
from scipy.linalg.blas import daxpy

from edfem._simulation.network.segments import Pointers, Segments


class Integrals:
    """Of some of NEURON's variables over time. NEURON must call `see` in each step."""

    def __init__(self, references: Sequence[Any]) -> None:
        self._pointers, self.sums = Pointers(references), np.zeros(len(references))
        self._clock, self._is_variable = h.ParallelContext().t, h.CVode().active
        self.time = self._asked_at = 0.0  # the sums reach up to `time`
        self._last: np.ndarray | None = None
        self._tried: tuple[float, np.ndarray] | None = None

    def see(self) -> None:
        now, values = self._clock(0), self._pointers.read()
        if self._is_variable():
            # It is about to evaluate the currents, so they are still those of its last call.
            self._try(self._asked_at, values)
        else:  # as NEURON's own mechanisms of accumulation do
            if len(values):
                daxpy(values, self.sums, a=now - self.time)
            self.time, self._last, self._tried = now, None, None
        self._asked_at = now

    def _try(self, time: float, values: np.ndarray) -> None:
        """CVODE has kept a step only once it asks for a later time."""
        if self._tried and time > self._tried[0]:
            self._keep(*self._tried)
        self._tried = time, values.copy()

    def _keep(self, time: float, values: np.ndarray) -> None:
        before = values if self._last is None else self._last
        self.sums += (time - self.time) / 2 * (before + values)
        self.time, self._last, self._tried = time, values, None

    def until_now(self) -> np.ndarray:
        if self._is_variable():
            self._try(self._asked_at, self._pointers.read())
            assert self._tried
            self._keep(*self._tried)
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
            references += [node._ref_v for node in nodes]
            self._v = Pointers([segment._ref_v for segment in segments.all])
            self._capacities = 1e-5 * self._areas * [segment.cm for segment in segments.all]
        self.integrals = Integrals(references)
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
            flows = -np.diff(sums[self._starts[-1] :].reshape(-1, 2))[:, 0] / self._resistances
            lost, gained = (np.bincount(own, flows, count) for own in self._ends.T)
            found[-1] = gained - lost - found[-2] - is_carried @ found[:-2]
        return found
