"""A recording's currents as sources on the mesh. They are linear between its times."""

from collections.abc import Mapping, Sequence

import numpy as np

from edfem._files.npz import CAPACITIVE, open_recording
from edfem._formulas import units
from edfem._model.recordings.keys import CURRENT_UNITS, Recording
from edfem._model.tissue.process import Within
from edfem._model.tissue.symbols import FED_AT
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.system.system import System
from edfem._numerics.time.forcing import Amount
from edfem._support.errors import CaseError, warn
from edfem._support.parallel import together

_CANCELS = 2e-3  # of the largest sum of the currents' sizes


class Playback:
    """A `Dose` whose amounts are arrays by carrier and node, in mM."""

    needs_stops = True

    def __init__(
        self,
        tissue: Tissue,
        system: System,
        within: Within,
        key: str,
        recording: Recording,
        lines: Mapping[str, Sequence[np.ndarray]],
    ) -> None:
        """`lines` has the level and the slope of each carrier's source, which the laws read."""
        self._tissue, self._within, self.control = tissue, within, key
        self._times, self._lines, self._controls = recording.row_times, lines, system.controls
        space, unit = tissue.space, units.unit(recording.unit)
        if recording.positions.shape[1] != space.ambient_dimension:
            raise CaseError(
                f"{key}.file: the mesh is {space.ambient_dimension}D; give each site one "
                "coordinate per axis"
            )
        like = CURRENT_UNITS[3 if space.domain.thickness else space.swept_dimension]
        if unit.dimension != units.unit(like).dimension:
            raise CaseError(
                f"{key}.unit: a site is a point in 3D, a line in 2D and a plane in 1D; use a unit "
                f"like {like}"
            )
        self._nodes, self._shares = tissue.regions.sharing(f"{key}.file", recording.positions)
        self._tables = {
            k: t for k, t in open_recording(recording.file).items() if k in recording.carriers
        }
        valences = {k: ion.valence for k, ion in tissue.spec.ions.items()} | {CAPACITIVE: 1}
        self._per_current = {k: unit.value / (valences[k] * units.FARADAY) for k in self._tables}
        self._totals = np.array(
            [[total.name == k for k in self._tables] for total in system.totals], float
        )
        self._rows: dict[int, np.ndarray] = {}
        self._require_sound(must_cancel=not recording.counter_charge)

    def _require_sound(self, must_cancel: bool) -> None:
        """A cell's currents sum to zero, so if the file's do not, one of them is missing."""
        with together(self._tissue.space.comm):
            net, gross = np.zeros((2, len(self._times)))
            for name, table in self._tables.items():
                try:
                    sums = np.hstack(
                        [[rows.sum(axis=1), abs(rows).sum(axis=1)] for rows in table.blocks()]
                    )
                except ValueError as error:
                    raise CaseError(f"{self.control}.file: {error}") from None
                if (wrong := self._times[~np.isfinite(sums[1])]).size:
                    raise CaseError(
                        f"{self.control}.file: {name} is not finite at t = {wrong[0]:g} s; mend it"
                    )
                net, gross = net + sums[0], gross + sums[1]
        if must_cancel and abs(net).max() > _CANCELS * gross.max():
            finding = (
                f"{self.control}: its currents do not cancel: at t = "
                f"{self._times[abs(net).argmax()]:g} s "
                f"their sum is {abs(net).max() / gross.max():.1%} of their largest size. "
                "Record every "
                "current, the capacitive and the leak too"
            )
            if self._tissue.spec.closed:
                raise CaseError(
                    f"{finding}; or add a bath, since in sealed tissue it has no way out"
                )
            warn(self._tissue.space.comm.rank, f"{finding}; the rest goes to the bath")

    def _row(self, index: int) -> np.ndarray:
        if index not in self._rows:
            densities = self._tissue.regions.densities
            amounts = {
                k: t.rows(index, index + 1).T * self._per_current[k]
                for k, t in self._tables.items()
            }
            self._rows = {i: row for i, row in self._rows.items() if abs(i - index) < 3}
            self._rows[index] = np.array(
                [densities(self._nodes, self._shares * a) for a in amounts.values()]
            )
        return self._rows[index]

    def _at(self, time: float) -> np.ndarray:
        times = self._times
        if not times[0] <= time <= times[-1]:
            return np.zeros((len(self._tables), self._tissue.space.nodes.local))
        index = min(int(times.searchsorted(time, "right")), len(times) - 1) - 1
        share = (time - times[index]) / ((times[index + 1] - times[index]) or np.inf)
        return (1 - share) * self._row(index) + share * self._row(index + 1)

    def show(self, time: float | None) -> None:
        """Let the laws see the currents as they are at a time, or none."""
        self._set(self._at(np.inf if time is None else time), 0.0)

    def _set(self, rates: Amount, slopes: Amount) -> None:
        shape = len(self._tables), self._tissue.space.nodes.local
        lines = zip(np.broadcast_to(rates, shape), np.broadcast_to(slopes, shape), strict=True)
        for k, (rate, slope) in zip(self._tables, lines, strict=True):
            fed = self._lines[k]
            fed[0][:], fed[1][:] = rate, slope

    def mean(self, start: float, end: float) -> np.ndarray:
        return self._at(self._within((start + end) / 2))  # no step spans a row

    def feed(self, rate: Amount, time: float) -> None:
        self._set(rate, 0.0)

    def feed_line(self, start: float, end: float) -> np.ndarray:
        mean, early = self.mean(start, end), self.mean(start, (start + end) / 2)
        self._set(2 * early - mean, 4 * (mean - early) / (end - start))
        self._controls[FED_AT] = start
        return mean

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        owned = slice(self._tissue.space.nodes.owned)
        return self._totals @ (np.asarray(gain)[:, owned] @ self._tissue.space.volume[owned])
