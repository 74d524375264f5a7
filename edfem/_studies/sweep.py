"""One run for each of a key's values, or each point of a grid over several keys."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from mpi4py import MPI

import numpy as np
import xarray as xr

from edfem._case.case import Case, spec_of
from edfem._formulas import units
from edfem._results.checkpoint import read_record
from edfem._results.folder import CHECKPOINT, FIGURE, SWEEP, Folder
from edfem._results.result import Result, reader_of, stored_at_probes
from edfem._simulation.simulation import Request
from edfem._simulation.starting import require_resumable
from edfem._studies.batch import Study, is_signal, run_name, shared_out, study_folder
from edfem._studies.outcomes import Named, Outcomes
from edfem._studies.report import Rows, as_csv, counting, headed, with_figure
from edfem._support.errors import CaseError, EdfemError, RunError, brief, warn
from edfem._support.parallel import on_root, together

_STATISTICS = ("final", "min", "max")
_MOST_RUNS = 100_000

type _Outcomes = dict[int, xr.Dataset | EdfemError]


def run_sweep(
    case: Case,
    axes: Mapping[str, Iterable[Any] | None],
    is_grid: bool,
    since: float,
    measure: Callable[[Result], object] | None,
    outcome: Named,
    study: Study,
) -> xr.Dataset:
    grid, comm, output, resume = _listed(axes), study.comm, study.output, study.resume
    if not (measure is None or callable(measure)):
        raise CaseError("measure: give a function that takes a result and returns a number")
    if not spec_of(case).probes:
        raise CaseError("output.probes: a sweep tabulates the probes; add one")
    with together(comm):
        named = Outcomes(outcome, case, study.simulator(), since)
        cases = _GridOfCases(named.traced(case), grid)
        cases.require_each_value_fits(comm)

    def one(index: int) -> xr.Dataset:
        if isinstance(found := cases[index], CaseError):
            raise found
        place = output and output / run_name(index)
        if since > (end := spec_of(found).time.end):
            raise CaseError(f"after: the run ends at {end:g} s; give an earlier time")
        # A run that kept its extremes from another time on, or none, must be made again.
        record = read_record(place) if resume and place and (place / CHECKPOINT).exists() else {}
        begun = record.get("extremes", {}).get("after") == since
        request = Request(after=since, keeps_fields=bool(measure) or named.need_fields)
        result, extremes = study.simulator().run(found, request, place, begun)
        table = with_figure(_statistics(result, extremes, since), "sweep", reader_of(result).model)
        for (text, unit), value in zip(named.units.items(), named.of(result), strict=True):
            table[text] = (), value, {"units": unit}
        return table.assign(_measured(measure, result, table)) if measure else table

    with study_folder(study, SWEEP, cases.valid) as folder:
        if folder and resume:
            on_root(comm, lambda: _require_same_sweep(folder, cases))
        with counting(study.progress and comm.rank == 0, "runs", len(cases)) as tick:
            outcomes = shared_out(comm, one, len(cases), tick)
        table = None
        if any(isinstance(outcome, xr.Dataset) for outcome in outcomes.values()):
            table = _over_grid(grid, outcomes) if is_grid else _over_values(grid, outcomes)
            table.encoding = next(
                o for o in outcomes.values() if isinstance(o, xr.Dataset)
            ).encoding
            if folder:
                on_root(comm, lambda: _save(table, folder))
    failed = {index: error for index, error in outcomes.items() if isinstance(error, EdfemError)}
    lines = [
        f"with {', '.join(f'{key} = {brief(v)}' for key, v in cases.point(index).items())}: {error}"
        for index, error in failed.items()
    ]
    if table is not None and (not failed or (is_grid and not any(map(is_signal, failed.values())))):
        for line in lines:
            warn(comm.rank, f"a run failed, {line}")
        return table
    if table is not None:
        lines += [
            "the other runs are in " + str(output / SWEEP if output else "this error's .table")
        ]
    kind = CaseError if all(isinstance(e, CaseError) for e in failed.values()) else RunError
    failure = kind("\n".join(lines))
    failure.table = table
    raise failure


def _save(table: xr.Dataset, folder: Folder) -> None:
    from edfem._plots.studies import keep

    folder.write_text(SWEEP, as_csv(_rows(table)))
    keep(folder, "sweep", table, table.encoding[FIGURE][1])


def _listed(axes: Mapping[str, Iterable[Any] | None]) -> dict[str, list[Any]]:
    grid = {}
    for key, values in axes.items():
        given = values if isinstance(values, Iterable) and not isinstance(values, str) else ()
        grid[key] = list(islice(given, _MOST_RUNS + 1))
        if not (grid[key] and isinstance(key, str)):
            raise CaseError(f"{key}: give a list of values to sweep over")
    if not grid or math.prod(map(len, grid.values())) > _MOST_RUNS:
        raise CaseError(f"give a key to sweep, and values for at most {_MOST_RUNS:,} runs")
    return grid


class _GridOfCases:
    """The grid's cases, each made only when it is asked for."""

    def __init__(self, case: Case, grid: dict[str, list[Any]]) -> None:
        self._case, self._grid, self._shape = case, grid, [len(values) for values in grid.values()]

    def __len__(self) -> int:
        return math.prod(self._shape)

    def point(self, index: int) -> dict[str, Any]:
        places = zip(self._grid.items(), np.unravel_index(index, self._shape), strict=True)
        return {key: values[place] for (key, values), place in places}

    def __getitem__(self, index: int) -> Case | CaseError:
        try:
            return self._case.replace(self.point(index))
        except CaseError as error:
            return error

    def valid(self, share: slice) -> Iterator[Case]:
        return (case for i in range(len(self))[share] if isinstance(case := self[i], Case))

    def require_each_value_fits(self, comm: MPI.Intracomm) -> None:
        """Two values may clash, as fractions above 1 do. A value that never fits is a slip."""
        numbers = np.arange(len(self)).reshape(self._shape)
        groups = [part for axis in range(numbers.ndim) for part in np.moveaxis(numbers, axis, 0)]
        for sharing in map(np.ravel, groups[comm.rank :: comm.size]):
            first = self[sharing[0]]
            if isinstance(first, CaseError) and not any(isinstance(self[i], Case) for i in sharing):
                raise first


def _require_same_sweep(folder: Folder, cases: _GridOfCases) -> None:
    if not (folder.path / run_name(0)).exists() and SWEEP not in folder.own_files():
        folder.require_free()
    for index in range(len(cases)):
        place = folder.path / run_name(index)
        if (place / CHECKPOINT).exists() and isinstance(case := cases[index], Case):
            try:
                require_resumable(case, Folder(place))
            except CaseError as error:
                changed = [line for line in str(error).splitlines() if "it was" in line]
                raise CaseError(
                    f"{place} is of another case: {(changed or [str(error)])[0]}\nA resumed "
                    "sweep may "
                    "only add values at the end of its first key; or use another folder"
                ) from None


def _statistics(result: Result, extremes: dict[str, Any], since: float) -> xr.Dataset:
    """The extremes are over the solver's steps and the output times, which lie between those."""
    reader = reader_of(result)
    courses = stored_at_probes(result)[:, reader.times >= since * (1 - 1e-12)]
    seen = np.hstack([courses, *(np.transpose(extremes[end])[:, None] for end in ("min", "max"))])
    rows = np.stack([courses[:, -1], seen.min(axis=1), seen.max(axis=1)], axis=-1)
    variables = {
        name: (("probe", "statistic"), own, {"units": unit})
        for (name, unit), own in zip(reader.model["units"].items(), rows, strict=True)
    }
    return xr.Dataset(variables, {"probe": [*reader.model["probes"]], "statistic": [*_STATISTICS]})


def _measured(
    measure: Callable[[Result], object], result: Result, table: xr.Dataset
) -> dict[str, tuple[tuple[()], float, dict[str, str]]]:
    try:
        found = measure(result)
    except Exception as error:
        raise CaseError(f"measure: the function raised {error!r}") from error
    variables = {}
    for name, value in found.items() if isinstance(found, Mapping) else [("measure", found)]:
        number = np.asarray(value)
        if number.size != 1 or number.dtype.kind not in "biuf":
            raise CaseError(f"measure: it gave {brief(number.tolist())}; return one number, or NaN")
        if name in table.variables or name in ("value", "run", "failed", "error"):
            raise CaseError(f"measure: the name {name} is taken in the table; choose another")
        unit = value.attrs.get("units", "") if isinstance(value, xr.DataArray) else ""
        variables[str(name)] = (), float(number.item()), {"units": unit}
    return variables


def _coordinate(dimension: str, key: str, values: list[Any]) -> tuple[str, list, dict[str, str]]:
    """The values as numbers, in the first one's unit, if they are quantities of one kind."""
    single = [v[0] if isinstance(v, list) and len(v) == 1 else v for v in values]
    try:
        unit = units.unit_of(single[0])
        numbers = [
            float(f"{units.magnitude(v, unit) / units.unit(unit).value:.12g}") for v in single
        ]
        return dimension, numbers, {"long_name": key, "units": unit}
    except ValueError:
        return dimension, list(map(str, values)), {"long_name": key}


def _joined(outcomes: _Outcomes) -> xr.Dataset:
    done = {index: table for index, table in outcomes.items() if isinstance(table, xr.Dataset)}
    table = xr.concat(list(done.values()), "value", data_vars="all", coords="minimal", join="outer")
    return table.assign_coords(value=list(done))


def _over_values(grid: dict[str, list[Any]], outcomes: _Outcomes) -> xr.Dataset:
    ((key, values),), table = grid.items(), _joined(outcomes)
    done = table["value"].values
    return table.assign_coords(
        value=_coordinate("value", key, [values[index] for index in done]),
        run=("value", list(map(run_name, done))),
    )


def _over_grid(grid: dict[str, list[Any]], outcomes: _Outcomes) -> xr.Dataset:
    keys, shape = list(grid), [len(values) for values in grid.values()]
    runs = range(math.prod(shape))
    flat = _joined(outcomes).reindex(value=runs)
    flat = flat.rename({key: f"{key}.at_probe" for key in keys if key in flat})  # also a result
    variables = {
        name: ([*keys, *part.dims[1:]], part.values.reshape(*shape, *part.shape[1:]), part.attrs)
        for name, part in flat.items()
    }
    found = (outcomes.get(index, "not run") for index in runs)
    errors = np.reshape(["" if isinstance(o, xr.Dataset) else str(o) for o in found], shape)
    coordinates = {key: _coordinate(key, key, values) for key, values in grid.items()}
    return xr.Dataset(variables, coordinates).assign_coords(
        probe=flat["probe"],
        statistic=flat["statistic"],
        run=(keys, np.reshape(list(map(run_name, runs)), shape)),
        failed=(keys, errors != ""),
        error=(keys, errors),
    )


def _rows(table: xr.Dataset) -> Rows:
    axes = [table[dimension] for dimension in table["run"].dims]
    probed = {name: part for name, part in table.items() if "probe" in part.dims}
    own = {name: part for name, part in table.items() if name not in probed}
    marks = ["error"] if "error" in table.coords else []
    yield [
        *(headed(axis.long_name, axis.attrs.get("units", "")) for axis in axes),
        *("run", "probe"),
        *(f"{name} {s} [{part.units}]" for name, part in probed.items() for s in _STATISTICS),
        *(headed(name, part.attrs.get("units", "")) for name, part in own.items()),
        *marks,
    ]
    numbers = np.concatenate([part.sel(statistic=[*_STATISTICS]) for part in probed.values()], -1)
    for *point, probe in np.ndindex(numbers.shape[:-1]):
        row = [axis.values[index].item() for axis, index in zip(axes, point, strict=True)]
        row += [str(table["run"].values[*point]), str(table["probe"].values[probe])]
        row += [*numbers[*point, probe].tolist(), *(part.values[*point] for part in own.values())]
        yield row + [" ".join(table[mark].values[*point].split()) for mark in marks]
