"""Currents at sites, as a dose for each carrier at each node."""

from collections.abc import Mapping, Sequence

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.system.system import System
from edfem._numerics.time.forcing import Amount

type Lines = Mapping[str, Sequence[np.ndarray]]  # each carrier's level and slope, for the laws


class Injection:
    """A `Dose` whose amounts are arrays by carrier and node, in mM. It holds its `rates`."""

    needs_stops = True

    def __init__(self, tissue: Tissue, system: System, key: str, lines: Lines) -> None:
        self._space, self.control, self._lines = tissue.space, key, lines
        valences = {k: ion.valence for k, ion in tissue.spec.ions.items()}
        # By carrier, in mol/s. A neutral solute and a bare charge count as of valence 1.
        self.per_ampere = np.array([[1 / ((valences.get(k) or 1) * FARADAY)] for k in lines])
        self._totals = np.array(
            [[total.name == k for k in lines] for total in system.totals], float
        )
        self.rates = np.zeros((len(lines), tissue.space.nodes.local))

    def _at(self, time: float) -> np.ndarray:
        return self.rates

    def show(self, time: float | None) -> None:
        """Let the laws see the currents as they are at a time, or none."""
        self._set(0 * self.rates if time is None else self._at(time))

    def _set(self, rates: np.ndarray, slopes: np.ndarray | None = None) -> None:
        for index, (level, slope) in enumerate(self._lines.values()):
            level[:] = rates[index]
            slope[:] = 0 if slopes is None else slopes[index]

    def mean(self, start: float, end: float) -> np.ndarray:
        return self.rates

    def feed(self, rate: Amount, time: float) -> None:
        self._set(np.asarray(rate))

    def feed_line(self, start: float, end: float) -> np.ndarray:
        self._set(self.rates)
        return self.rates

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        owned = slice(self._space.nodes.owned)
        return self._totals @ (np.asarray(gain)[:, owned] @ self._space.volume[owned])
