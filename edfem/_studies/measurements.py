"""Measured time courses, laid out like probes.csv, and a run's values at the same points."""

from pathlib import Path

import numpy as np

from edfem._case.case import Case
from edfem._errors import CaseError, unknown
from edfem._results.result import Result
from edfem._text import units
from edfem._text.course import read_columns

_MOST_OUTPUTS = 2000  # denser data is compared with a run interpolated between so many times


class Measurements:
    """A row for each measured number, in its column's own unit."""

    def __init__(self, path: Path, case: Case) -> None:
        self._file, probes, end = path.name, list(case._spec.output.probes), case._spec.time.end
        if not probes:
            raise CaseError("output.probes: data is compared at the probes; add one")
        try:
            columns = read_columns(path, "probe")
        except ValueError as error:
            raise CaseError(str(error)) from None
        self.units = {column.name: column.unit for column in columns}
        self.names = np.concatenate([[column.name] * len(column.times) for column in columns])
        self.times = np.concatenate([column.times for column in columns])
        self.values = np.concatenate([column.values for column in columns])
        only = probes[0] if len(probes) == 1 else ""
        self.probes = np.array([label or only for column in columns for label in column.labels])
        for probe in sorted(set(self.probes.tolist()) - set(probes)):
            problem = unknown("probe", probe, probes) if probe else "each row needs a 'probe'"
            raise CaseError(f"{self._file}: {problem}")
        if self.times.max() > end * (1 + 1e-9):
            raise CaseError(f"time.end: {self._file} goes on to {self.times.max():g} s; end later")
        # So that a column counts the same in any unit.
        spreads = {c.name: c.values.std() or abs(c.values).max() or 1.0 for c in columns}
        self.weights = 1 / np.array([spreads[name] for name in self.names])

    def output_times(self) -> list[str]:
        times = np.unique(self.times[self.times > 0])
        times = times[:: -(len(times) // _MOST_OUTPUTS + 1)][::-1]
        return [f"{time:.12g} s" for time in times]

    def simulated(self, result: Result) -> np.ndarray:
        values, saved = np.empty(len(self.times)), result._reader.times
        if self.times.min() < saved[0]:
            raise CaseError(f"{self._file}: remove the rows before the start, at {saved[0]:g} s")
        for name, unit in self.units.items():
            scalars = [k for k, part in result.probes.items() if part.ndim == 2]
            if name not in scalars:
                raise CaseError(f"{self._file}: {unknown('quantity', name, map(str, scalars))}")
            courses = result.probes[name].load()
            try:
                scale = (
                    units.magnitude(f"1 {unit}", courses.units) / units.unit(courses.units).value
                )
            except ValueError:
                raise CaseError(
                    f"{self._file}: head the column '{name} [{courses.units}]', or with a unit "
                    "that converts to it"
                ) from None
            for probe in courses["probe"].values:
                rows = (self.names == name) & (self.probes == probe)
                values[rows] = np.interp(self.times[rows], saved, courses.sel(probe=probe)) / scale
        return values
