"""The public functions that take many runs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from edfem._api.arguments import PathLike, as_case, communicator, world
from edfem._api.runs import simulate
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

    import xarray as xr

    from edfem._case.case import Case


def clamp(
    case: Case | PathLike, cell: str, steps: Iterable[Sequence[object]], *, every: object = None
) -> xr.Dataset:
    """The currents and states of a cell's mechanisms under a voltage clamp, over time.

    `steps` has pairs of a potential and a duration. The concentrations keep their initial values,
    and the states start from their steady state at the first potential.
    """
    case = as_case(case)
    world()
    from edfem._studies.clamp import clamped, parse_steps

    return clamped(case, cell, [parse_steps(steps)], every)[0]


def sweep(
    case: Case | PathLike,
    key: str | Mapping[str, Iterable[object]],
    values: Iterable[object] | None = None,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    after: float | str | None = None,
    comm: MPI.Intracomm | None = None,
) -> xr.Dataset:
    """Run the case with each value at `key`, each run on one rank.

    Returns the final, least and greatest value of each stored quantity at each probe. The last
    two are over all of the solver's steps, or over those from the time `after` on. If some runs
    fail, the error has the table of the others as `error.table`.

    A dictionary of keys and their values gives a grid, with a dimension for each key. There a run
    that fails gives a warning, NaN, and its message in the coordinate `error`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.sweep import run_sweep

    if isinstance(key, Mapping) and values is not None:
        raise CaseError("a grid holds its own values; give the folder as output=...")
    axes = key if isinstance(key, Mapping) else {key: values}
    with in_parallel(comm):
        folder = None if output is None else Path(output)
        return run_sweep(case, axes, axes is key, folder, overwrite, resume, after, comm, simulate)


def converge(
    case: Case | PathLike,
    output: PathLike | None = None,
    *,
    accuracy: float | str = "1 %",
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The estimated largest error of the case as given, for each stored quantity and probe.

    `accuracy` is a share of each quantity's largest change, or an error with a unit. The table's
    `changes` are the settings that would meet it, for `case.replace`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.converge import estimate_errors

    with in_parallel(comm):
        folder = None if output is None else Path(output)
        return estimate_errors(case, folder, accuracy, overwrite, progress, comm, simulate)


def fit(
    case: Case | PathLike,
    data: PathLike,
    vary: Iterable[str],
    output: PathLike | None = None,
    *,
    columns: Mapping[str, str | None] | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit the keys in `vary` to a table that is laid out like probes.csv.

    `columns` gives a column of the file another header, or None to leave it out.

    Returns each key's `value` and `standard_error`, and their `correlation`. The table's `changes`
    are the fitted values, for `case.replace`. `output` gets the fitted case, its run and a figure.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.fit import run_fit

    if not isinstance(data, str | os.PathLike):
        raise CaseError("data: give the path of a CSV file or an Excel book")
    with in_parallel(comm):
        folder = None if output is None else Path(output)
        return run_fit(
            case, Path(data), vary, columns or {}, folder, overwrite, progress, comm, simulate
        )
