"""Fit keys of a case to measured time courses, by least squares."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from edfem._case.case import Case
from edfem._files.columns import Renaming
from edfem._results.folder import Folder, as_csv_text
from edfem._studies.batch import Simulate
from edfem._studies.dataset import StudyTable
from edfem._studies.knobs import Knob, changes
from edfem._studies.measurements import Measurements
from edfem._studies.misfit import Misfit
from edfem._studies.uncertainty import Uncertainty
from edfem._support.errors import CaseError, RunError, brief, warn
from edfem._support.parallel import on_root, together

_TABLE, _FIGURE = "fit.csv", "fit.png"
_TRIALS_PER_KEY, _ROUNDS = 30, 3


def _descended(misfit: Misfit, start: np.ndarray) -> np.ndarray:
    """SciPy's variables are 1 at the start, and 2 about where a key stops acting linearly."""
    misfit.derivatives(start)
    knobs, reach = misfit.knobs, np.array([step.reach for step in misfit.steps])
    reach = np.where([knob.by_factors for knob in knobs], np.minimum(reach, 1), reach)
    moving = np.flatnonzero([not step.is_idle for step in misfit.steps])
    low, high = np.transpose([knob.bounds for knob in knobs])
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
    x = np.zeros(len(misfit.knobs))
    misfit.calibrate(x)
    misfit.show(x, misfit.residuals(x), run=1)
    for _ in range(_ROUNDS):
        x = _descended(misfit, x)
        misfit.calibrate(x)
        if (found := Uncertainty(misfit, x)).is_converged:
            break
    return found


def run_fit(
    case: Case,
    path: Path,
    vary: Iterable[str],
    columns: Renaming,
    output: Path | None,
    overwrite: bool,
    progress: bool,
    comm: MPI.Intracomm,
    simulate: Simulate,
) -> xr.Dataset:
    names = [vary] if isinstance(vary, str) else list(vary)
    with together(comm):
        knobs = [Knob(case, str(name)) for name in names]
        if not knobs or len({(knob.key, *knob.places) for knob in knobs}) < len(knobs):
            raise CaseError("vary: name each key to fit, once")
        if not isinstance(columns, Mapping) or not all(
            isinstance(old, str | int) and isinstance(new, str | None)
            for old, new in columns.items()
        ):
            raise CaseError('columns: give new names, as in {"Trace #1": "ecs.K", "notes": None}')
        data = Measurements(path, case, {str(old): new for old, new in columns.items()})
        if len(data.values) <= len(knobs):
            raise CaseError(f"{path.name}: a fit needs more measured values than it has keys")
    if output:  # now, and not when the work is done
        if not overwrite:
            on_root(comm, Folder(output).require_free)
        on_root(comm, lambda: Folder(output).require_ours([_TABLE, _FIGURE, "case.toml"]))
    for name in data.skipped:
        warn(comm.rank, f"{path.name}: the column {brief(name)} has no numbers, and is left out")
    misfit = Misfit(case, knobs, data, progress, comm, simulate)
    found = _minimised(misfit)
    for message in found.doubts():
        warn(comm.rank, message)
    pairs = list(zip(knobs, found.x, strict=True))
    table = StudyTable(
        {
            "value": ("key", [knob.value(x) for knob, x in pairs]),
            "standard_error": ("key", found.errors * [knob.slope(x) for knob, x in pairs]),
            "correlation": (("key", "other"), found.correlation),
            "measured": ("row", data.values),
            "fitted": ("row", misfit.model(found.x)),
        },
        {"key": names, "other": names, "unit": ("key", [knob.unit for knob in knobs])},
        {
            "changes": changes(knobs, found.x.tolist(), digits=12),
            "runs": misfit.runs,
            "failed_runs": misfit.failures,
            "converged": found.is_converged,
        },
    ).assign_coords(
        time=("row", data.times), probe=("row", data.probes), quantity=("row", data.names)
    )
    if output:
        result = simulate(case.replace(table.changes), output, overwrite=overwrite, comm=comm)

        def save() -> None:
            from edfem._plots.fitted import draw_fit

            Folder(output).write_text(_TABLE, _csv(table))
            draw_fit(table, data.units, result, Folder(output).claim(_FIGURE))

        on_root(comm, save)
    return table


def _csv(table: xr.Dataset) -> str:
    keys = [as_csv_text(str(key)) for key in table["key"].values]
    lines = [
        ",".join(
            [
                "key,unit,value,standard error",
                *(as_csv_text(f"correlation with {key}") for key in table["key"].values),
            ]
        )
    ]
    numbers = np.column_stack([table["value"], table["standard_error"], table["correlation"]])
    for key, unit, row in zip(keys, table["unit"].values, numbers, strict=True):
        lines.append(",".join([key, as_csv_text(unit or "1"), *(f"{n:.8g}" for n in row)]))
    return "\n".join(lines) + "\n"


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
