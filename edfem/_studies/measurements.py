"""Measured time courses, laid out like probes.csv, and a run's values at the same points."""

from collections.abc import Sequence

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._files.columns import Column, Renaming
from edfem._files.frames import columns_of
from edfem._formulas import units
from edfem._results.result import Result, reader_of, stored_at_probes
from edfem._support import limits
from edfem._support.errors import CaseError, brief, unknown

_NAMING = "Name a column with --column 'NAME=ecs.K', or leave it out with --skip NAME"
_ROUNDING = 1e-11  # in the unit of a result
_OF_RESULTS = ("mM", "mV", "umol/m^2/s", "mM/s", "um/s", "mV/um")  # and else SI


def _rounding_in(unit: str) -> float:
    try:
        size, dimension = units.quantity(f"1 {unit}")
    except ValueError:  # the first run says what the unit should be
        return _ROUNDING
    own = (found.value for found in map(units.unit, _OF_RESULTS) if found.dimension == dimension)
    return _ROUNDING * next(own, 1.0) / size


class Measurements:
    """A row for each measured number of all experiments, in its quantity's first unit."""

    def __init__(self, tables: Sequence[object], cases: Sequence[Case], renaming: Renaming) -> None:
        self.units: dict[str, str] = {}
        self.skipped: list[tuple[str, str]] = []  # warnings, with the name of their file
        self._files: list[str] = []
        parts = [
            self._read(table, case, renaming, "data" + f"[{index}]" * (len(cases) > 1))
            for index, (table, case) in enumerate(zip(tables, cases, strict=True))
        ]
        joined = map(np.concatenate, zip(*parts, strict=True))
        # The deviations are NaN where the file has none.
        self.names, self.times, self.values, self.deviations, self.probes = joined
        self.experiments = np.arange(len(parts)).repeat([len(part[0]) for part in parts])
        self.rows = {name: self.names == name for name in self.units}
        # Each quantity of each experiment has a size of its own, as in a series of doses.
        groups = (
            rows & (self.experiments == e) for rows in self.rows.values() for e in range(len(parts))
        )
        self.groups = [rows for rows in groups if rows.any()]
        self.rounding = np.zeros(len(self.times))
        for name, unit in self.units.items():
            self.rounding[self.rows[name]] = _rounding_in(unit)

    def _read(self, table: object, case: Case, renaming: Renaming, label: str) -> list[np.ndarray]:
        probes, end = list(spec_of(case).probes), spec_of(case).time.end
        if not probes:
            raise CaseError("output.probes: data is compared at the probes; add one")
        try:
            file, columns, skipped = columns_of(table, label, renaming, probes)
        except ValueError as error:
            raise CaseError(str(error)) from None
        self._files.append(file)
        self.skipped += [(file, remark) for remark in skipped]
        for name in (column.name for column in columns if column.name in probes):
            raise CaseError(
                f"{file}: the column {name} is named for a probe; say what it measures, as "
                f"in the header 'ecs.K@{name} [mM]', or with --column '{name}=ecs.K'"
            )
        only = probes[0] if len(probes) == 1 else ""
        places = np.array([own or only for column in columns for own in column.probes])
        for probe in sorted(set(places.tolist()) - set(probes)):
            problem = unknown("probe", probe, probes) if probe else "each row needs a 'probe'"
            raise CaseError(f"{file}: {problem}")
        times = np.concatenate([column.times for column in columns])
        if times.max() > end * (1 + 1e-9):
            raise CaseError(f"time.end: {file} goes on to {times.max():g} s; end later")
        if len(np.unique(times)) > limits.OUTPUT_TIMES:
            raise CaseError(f"{file}: it has over {limits.OUTPUT_TIMES:,} times; average some")
        pairs = [(column, self._size_of(column, file)) for column in columns]
        deviations = [
            size * (np.nan * c.values if c.deviations is None else c.deviations)
            for c, size in pairs
        ]
        names = np.concatenate([[column.name] * len(column.times) for column in columns])
        values = np.concatenate([size * column.values for column, size in pairs])
        return [names, times, values, np.concatenate(deviations), places]

    def _size_of(self, column: Column, file: str) -> float:
        if (first := self.units.setdefault(column.name, column.unit)) == column.unit:
            return 1.0
        try:
            return units.magnitude(f"1 {column.unit}", first) / units.unit(first).value
        except ValueError as error:
            raise CaseError(f"{file}: {brief(column.name)}: {error}") from None

    def times_of(self, experiment: int) -> list[float]:
        return np.unique(self.times[(self.experiments == experiment) & (self.times > 0)]).tolist()

    def names_of(self, experiment: int) -> set[str]:
        return set(self.names[self.experiments == experiment].tolist())

    def simulated(self, result: Result, experiment: int) -> np.ndarray:
        """For each of the experiment's rows. The run has saved each of the data's times."""
        own, file = self.experiments == experiment, self._files[experiment]
        found, model, saved = np.empty(len(own)), reader_of(result).model, reader_of(result).times
        if self.times[own].min() < saved[0]:
            raise CaseError(f"{file}: remove the rows before the start, at {saved[0]:g} s")
        stored = dict(zip(model["units"], stored_at_probes(result), strict=True))
        for name in sorted(self.names_of(experiment)):
            if name in stored:
                courses, unit = stored[name], model["units"][name]
            else:
                scalars = [str(k) for k, part in result.probes.items() if part.ndim == 2]
                if name not in scalars:
                    raise CaseError(f"{file}: {unknown('quantity', name, scalars)}\n{_NAMING}")
                courses, unit = result.probes[name].values, result.probes[name].units
            try:
                scale = units.magnitude(f"1 {self.units[name]}", unit) / units.unit(unit).value
            except ValueError:
                raise CaseError(
                    f"{file}: head the column '{name} [{unit}]', or with a unit that converts to it"
                ) from None
            for probe, course in zip(model["probes"], courses.T, strict=True):
                rows = own & self.rows[name] & (self.probes == probe)
                found[rows] = np.interp(self.times[rows], saved, course) / scale
        return found[own]

    def spreads(self, model: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """For each row, the size by which its quantity counts, so that its unit does not matter.

        That is how much the data vary, unless they vary by no more than the solver's noise. A
        quantity that is such noise in both the data and the model says nothing.
        """
        spreads = np.empty(len(self.values))
        for rows in self.groups:
            values, least = self.values[rows], noise[rows][0]
            sizes = abs(values).max(), abs(model[rows]).max()
            spread = values.std()
            spreads[rows] = spread if spread > 3 * least else max(sizes)
            if spread <= 3 * least and max(sizes) < 100 * least:
                spreads[rows] = np.inf
        return spreads

    def scatter(self, values: np.ndarray) -> float:
        """The mean square of what changes from each row to the next of its curve, as noise does."""
        curves = self.probes, self.names, self.experiments
        order = np.lexsort((self.times, *curves))
        goes_on = np.all([own[order][1:] == own[order][:-1] for own in curves], axis=0)
        steps = np.diff(values[order])[goes_on]
        return float(np.mean(steps**2) / 2) if len(steps) else np.inf
