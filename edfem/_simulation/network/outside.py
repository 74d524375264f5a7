"""An ion's outside concentration in NEURON's segments, and the reversal potential that follows."""

from contextlib import suppress

import numpy as np
from neuron import h

from edfem._simulation.network.segments import Pointers, Segments

_TRACE = 1e-12  # mM: the logarithm needs some


class Outside:
    """Make it after NEURON's initialisation. `own` has NEURON's own values of the two."""

    def __init__(self, segments: Segments, ion: str) -> None:
        self.ion, self.having = ion, np.array(segments.ions.get(ion, []), int)
        self._segments, self._names = segments, (f"{ion}o", f"e{ion}")
        references = [own for name in self._names for own in segments.references(name, ion)]
        self._pointers = Pointers(references)
        self.own, self._given = self._read(), self._read()

    def _read(self) -> np.ndarray:
        return self._pointers.read().reshape(2, -1).copy()

    def is_overwritten(self) -> bool:
        return bool((self._read()[0] != self._given[0]).any())

    def give(self, levels: np.ndarray) -> None:
        """By segment. The potential shifts, so that one set by the user keeps its meaning."""
        if len(self.having):
            before, potentials = self._read()
            self.own[1] += potentials - self._given[1]
            levels = levels[self.having].clip(_TRACE)
            per_fold = h.nernst(1, np.e, h.ion_charge(f"{self.ion}_ion"))
            potentials += per_fold * np.log(levels / before.clip(_TRACE))
            self._given = np.array([levels, potentials])
            self._pointers.write(self._given.ravel())

    def restore(self) -> None:
        """Give NEURON its own values back, unless the user has set others since.

        By now a section may have other segments, or be deleted. So this uses no pointers.
        """
        places = {index: place for place, index in enumerate(self.having.tolist())}
        rows = list(zip(self._names, self.own.tolist(), self._given.tolist(), strict=True))
        for section, first, count in self._segments.extents:
            with suppress(ReferenceError):
                for segment in section if first in places else ():
                    place = places[first] + int(segment.x * count)
                    for name, own, given in rows:
                        if getattr(segment, name) == given[place]:
                            setattr(segment, name, own[place])
