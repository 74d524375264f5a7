"""The public functions that take many runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from edfem._api.arguments import PathLike, as_case, as_folder, as_time, communicator, world
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

    import pandas as pd
    import xarray as xr

    from edfem._case.case import Case
    from edfem._results.result import Result
    from edfem._studies.batch import Study

type Data = PathLike | pd.DataFrame | xr.Dataset | xr.DataArray


@contextmanager
def _study(
    output: PathLike | None,
    overwrite: bool,
    resume: bool,
    progress: bool,
    comm: MPI.Intracomm,
    spread: str | None = None,
) -> Iterator[Study]:
    from edfem._simulation.surroundings import in_parallel
    from edfem._studies.batch import Study

    with in_parallel(comm):
        yield Study(as_folder(output), overwrite, resume, progress, comm, spread)


def clamp(
    case: Case | PathLike, cell: str, steps: Iterable[Sequence[object]], *, every: object = None
) -> xr.Dataset:
    """Put a cell under a voltage clamp.

    The concentrations keep their initial values, and gates and states start from their steady
    state at the first potential.

    Args:
        case: A Case, a case file or the name of a built-in case.
        cell: The cell type's name.
        steps: Pairs of a potential and a duration, such as `[("-80 mV", "5 ms"), ("0 mV", "1
            s")]`.
        every: The time between two outputs, by default a 400th of the whole.

    Returns:
        A dataset over `time`, with `CELL.MECHANISM.current` in A/m², each ion's part of it, and
        each state.
    """
    case = as_case(case)
    world()
    from edfem._case.case import spec_of
    from edfem._studies.clamp import clamped, parse_steps
    from edfem._studies.report import outline, with_figure

    table = clamped(case, cell, [parse_steps(steps)], every)[0]
    return with_figure(table, "clamp", outline(spec_of(case)))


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
    outcome: str | Iterable[str] | None = None,
    spread: str | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run a case once for each value of a key, or for each point of a grid.

    If a run over one key fails, the error's `table` has the others. In a grid, it gives a
    warning and NaN, and is marked in the coordinates `failed` and `error`.

    Args:
        case: A Case, a case file or the name of a built-in case.
        key: A key, or for a grid a dictionary of keys and their values.
        values: The values of one key.
        output: The folder for the runs and the table, if you want those.
        after: Take the least and the greatest value from this time on.
        measure: A function of a Result. The number that it returns joins the table as
            "measure", or a dictionary of numbers under their own names.
        outcome: A named outcome or several, as in "max(ecs.K@near)" or "speed(ecs.K > 10 mM)".
            Each joins the table under that text.
        spread: A front, as in "ecs.K > 10 mM". Each run is then made by `spread`.
        overwrite, resume, comm, progress: As in `simulate`.

    Returns:
        A dataset of each stored quantity over `value`, `probe` and `statistic`, which is
        "final", "min" or "max". A grid has a dimension for each key in place of `value`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._studies.sweep import run_sweep

    if isinstance(key, Mapping) and values is not None:
        raise CaseError("a grid holds its own values; give the folder as output=...")
    if not isinstance(key, Mapping | str):
        raise CaseError(
            "key: give one key and its values, or a dictionary of keys and their values for a "
            "grid. For chosen sets of values, call simulate(case.replace(each)) in a loop"
        )
    axes = key if isinstance(key, Mapping) else {key: values}
    with _study(output, overwrite, resume, progress, comm, spread) as study:
        return run_sweep(
            case, axes, axes is key, as_time(after, "after") or 0.0, measure, outcome, study
        )


def converge(
    case: Case | PathLike,
    output: PathLike | None = None,
    *,
    accuracy: float | str = "1 %",
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate a run's errors at the probes, by refining its mesh and its tolerance.

    Args:
        case: A Case, a case file or the name of a built-in case.
        output: The folder for the runs and the table, if you want those.
        accuracy: The error to meet. It is a share of each quantity's largest change, or one
            such as "0.01 mM".
        overwrite, comm, progress: As in `simulate`.

    Returns:
        A dataset of each stored quantity's largest error, over `probe`. Each has the attributes
        `mesh`, `time`, `cause` and `asymptotic`. The dataset's `changes` are the settings that
        would meet the accuracy, for `case.replace`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._studies.converge import estimate_errors

    with _study(output, overwrite, False, progress, comm) as study:
        return estimate_errors(case, accuracy, study)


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
    """Fit keys of a case to measured time courses.

    Args:
        case: A case, or a list with one for each experiment. They share the keys.
        data: A file or a DataFrame laid out like probes.csv, or an xarray dataset. With several
            cases, a list of those.
        vary: The keys to fit.
        output: The folder for the fitted case, its run and a figure, if you want those.
        columns: Another header for a column, or None to leave it out.
        overwrite, resume, comm, progress: As in `simulate`.

    Returns:
        A dataset with `value` and `standard_error` over `key`, their `correlation`, and
        `measured` and `fitted` over `row`. Its `changes` are the fitted values, for
        `case.replace`. They are a result only if its `converged` is true.
    """
    cases = list(
        map(as_case, [case] if isinstance(case, str) or not isinstance(case, Sequence) else case)
    )
    tables, comm = data if isinstance(data, list | tuple) else [data], communicator(comm)
    from edfem._studies.fit import run_fit

    with _study(output, overwrite, resume, progress, comm) as study:
        return run_fit(cases, tables, vary, columns or {}, study)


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
    """Follow the steady state over a range of one key, and find where its stability changes.

    Args:
        case: A Case, a case file or the name of a built-in case.
        key: The key to vary.
        low, high: The ends of the range, which must hold the case's own value.
        output: The folder for the table and the figure, if you want those.
        at: As in `steady`.
        overwrite, comm, progress: As in `simulate`.

    Returns:
        A dataset over `step`, with the `value` in the unit of `low`, whether it is `stable`,
        the number of `unstable` modes, the `kind` of a special point, a Hopf point's
        `frequency`, and the quantities at the probes. Its `ends` say where and why the branch
        ends.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._studies.bifurcation import follow_branch

    with _study(output, overwrite, False, progress, comm) as study:
        return follow_branch(case, key, (low, high), as_time(at, "at"), study)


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
    spread: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Find the value of a key at which the outcome of a run changes.

    Args:
        case: A Case, a case file or the name of a built-in case.
        key: The key to vary.
        low, high: A value on either side of the threshold.
        when: The outcome. A text such as "ecs.K > 10 mM" is true if it ever holds. A function
            must return True or False for a Result.
        output: The folder for the table and the figure, if you want those.
        probe: Where to look, if the case has several probes.
        after: Look only from this time on.
        accuracy: How narrow the final range must be, as a share of the key's value.
        spread: As in `sweep`.
        overwrite, resume, comm, progress: As in `simulate`.

    Returns:
        A dataset with the ends of that range, `below` and `above`, in the unit of `low`, and
        each run's `value` and `outcome`. Its `above_it` is the outcome above the threshold.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._studies.threshold import find_threshold

    with _study(output, overwrite, resume, progress, comm, spread) as study:
        question = key, (low, high), when, probe, as_time(after, "after"), accuracy
        return find_threshold(case, *question, study)


def sensitivity(
    case: Case | PathLike,
    keys: Iterable[str] | None = None,
    output: PathLike | None = None,
    *,
    outcome: str | Iterable[str] | None = None,
    spread: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Find how much each key matters.

    Args:
        case: A Case, a case file or the name of a built-in case.
        keys: The keys to compare, by default all the physical parameters.
        output: The folder for the table and the figure, if you want those.
        outcome, spread: As in `sweep`.
        overwrite, resume, comm, progress: As in `simulate`.

    Returns:
        A dataset of each stored quantity's change per unit of ln(key), over `key`, `time` and
        `probe`, with each key's `importance` and `rank`. With outcomes, it has their changes over
        `key`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._studies.sensitivity import find_sensitivities

    with _study(output, overwrite, resume, progress, comm, spread) as study:
        return find_sensitivities(case, keys, outcome, study)


def ensemble(
    case: Case | PathLike,
    vary: Mapping[str, str] | Mapping[str, Iterable[object]] | PathLike | pd.DataFrame,
    output: PathLike | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    outcome: str | Iterable[str] | None = None,
    quantities: Iterable[str] = (),
    spread: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run a case many times, with keys that are uncertain.

    A run that fails gives a warning and NaN, and is marked in the coordinates `failed` and `error`.

    Args:
        case: A Case, a case file or the name of a built-in case.
        vary: For each key, "uniform(low, high)", "normal(mean, deviation)" or "lognormal(median,
            deviation of the logarithm)". Or a table with a row for each run: a CSV file, a
            DataFrame, or a list for each key.
        output: The folder for the tables and the figure, if you want those.
        runs: How many to draw, by default 1000.
        seed: The same one gives the same draws.
        quantities: The stored quantities to keep, by default those that figures show.
        outcome, spread: As in `sweep`.
        overwrite, resume, comm, progress: As in `simulate`.

    Returns:
        A dataset of the quantities over `run`, `time` and `probe`, the keys' `value` over `run`
        and `key`, and each outcome over `run`. Sobol's indices `first_order` and `total_order` are
        over `outcome` and `key`, and so are their standard errors, as `first_order_error`.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._studies.ensemble import run_ensemble

    with _study(output, overwrite, resume, progress, comm, spread) as study:
        return run_ensemble(case, vary, runs, seed, outcome, quantities, study)
