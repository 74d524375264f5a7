"""Fit keys of a case to measured time courses, by least squares."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from edfem._case.case import Case
from edfem._errors import CaseError, EdfemError, RunError, warn
from edfem._parallel import on_root, together
from edfem._results.folder import Folder, as_csv_text
from edfem._studies.batch import Simulate, is_signal, shared_out
from edfem._studies.knobs import Knob, changes
from edfem._studies.measurements import Measurements

_TABLE, _FIGURE = "fit.csv", "fit.png"
# Steps in time adapt to the keys, so a run is smooth in them only down to its tolerance. Central
# differences over a thousand times that keep this noise out of the derivatives.
_TOLERANCE, _STEP = 1e-5, 1e-2
_MOST_TRIALS = 60
_ALIKE = 0.995  # a correlation beyond which two keys act as one


class _Misfit:
    """The weighted residuals and their derivatives. Every rank calls these, in step."""

    def __init__(
        self,
        case: Case,
        knobs: list[Knob],
        data: Measurements,
        progress: bool,
        comm: MPI.Intracomm,
        simulate: Simulate,
    ) -> None:
        self._knobs, self._data, self._comm, self._simulate = knobs, data, comm, simulate
        self._progress, self.runs, self.failures = progress and comm.rank == 0, 0, 0
        self._latest = np.empty(0)
        trial = {"time.tolerance": min(case._spec.time.tolerance, _TOLERANCE)}
        trial_output = {
            "output.times": data.output_times(),
            "output.every": f"{case._spec.time.end} s",
        }
        self._case = case.replace(trial | trial_output)

    def _at(self, points: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        points, data = self._comm.bcast(points), self._data

        def one(index: int) -> np.ndarray:
            case = self._case.replace(changes(self._knobs, points[index].tolist()))
            with warnings.catch_warnings(action="ignore" if self.runs else None):
                values = data.simulated(self._simulate(case, comm=MPI.COMM_SELF))
            if not np.isfinite(values).all():
                raise RunError("a fitted quantity is not finite in the run; fit another")
            return (values - data.values) * data.weights

        outcomes = list(shared_out(self._comm, one, len(points)).values())
        for error in outcomes:
            if isinstance(error, EdfemError):
                if is_signal(error) or not self.runs:  # the case as given has to run
                    raise error
                self.failures += 1
        self.runs += len(points)
        return [None if isinstance(found, EdfemError) else found for found in outcomes]

    def residuals(self, x: np.ndarray) -> np.ndarray:
        (found,) = self._at([x])
        if self._progress:
            misfit = "failed" if found is None else f"misfit {np.sqrt(np.mean(found**2)):.4g}"
            print(f"Run {self.runs}: {self.values(x)}: {misfit}", file=sys.stderr)
        # SciPy answers a residual that is not finite with a shorter step.
        self._latest = np.full(len(self._data.values), np.inf) if found is None else found
        return self._latest

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        """SciPy asks for them where it last asked for residuals."""
        steps = _STEP * np.eye(len(x))
        low, high = np.transpose([knob.bounds for knob in self._knobs])
        points = [np.clip(x + sign * step, low, high) for step in steps for sign in (-1, 1)]
        sides = [
            (x, self._latest) if found is None else (point, found)
            for point, found in zip(points, self._at(points), strict=True)
        ]
        columns = []
        for knob, (below, first), (above, second) in zip(
            self._knobs, sides[::2], sides[1::2], strict=True
        ):
            if not (span := (above - below).sum()):
                raise RunError(
                    f"{knob.name}: the runs fail on both sides of {self.values(x)}; start the fit "
                    "from other values"
                )
            columns.append((second - first) / span)
        return np.transpose(columns)

    def values(self, x: np.ndarray) -> str:
        pairs = zip(self._knobs, x, strict=True)
        return ", ".join(f"{knob.name} = {knob.text(at, 5)}" for knob, at in pairs)


def run_fit(
    case: Case,
    path: Path,
    vary: Iterable[str],
    output: Path | None,
    overwrite: bool,
    progress: bool,
    comm: MPI.Intracomm,
    simulate: Simulate,
) -> xr.Dataset:
    names = [vary] if isinstance(vary, str) else list(vary)
    with together(comm):
        knobs = [Knob(case, str(name)) for name in names]
        if not knobs or len({(knob.key, knob.index) for knob in knobs}) < len(knobs):
            raise CaseError("vary: name each key to fit, once")
        data = Measurements(path, case)
        if len(data.values) <= len(knobs):
            raise CaseError(f"{path.name}: a fit needs more measured values than it has keys")
    if output:  # now, and not when the work is done
        if not overwrite:
            on_root(comm, Folder(output).require_free)
        on_root(comm, lambda: Folder(output).require_ours([_TABLE, _FIGURE, "case.toml"]))
    misfit = _Misfit(case, knobs, data, progress, comm, simulate)
    found = least_squares(
        misfit.residuals,
        np.ones(len(knobs)),
        misfit.derivatives,
        bounds=np.transpose([knob.bounds for knob in knobs]),
        xtol=1e-5,
        ftol=1e-6,
        max_nfev=_MOST_TRIALS,
    )
    if not found.success:
        raise RunError(
            f"the fit did not settle in {_MOST_TRIALS} trials; it had reached "
            f"{misfit.values(found.x)}. Start from there, or vary fewer keys"
        )
    errors, correlation = _uncertainty(found.jac, found.fun)
    for message in _doubts(knobs, found.x, found.jac, errors, correlation):
        warn(comm.rank, message)
    pairs = list(zip(knobs, found.x, strict=True))
    table = xr.Dataset(
        {
            "value": ("key", [knob.value(x) for knob, x in pairs]),
            "standard_error": ("key", errors * [knob.slope(x) for knob, x in pairs]),
            "correlation": (("key", "other"), correlation),
            "measured": ("row", data.values),
            "fitted": ("row", data.values + found.fun / data.weights),
        },
        {"key": names, "other": names, "unit": ("key", [knob.unit for knob in knobs])},
        {"changes": changes(knobs, found.x), "runs": misfit.runs, "failed_runs": misfit.failures},
    ).assign_coords(
        time=("row", data.times), probe=("row", data.probes), quantity=("row", data.names)
    )
    if output:
        result = simulate(case.replace(table.changes), output, overwrite=overwrite, comm=comm)

        def save() -> None:
            from edfem._plots.fit import draw_fit

            Folder(output).write_text(_TABLE, _csv(table))
            draw_fit(table, data.units, result, Folder(output).claim(_FIGURE))

        on_root(comm, save)
    return table


def _uncertainty(jacobian: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors and correlations, by the sandwich formula: the noise may differ from row to
    row, as it does between columns. Keys that act as one get errors that are huge, not zero."""
    count, keys = jacobian.shape
    norms = np.linalg.norm(jacobian, axis=0) + 1e-100
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    spread = right.T / np.maximum(singular, 1e-12) / norms[:, None]
    leverage = np.minimum((left**2).sum(axis=1), 1 - 1 / count)
    noise = (residuals**2 + _TOLERANCE**2) / (1 - leverage)
    covariance = spread @ (left.T * noise) @ left @ spread.T
    errors = np.sqrt(np.diag(covariance))
    return errors, (covariance / errors / errors[:, None]).clip(-1, 1).reshape(keys, keys)


def _doubts(
    knobs: list[Knob],
    x: np.ndarray,
    jacobian: np.ndarray,
    errors: np.ndarray,
    correlation: np.ndarray,
) -> Iterable[str]:
    idle = np.sqrt(np.mean(jacobian**2, axis=0)) < _TOLERANCE
    alike = [
        pair for pair in combinations(np.flatnonzero(~idle), 2) if abs(correlation[pair]) > _ALIKE
    ]
    for first, second in alike:
        yield (
            f"the data cannot tell {knobs[first].name} from {knobs[second].name} (correlation "
            f"{correlation[first, second]:.4f}); fix one of them, or add data of another kind"
        )
    for index, knob in enumerate(knobs):
        if idle[index]:
            yield f"{knob.name} has no effect on the fitted quantities; leave it out"
        elif min(abs(x[index] - edge) for edge in knob.bounds) < 1e-3:
            yield f"{knob.name} ended at the edge of its valid range, so its error means little"
        elif errors[index] > max(1, abs(knob.value(x[index]) / knob.slope(x[index]))) and not any(
            index in pair for pair in alike
        ):
            yield f"the data hardly determine {knob.name}: its error exceeds its value"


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
        numbers = f"{row['value'].item():.5g} ± {row['standard_error'].item():.2g}"
        lines.append(f"{row['key'].item()} = {numbers} {row['unit'].item()}".rstrip())
    for i, j in combinations(range(len(keys)), 2):
        lines.append(
            f"correlation of {keys[i]} and {keys[j]}: {table['correlation'].values[i, j]:.3f}"
        )
    failed = f", of which {table.failed_runs} failed" if table.failed_runs else ""
    return "\n".join([*lines, f"{table.sizes['row']} values fitted in {table.runs} runs{failed}."])
