"""A recording's currents as sources on the mesh. They are linear between its times."""

import numpy as np

from edfem._files.npz import open_recording
from edfem._formulas import units
from edfem._model.recordings.injection import Injection, Lines
from edfem._model.recordings.keys import CURRENT_UNITS, Recording
from edfem._model.tissue.process import Within
from edfem._model.tissue.symbols import FED_AT
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.mesh.footprints import Footprints
from edfem._numerics.system.system import System
from edfem._support.errors import CaseError, warn
from edfem._support.parallel import together

_CANCELS = 2e-3  # of the largest sum of the currents' sizes


class Playback(Injection):
    def __init__(
        self,
        tissue: Tissue,
        system: System,
        within: Within,
        key: str,
        recording: Recording,
        lines: Lines,
    ) -> None:
        super().__init__(tissue, system, key, lines)
        self._tissue, self._within = tissue, within
        self._times, self._controls = recording.row_times, system.controls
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
        self._sites = Footprints(tissue.regions, f"{key}.file", recording.positions)
        tables = open_recording(recording.file)
        self._tables, self._per_current = (
            {k: tables[k] for k in lines},
            unit.value * self.per_ampere,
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
            currents = np.vstack([table.rows(index, index + 1) for table in self._tables.values()])
            self._rows = {i: row for i, row in self._rows.items() if abs(i - index) < 3}
            self._rows[index] = self._sites.densities(currents * self._per_current)
        return self._rows[index]

    def _at(self, time: float) -> np.ndarray:
        times = self._times
        if not times[0] <= time <= times[-1]:
            return np.zeros(self.rates.shape)
        index = min(int(times.searchsorted(time, "right")), len(times) - 1) - 1
        share = (time - times[index]) / ((times[index + 1] - times[index]) or np.inf)
        return (1 - share) * self._row(index) + share * self._row(index + 1)

    def mean(self, start: float, end: float) -> np.ndarray:
        return self._at(self._within((start + end) / 2))  # no step spans a row

    def feed_line(self, start: float, end: float) -> np.ndarray:
        mean, early = self.mean(start, end), self.mean(start, (start + end) / 2)
        self._set(2 * early - mean, 4 * (mean - early) / (end - start))
        self._controls[FED_AT] = start
        return mean
