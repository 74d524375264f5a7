"""An ion's outside concentration in NEURON's segments, and the reversal potential that follows."""

import numpy as np
from neuron import h

from edfem._simulation.network.segments import Pointers, Segments

_TRACE = 1e-12  # mM: the logarithm needs some


class Outside:
    def __init__(self, segments: Segments, ion: str) -> None:
        self.ion, self.having = ion, np.array(segments.ions.get(ion, []), int)
        names = f"{ion}o", f"e{ion}"
        self._pointers = Pointers([own for name in names for own in segments.references(name, ion)])
        self.own = self._given = self._read()  # NEURON's own values, and the last that it was given

    def _read(self) -> np.ndarray:
        return self._pointers.read().reshape(2, -1).copy()

    def is_overwritten(self) -> bool:
        return bool((self._read()[0] != self._given[0]).any())

    def give(self, levels: np.ndarray) -> None:
        """By segment. The potential shifts, so that one set by the user keeps its meaning."""
        if len(self.having):
            before, potentials = self._read()
            levels = levels[self.having].clip(_TRACE)
            per_fold = h.nernst(1, np.e, h.ion_charge(f"{self.ion}_ion"))
            potentials += per_fold * np.log(levels / before.clip(_TRACE))
            self._given = np.array([levels, potentials])
            self._pointers.write(self._given.ravel())

    def restore(self) -> None:
        """Give NEURON its own values back, unless the user has set others since."""
        now = self._read()
        self.own = self._given = np.where(now == self._given, self.own, now)
        self._pointers.write(self.own.ravel())
