"""The public functions that take many runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from edfem._api.arguments import PathLike, as_case, as_folder, as_time, communicator, world
from edfem._api.runs import simulate
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

    import pandas as pd
    import xarray as xr

    from edfem._case.case import Case
    from edfem._results.result import Result

type Data = PathLike | pd.DataFrame | xr.Dataset | xr.DataArray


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
    measure: Callable[[Result], object] | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run the case with each value at `key`, each run on one rank.

    Returns the final, least and greatest value of each stored quantity at each probe. The last
    two are over all of the solver's steps, or over those from the time `after` on. If some runs
    fail, the error has the table of the others as `error.table`.

    `measure` is a function of a run's result. The number that it gives joins the table as
    "measure", or a dictionary of numbers under their own names.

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
        how = as_folder(output), overwrite, resume, progress, comm, simulate
        return run_sweep(case, axes, axes is key, as_time(after, "after") or 0.0, measure, *how)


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
        folder = as_folder(output)
        return estimate_errors(case, folder, accuracy, overwrite, progress, comm, simulate)


def fit(
    case: Case | PathLike | Sequence[Case | PathLike],
    data: Data | Sequence[Data],
    vary: Iterable[str],
    output: PathLike | None = None,
    *,
    columns: Mapping[str, str | None] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit the keys in `vary` to a file or a DataFrame like probes.csv, or to an xarray dataset.

    Lists of cases and of data are experiments that share the keys. `columns` gives a column
    another header, or None to leave it out.

    Returns each key's `value` and `standard_error`, and their `correlation`. The table's `changes`
    are the fitted values, for `case.replace`. `output` gets the fitted case, its run and a figure.
    """
    cases = list(
        map(as_case, [case] if isinstance(case, str) or not isinstance(case, Sequence) else case)
    )
    tables, comm = data if isinstance(data, list | tuple) else [data], communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.fit import run_fit

    with in_parallel(comm):
        how = as_folder(output), overwrite, resume, progress, comm, simulate
        return run_fit(cases, tables, vary, columns or {}, *how)


def bifurcation(
    case: Case | PathLike,
    key: str,
    low: float | str,
    high: float | str,
    output: PathLike | None = None,
    *,
    at: float | str | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Follow the steady state from the case's own value of `key`, both ways and round folds.

    Returns, over `step`, the `value` in the unit of `low`, whether it is `stable`, the `kind` of a
    special point, a Hopf point's `frequency`, and the quantities at the probes. The table's `ends`
    say where and why the branch ends. The sources are taken at the time `at`, as in `steady`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.bifurcation import follow_branch

    with in_parallel(comm):
        time, folder = as_time(at, "at"), as_folder(output)
        return follow_branch(case, key, (low, high), time, folder, overwrite, progress, comm)


def threshold(
    case: Case | PathLike,
    key: str,
    low: float | str,
    high: float | str,
    when: str | Callable[[Result], object],
    output: PathLike | None = None,
    *,
    probe: str | None = None,
    after: float | str | None = None,
    accuracy: float | str = "1 %",
    overwrite: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Bracket the value of `key` at which the outcome of a run changes.

    `when` is a text such as "ecs.K > 10 mM", which is true if it ever holds at the probe from the
    time `after` on. Or it is a function that gives True or False for a result. Returns `below` and
    `above`, in the unit of `low`, and each run's `value` and `outcome`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.threshold import find_threshold

    with in_parallel(comm):
        question = key, (low, high), when, probe, as_time(after, "after"), accuracy
        how = as_folder(output), overwrite, resume, progress, comm, simulate
        return find_threshold(case, *question, *how)


def sensitivity(
    case: Case | PathLike,
    keys: Iterable[str] | None = None,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Each stored quantity's change per unit of ln(key), over `key`, `time` and `probe`.

    With no keys named, it takes all the physical ones. Each key has an `importance` and a `rank`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.sensitivity import find_sensitivities

    with in_parallel(comm):
        how = as_folder(output), overwrite, resume, progress, comm, simulate
        return find_sensitivities(case, keys, *how)
