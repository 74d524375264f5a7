"""One run for each of a parameter's values, shared out over the ranks."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import xarray as xr

from edfem._case.case import Case
from edfem._errors import CaseError, EdfemError, RunError, brief
from edfem._parallel import on_root, together
from edfem._results.folder import CHECKPOINT, SWEEP, Folder, as_csv_text
from edfem._results.result import Result
from edfem._runs.inputs import copies
from edfem._runs.inspection import inspect
from edfem._text import units

_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "final": lambda values: values[-1],
    "min": np.min,
    "max": np.max,
}


def run_sweep(
    case: Case,
    key: str,
    values: Iterable[Any],
    output: Path | None,
    overwrite: bool,
    comm: MPI.Intracomm,
    simulate: Callable[..., Result],
) -> xr.Dataset:
    values = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    if not values:
        raise CaseError(f"{key}: give a list of values to sweep over")
    if not case._spec.output.probes:
        raise CaseError("output.probes: a sweep tabulates the probes; add one")
    with together(comm):
        cases = [case.replace({key: value}) for value in values]
    folder = Folder(output) if output else None
    tables: dict[int, xr.Dataset | EdfemError] = {}
    with ExitStack() as stack:
        if folder:
            on_root(comm, lambda: stack.enter_context(folder.locked()))
            on_root(comm, lambda: _require_replaceable(folder, cases, overwrite))
            with together(comm):  # earlier results go only when every case is known to be sound
                for mine in cases[comm.rank :: comm.size] if folder.own_files() else ():
                    with warnings.catch_warnings(action="ignore"):
                        inspect(mine, MPI.COMM_SELF)
            on_root(comm, lambda: _make_room(folder))
        for index in range(comm.rank, len(cases), comm.size):
            place = output and output / f"run-{index + 1:03}"
            try:
                result = simulate(cases[index], place, comm=MPI.COMM_SELF, overwrite=True)
                tables[index] = _statistics(result)
            except EdfemError as error:
                tables[index] = error
                if getattr(error, "signal", 0):
                    break
        tables = dict(sorted(item for part in comm.allgather(tables) for item in part.items()))
        done = {index: table for index, table in tables.items() if isinstance(table, xr.Dataset)}
        if done:
            table = _joined(key, [values[index] for index in done], list(done.values()))
            table.coords["run"] = ("value", [f"run-{index + 1:03}" for index in done])
            if folder:
                on_root(comm, lambda: folder.write_text(SWEEP, _csv(key, table)))
    if failed := {index: error for index, error in tables.items() if index not in done}:
        kind = CaseError if all(isinstance(e, CaseError) for e in failed.values()) else RunError
        lines = [f"with {key} = {brief(values[index])}: {error}" for index, error in failed.items()]
        lines += [f"the other runs are in {output / SWEEP}"] if output and done else []
        lines += ["the other runs are in this error's .table"] if done and not output else []
        failure = kind("\n".join(lines))
        failure.table = table if done else None
        raise failure
    return table


def _require_replaceable(folder: Folder, cases: list[Case], overwrite: bool) -> None:
    if not overwrite:
        folder.require_free()
    folder.require_ours([SWEEP])
    if not folder.own_files():
        return
    root = folder.path.resolve()
    for case in cases:
        needed = list(copies(case).values())
        if isinstance(start := case._spec.time.start, Path):
            needed.append(start / CHECKPOINT)
        for path in needed:
            if path.resolve().is_relative_to(root):
                raise CaseError(
                    f"the sweep needs {path}, which it would replace; use another folder"
                )


def _make_room(folder: Folder) -> None:
    for earlier in map(Folder, sorted(folder.path.glob("run-[0-9][0-9][0-9]*"))):
        if earlier.own_files():
            with earlier.locked():
                earlier.clear()
    folder.clear()


def _statistics(result: Result) -> xr.Dataset:
    probes = result.probes
    variables = {}
    for name, unit in result._reader.model["units"].items():
        courses = probes[name].values.T
        rows = [[statistic(course) for statistic in _STATISTICS.values()] for course in courses]
        variables[name] = (("probe", "statistic"), rows, {"units": unit})
    return xr.Dataset(variables, {"probe": probes["probe"].values, "statistic": list(_STATISTICS)})


def _joined(key: str, values: list[Any], tables: list[xr.Dataset]) -> xr.Dataset:
    """Over the values as numbers, in the first one's unit, if they are quantities of one kind."""
    table = xr.concat(tables, "value", data_vars="all", coords="minimal", join="outer")
    single = [v[0] if isinstance(v, list) and len(v) == 1 else v for v in values]
    try:
        unit = units.unit_of(single[0])
        numbers = [
            float(f"{units.magnitude(v, unit) / units.unit(unit).value:.12g}") for v in single
        ]
        return table.assign_coords(value=("value", numbers, {"long_name": key, "units": unit}))
    except ValueError:
        return table.assign_coords(value=("value", list(map(str, values)), {"long_name": key}))


def _csv(key: str, table: xr.Dataset) -> str:
    unit = table["value"].attrs.get("units")
    columns = [f"{key} [{unit}]" if unit else key, "run", "probe"]
    for name, variable in table.items():
        columns += [f"{name} {statistic} [{variable.units}]" for statistic in _STATISTICS]
    lines = [",".join(map(as_csv_text, columns))]
    for index, value in enumerate(table["value"].values.tolist()):
        label = as_csv_text(value) if isinstance(value, str) else f"{value:.12g}"
        for probe in table["probe"].values:
            row = table.isel(value=index).sel(probe=probe)
            numbers = [row[name].sel(statistic=s).item() for name in table for s in _STATISTICS]
            cells = [label, row["run"].item(), as_csv_text(str(probe))]
            lines.append(",".join(cells + [f"{number:.12g}" for number in numbers]))
    return "\n".join(lines) + "\n"
