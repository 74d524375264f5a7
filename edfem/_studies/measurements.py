"""Measured time courses, laid out like probes.csv, and a run's values at the same points."""

from pathlib import Path

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._files.columns import Column, Renaming, read_columns
from edfem._formulas import units
from edfem._results.result import Result, reader_of
from edfem._support import limits
from edfem._support.errors import CaseError, brief, unknown

_NAMING = "Name a column with --column 'NAME=ecs.K', or leave it out with --skip NAME"
_ROUNDING = 1e-11  # in the unit of a result


class Measurements:
    """A row for each measured number, in the unit of its quantity's first column."""

    def __init__(self, path: Path, case: Case, renaming: Renaming) -> None:
        self._file, probes, end = (
            path.name,
            list(spec_of(case).probes),
            spec_of(case).time.end,
        )
        if not probes:
            raise CaseError("output.probes: data is compared at the probes; add one")
        try:
            columns, self.skipped = read_columns(path, renaming, probes)
        except ValueError as error:
            raise CaseError(str(error)) from None
        self.units: dict[str, str] = {}
        sizes = [self._size_of(column) for column in columns]
        pairs = list(zip(columns, sizes, strict=True))
        self.names = np.concatenate([[column.name] * len(column.times) for column in columns])
        self.times = np.concatenate([column.times for column in columns])
        self.values = np.concatenate([size * column.values for column, size in pairs])
        self.deviations = np.concatenate(  # NaN where the file has none
            [
                size * (np.nan * c.values if c.deviations is None else c.deviations)
                for c, size in pairs
            ]
        )
        self.rows = {name: self.names == name for name in self.units}
        self.rounding = np.zeros(len(self.times))
        for name in (name for name in self.units if name in probes):
            raise CaseError(
                f"{self._file}: the column {name} is named for a probe; say what it measures, as "
                f"in the header 'ecs.K@{name} [mM]', or with --column '{name}=ecs.K'"
            )
        only = probes[0] if len(probes) == 1 else ""
        self.probes = np.array([label or only for column in columns for label in column.probes])
        for probe in sorted(set(self.probes.tolist()) - set(probes)):
            problem = unknown("probe", probe, probes) if probe else "each row needs a 'probe'"
            raise CaseError(f"{self._file}: {problem}")
        if self.times.max() > end * (1 + 1e-9):
            raise CaseError(f"time.end: {self._file} goes on to {self.times.max():g} s; end later")
        self.distinct_times = np.unique(self.times[self.times > 0])
        if len(self.distinct_times) > limits.OUTPUT_TIMES:
            raise CaseError(
                f"{self._file}: it has over {limits.OUTPUT_TIMES:,} times; average some"
            )

    def _size_of(self, column: Column) -> float:
        if (first := self.units.setdefault(column.name, column.unit)) == column.unit:
            return 1.0
        try:
            return units.magnitude(f"1 {column.unit}", first) / units.unit(first).value
        except ValueError as error:
            raise CaseError(f"{self._file}: {brief(column.name)}: {error}") from None

    def simulated(self, result: Result) -> np.ndarray:
        """The run has saved each of the data's times."""
        values, saved, probes = np.empty(len(self.times)), reader_of(result).times, result.probes
        if self.times.min() < saved[0]:
            raise CaseError(f"{self._file}: remove the rows before the start, at {saved[0]:g} s")
        for name, unit in self.units.items():
            scalars = [str(k) for k, part in probes.items() if part.ndim == 2]
            if name not in scalars:
                raise CaseError(f"{self._file}: {unknown('quantity', name, scalars)}\n{_NAMING}")
            courses = probes[name].load()
            try:
                scale = (
                    units.magnitude(f"1 {unit}", courses.units) / units.unit(courses.units).value
                )
            except ValueError:
                raise CaseError(
                    f"{self._file}: head the column '{name} [{courses.units}]', or with a unit "
                    "that converts to it"
                ) from None
            self.rounding[self.rows[name]] = _ROUNDING / scale
            for probe in courses["probe"].values:
                rows = self.rows[name] & (self.probes == probe)
                values[rows] = np.interp(self.times[rows], saved, courses.sel(probe=probe)) / scale
        return values

    def spreads(self, model: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """For each row, the size by which its quantity counts, so that its unit does not matter.

        That is how much the data vary, unless they vary by no more than the solver's noise. A
        quantity that is such noise in both the data and the model says nothing.
        """
        spreads = np.empty(len(self.values))
        for rows in self.rows.values():
            values, least = self.values[rows], noise[rows][0]
            sizes = abs(values).max(), abs(model[rows]).max()
            spread = values.std()
            spreads[rows] = spread if spread > 3 * least else max(sizes)
            if spread <= 3 * least and max(sizes) < 100 * least:
                spreads[rows] = np.inf
        return spreads

    def scatter(self, values: np.ndarray) -> float:
        """The mean square of what changes from each row to the next of its curve, as noise does."""
        order = np.lexsort((self.times, self.probes, self.names))
        names, probes = self.names[order], self.probes[order]
        steps = np.diff(values[order])[(names[1:] == names[:-1]) & (probes[1:] == probes[:-1])]
        return float(np.mean(steps**2) / 2) if len(steps) else np.inf
