"""Fit keys to the measured time courses of one or several experiments, by least squares."""

import hashlib
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from edfem._case.case import Case
from edfem._files.columns import Renaming
from edfem._results.folder import FIGURE, Folder
from edfem._results.result import Result, reader_of
from edfem._simulation.simulation import Request, Simulator
from edfem._studies.batch import Study, run_name
from edfem._studies.measurements import Measurements
from edfem._studies.misfit import Experiments, Misfit
from edfem._studies.parameters import changes
from edfem._studies.report import Rows, StudyTable, as_csv, with_figure
from edfem._studies.trials import DESCRIPTION, Trials, trials_in
from edfem._studies.uncertainty import Uncertainty
from edfem._support.errors import CaseError, RunError, warn
from edfem._support.parallel import on_root, together

_TABLE, _FIGURE, _UNFINISHED = "fit.csv", "fit.png", ".unfinished-fit"
_TRIALS_PER_KEY, _ROUNDS = 30, 3


def _descended(misfit: Misfit, start: np.ndarray) -> np.ndarray:
    """SciPy's variables are 1 at the start, and 2 about where a key stops acting linearly."""
    misfit.derivatives(start)
    parameters, reach = misfit.parameters, np.array([step.reach for step in misfit.steps])
    reach = np.where(
        [parameter.by_factors for parameter in parameters], np.minimum(reach, 1), reach
    )
    moving = np.flatnonzero([not step.is_idle for step in misfit.steps])
    low, high = np.transpose([parameter.bounds for parameter in parameters])
    if not len(moving):
        return start

    def point(scaled: np.ndarray) -> np.ndarray:
        x = start.copy()
        x[moving] += np.where(abs(scaled - 1) < 1e-9, 0, scaled - 1) * reach[moving]
        return x.clip(low, high)

    found = least_squares(
        lambda scaled: misfit.residuals(point(scaled)),
        np.ones(len(moving)),
        lambda scaled: (misfit.derivatives(point(scaled)) * reach)[:, moving],
        bounds=tuple(1 + ((edge - start) / reach)[moving] for edge in (low, high)),
        xtol=1e-5,
        ftol=1e-6,
        gtol=None,
        max_nfev=_TRIALS_PER_KEY * (len(moving) + 1),
    )
    if not found.success:
        raise RunError(
            f"the fit did not settle in {found.nfev} trials; it had reached "
            f"{misfit.values(point(found.x))}. Start from there, or vary fewer keys"
        )
    return point(found.x)


def _minimised(misfit: Misfit) -> Uncertainty:
    """The noise and the keys' scales may differ at the end, so it may go on from there."""
    x = np.zeros(len(misfit.parameters))
    misfit.calibrate(x)
    misfit.show(x, misfit.residuals(x), run=1)
    for _ in range(_ROUNDS):
        x = _descended(misfit, x)
        misfit.calibrate(x)
        if (found := Uncertainty(misfit, x)).is_converged:
            break
    return found


def _is_finished(folder: Path) -> bool:
    return {_TABLE, DESCRIPTION} <= {*Folder(folder).own_files()} and not (
        folder / _UNFINISHED
    ).exists()


def _question_in(folder: Path) -> str:
    return (folder / DESCRIPTION).read_text("utf-8")


@contextmanager
def _trials(
    experiments: Experiments,
    data: Measurements,
    study: Study,
) -> Iterator[Trials]:
    """They have a folder of their own, so that earlier results stay until the fit is done."""
    output, comm, resume = study.output, study.comm, study.resume
    place = output and output / _UNFINISHED

    def require_room(folder: Folder) -> None:
        if resume and _is_finished(folder.path):  # so that the question is compared, as ever
            (folder.path / _UNFINISHED).mkdir()
            Folder(folder.path / _UNFINISHED).write_text(DESCRIPTION, _question_in(folder.path))
        elif not (study.overwrite or (resume and (folder.path / _UNFINISHED).exists())):
            folder.require_free()
        folder.require_ours([_TABLE, _FIGURE, FIGURE, "case.toml"])

    def tidy() -> None:
        if place and Folder(place).own_files():
            shutil.rmtree(place)
            with suppress(OSError):
                place.parent.rmdir()

    if output:  # now, and not when the work is done
        on_root(comm, lambda: require_room(Folder(output)))
    rows = [data.times, data.names, data.probes, data.experiments, list(data.units.items())]
    digest = hashlib.sha256(str([np.asarray(own).tolist() for own in rows]).encode()).hexdigest()
    question = {
        "keys": " ".join(parameter.name for parameter in experiments.parameters),
        "data": digest[:16],
    }
    own = replace(study, output=place, progress=study.progress and sys.stderr.isatty())
    with trials_in(own, _TABLE, experiments.cases, question) as trials:
        try:
            yield trials
        except CaseError:
            on_root(comm, tidy)
            raise
    on_root(comm, tidy)


def run_fit(
    cases: Sequence[Case],
    tables: Sequence[object],
    vary: Iterable[str],
    columns: Renaming,
    study: Study,
) -> xr.Dataset:
    output, comm = study.output, study.comm
    with together(comm):
        if not cases or len(cases) != len(tables):
            raise CaseError("data: give one table of data for each case, in the same order")
        experiments = Experiments(cases, [vary] if isinstance(vary, str) else list(vary))
        if not isinstance(columns, Mapping) or not all(
            isinstance(old, str | int) and isinstance(new, str | None)
            for old, new in columns.items()
        ):
            raise CaseError('columns: give new names, as in {"Trace #1": "ecs.K", "notes": None}')
        data = Measurements(tables, cases, {str(old): new for old, new in columns.items()})
        if len(data.values) <= len(experiments.parameters):
            raise CaseError("data: a fit needs more measured values than it has keys")
    for file, remark in data.skipped:
        warn(comm.rank, f"{file}: {remark}")
    for message in experiments.doubts():
        warn(comm.rank, message)
    is_finished = bool(study.resume and output) and on_root(
        comm, lambda: _is_finished(output or Path())
    )
    with _trials(experiments, data, study) as trials:
        if output and is_finished:
            from edfem._plots.studies import kept_in

            _, kept, model = on_root(comm, lambda: kept_in(output))
            kept = StudyTable(kept.data_vars, kept.coords, kept.attrs)
            return with_figure(kept, "fit", model | {"folder": output.absolute()})
        question = on_root(comm, lambda: _question_in(output / _UNFINISHED)) if output else ""
        misfit = Misfit(experiments, data, trials, study)
        found = _minimised(misfit)
        table = _table(misfit, found).assign_attrs(runs=trials.runs * len(cases))
    for message in found.doubts():
        warn(comm.rank, message)
    if output:
        places = [output / run_name(index) for index in range(len(cases))]
        results = [
            study.simulator(index, on_all_ranks=True).run(
                case, Request(), places[index] if len(cases) > 1 else output
            )[0]
            for index, case in enumerate(experiments.at(found.x.tolist(), 12))
        ]

        def save() -> None:
            from edfem._plots.studies import draw_study, keep

            Folder(output).write_text(_TABLE, as_csv(_rows(table), 8))
            Folder(output).write_text(DESCRIPTION, question)
            models = [reader_of(result).model for result in results]
            model = {
                key: {k: v for m in models for k, v in m[key].items()} for key in ("ions", "units")
            }
            runs = [place.name for place in places] if len(cases) > 1 else ["."]
            keep(Folder(output), "fit", table, model | {"measured": data.units, "runs": runs})
            draw_study(output)

        on_root(comm, save)
    fitted = partial(_runs_of, experiments.at(found.x.tolist(), 12))
    return with_figure(
        table, "fit", {"measured": data.units, "units": {}, "ions": {}, "results": fitted}
    )


def _runs_of(cases: Sequence[Case]) -> list[Result]:
    """For a figure, which the user may ask for on one rank alone."""
    return [Simulator(MPI.COMM_SELF).run(case, Request())[0] for case in cases]


def _table(misfit: Misfit, found: Uncertainty) -> xr.Dataset:
    parameters, data = misfit.parameters, misfit.data
    pairs, names = (
        list(zip(parameters, found.x, strict=True)),
        [parameter.name for parameter in parameters],
    )
    rows = {"time": data.times, "probe": data.probes, "quantity": data.names}
    rows["experiment"] = data.experiments
    return StudyTable(
        {
            "value": ("key", [parameter.value(x) for parameter, x in pairs]),
            "standard_error": (
                "key",
                found.errors * [parameter.slope(x) for parameter, x in pairs],
            ),
            "correlation": (("key", "other"), found.correlation),
            "measured": ("row", data.values),
            "fitted": ("row", misfit.response.required(found.x)),
        },
        {
            "key": names,
            "other": names,
            "unit": ("key", [parameter.unit for parameter in parameters]),
        }
        | {name: ("row", values) for name, values in rows.items()},
        {
            "changes": changes(parameters, found.x.tolist(), digits=12),
            "failed_runs": misfit.response.failures,
            "converged": found.is_converged,
        },
    )


def _rows(table: xr.Dataset) -> Rows:
    keys = table["key"].values.tolist()
    yield ["key", "unit", "value", "standard error", *(f"correlation with {key}" for key in keys)]
    numbers = np.column_stack([table["value"], table["standard_error"], table["correlation"]])
    for key, unit, row in zip(keys, table["unit"].values.tolist(), numbers, strict=True):
        yield [key, unit or "1", *row]


def report(table: xr.Dataset) -> str:
    keys, lines = table["key"].values, []
    for row in (table.isel(key=index) for index in range(len(keys))):
        value, error = row["value"].item(), row["standard_error"].item()
        digits = int(np.clip(np.log10(abs(value) / max(error, 1e-300) + 1) + 3, 5, 10))
        numbers = f"{value:.{digits}g} ± {error:.2g}"
        lines.append(f"{row['key'].item()} = {numbers} {row['unit'].item()}".rstrip())
    for i, j in combinations(range(len(keys)), 2):
        lines.append(
            f"correlation of {keys[i]} and {keys[j]}: {table['correlation'].values[i, j]:.3f}"
        )
    failed = f", of which {table.failed_runs} failed" if table.failed_runs else ""
    lines += ["The fit has not converged."] * (not table.converged)
    return "\n".join([*lines, f"{table.sizes['row']} values fitted in {table.runs} runs{failed}."])
