"""How each quantity at the probes changes with the logarithm of each key, over time."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from edfem._case.case import Case, spec_of
from edfem._formulas import units
from edfem._results.result import reader_of, stored_at_probes
from edfem._simulation.simulation import Request
from edfem._studies.batch import Study
from edfem._studies.outcomes import Named, Outcomes
from edfem._studies.parameters import PHYSICAL, Parameter, changes
from edfem._studies.report import Rows, StudyTable, aligned, as_csv, headed, with_figure
from edfem._studies.response import Response
from edfem._studies.trials import trials_in
from edfem._support.errors import CaseError, key_of, warn
from edfem._support.parallel import on_root, together

_TABLE, _RANKING = "sensitivity.csv", "ranking.csv"
_OF_THE_START = re.compile(r"\.(initial|static_charge|impermeant)\b|^temperature$")
# These count, time or place something, or say what it is.
_NOT_PHYSICAL = (
    "valence",
    "ions",
    "during",
    "pulses",
    "time_course",
    "at",
    "surface",
    "tag",
    "power",
)


def _numbers(value: Any, *path: str) -> Iterator[str]:
    if isinstance(value, dict):
        for name, part in value.items():
            if name not in _NOT_PHYSICAL or path == ("ions",):
                yield from _numbers(part, *path, name)
    elif isinstance(value, list):
        for index, entry in enumerate(value):
            yield from (f"{key}[{index}]" for key in _numbers(entry, *path) if "[" not in key)
    elif isinstance(value, str | int | float) and not isinstance(value, bool):
        try:
            if units.quantity(value).value:
                yield key_of(path)
        except ValueError:
            return


def _physical(case: Case) -> Iterator[Parameter]:
    data = case.to_dict()
    for key in (key for name in PHYSICAL for key in _numbers(data.get(name), name)):
        try:
            yield Parameter(case, key)
        except CaseError:  # such as a whole number
            continue


def _parameters(case: Case, keys: Iterable[str] | None) -> list[Parameter]:
    names = [keys] if isinstance(keys, str) else list(keys or ())
    parameters = [Parameter(case, str(name)) for name in names] or list(_physical(case))
    if len({(parameter.key, *parameter.places) for parameter in parameters}) < len(parameters):
        raise CaseError("keys: name each key once")
    for parameter in parameters:
        if not parameter.start:
            raise CaseError(
                f"{parameter.name}: it is zero, and so has no logarithm; give it a value"
            )
        if parameter.key.startswith(("time.", "output.", "solver.")):
            raise CaseError(
                f"{parameter.name}: it is no part of the model; use `converge` for its effect"
            )
    return parameters


def find_sensitivities(
    case: Case, keys: Iterable[str] | None, outcome: Named, study: Study
) -> xr.Dataset:
    comm = study.comm
    with together(comm):
        parameters, outcomes = _parameters(case, keys), Outcomes(outcome, case, study.simulator())
        if not (spec_of(case).probes or outcomes):
            raise CaseError("output.probes: sensitivities are taken at the probes; add one")
        outcomes.require_slopes()
        case, request = outcomes.traced(case), Request(keeps_fields=outcomes.need_fields)

    def values_at(x: list[float], tolerance: float) -> np.ndarray:
        own = changes(parameters, x) | {"time.tolerance": tolerance}
        result, _ = study.simulator().run(case.replace(own), request)
        if not outcomes:
            return np.nan_to_num(stored_at_probes(result)).ravel()
        if np.isnan(values := outcomes.of(result)).any():
            missing = list(outcomes.units)[np.isnan(values).argmax()]
            raise CaseError(f"outcome: {missing} has no value in this run; choose another")
        return values

    def as_given() -> tuple[dict[str, Any], xr.Dataset]:
        result, _ = study.simulator().run(case, request)
        reader = reader_of(result)
        if outcomes:
            own = zip(outcomes.units.items(), outcomes.of(result), strict=True)
            return reader.model, xr.Dataset({n: ((), v, {"units": unit}) for (n, unit), v in own})
        pairs = zip(reader.model["units"].items(), stored_at_probes(result), strict=True)
        variables = {name: (("time", "probe"), own, {"units": unit}) for (name, unit), own in pairs}
        axes = {"time": ("time", reader.times, {"units": "s"}), "probe": [*reader.model["probes"]]}
        return reader.model, xr.Dataset(variables, axes)

    question = {"keys": " ".join(parameter.name for parameter in parameters)}
    question |= {"outcomes": ", ".join(outcomes.units)} if outcomes else {}
    with trials_in(study, _TABLE, [case], question) as trials:
        model, given = on_root(comm, as_given)
        # The mesh of a front's launch follows the tolerance, and could not afford a tight one.
        looser = {"tolerance": 1.0} if study.spread else {}
        response = Response(parameters, values_at, [case], trials, warns=False, **looser)
        x, shape = np.zeros(len(parameters)), (len(given), -1)
        values = response.required(x).reshape(shape)
        noise = np.sqrt(np.mean(response.noise_at(x).reshape(shape) ** 2, axis=1))
        sizes = abs(values).max(axis=1)
        for row, (name, part) in enumerate(given.items()):  # rounding; an observable has any unit
            usual = 1e-16 if part.units == "mM" else 1e-11
            noise[row] += 1e-11 * sizes[row] if "observables." in str(name) else usual
        if outcomes:
            spreads = np.where(sizes > 10 * noise, sizes, np.inf)
        else:  # a quantity counts by how much it changes in the run, unless that is mere noise
            over_time = values.reshape(len(given), given.sizes["time"], given.sizes["probe"])
            ranges, least = (
                np.ptp(over_time, axis=1).max(axis=1),
                (1e3, 10)[bool(study.spread)] * noise,
            )
            spreads = np.where(ranges > least, ranges, np.where(sizes > least, sizes, np.inf))
        each = values.shape[1]
        columns = response.slopes(x, spreads.repeat(each), noise.repeat(each))
        for parameter, step in zip(parameters, response.steps, strict=True):
            if step.is_bent and not step.is_idle:
                warn(
                    comm.rank,
                    f"{parameter.name}: the run has a kink or a jump at its value, so its "
                    "sensitivity is a mean over both sides; sweep it instead",
                )
        table = _table(parameters, columns, given, spreads, model, comm.rank)
        table.attrs["runs"] = trials.runs + 1
        if folder := trials.folder:

            def save() -> None:
                from edfem._plots.studies import draw_study, keep

                folder.write_text(_TABLE, as_csv(_rows(table), 6))
                folder.write_text(_RANKING, as_csv(_ranking(table), 6))
                keep(folder, "sensitivity", table, model)
                draw_study(folder.path)

            on_root(comm, save)
    return with_figure(table, "sensitivity", model)


def _table(
    parameters: list[Parameter],
    columns: list[np.ndarray | None],
    given: xr.Dataset,
    spreads: np.ndarray,
    model: dict[str, Any],
    rank: int,
) -> xr.Dataset:
    from edfem._plots.curves import usual_quantities

    found = np.full((len(parameters), len(given), *given.sizes.values()), np.nan)
    for own, parameter, column in zip(found, parameters, columns, strict=True):
        if column is None:
            warn(
                rank, f"{parameter.name}: the runs fail beside its value, so it has no sensitivity"
            )
        else:
            own[:] = column.reshape(own.shape) * parameter.logarithmic
    sizes = (
        abs(found) / spreads
        if found.ndim == 2
        else np.sqrt(np.mean(found**2, axis=(2, 3))) / spreads
    )
    if found.ndim > 2:
        sizes *= np.isin(list(map(str, given)), usual_quantities(model))
    importance = sizes.max(axis=1)
    # An initial value moves its own quantity one for one, and says how the tissue is found, so the
    # keys that a drug or a modeller can act on come first.
    is_start = np.array([bool(_OF_THE_START.search(own.key)) for own in parameters])
    variables = {
        name: (("key", *part.dims), found[:, index] + 0 * part.values, {"units": part.units})
        for index, (name, part) in enumerate(given.items())
    }
    coordinates = {
        "key": [parameter.name for parameter in parameters],
        "importance": ("key", importance),
        "rank": ("key", 1 + np.argsort(np.lexsort((-importance, is_start, ~(importance > 0))))),
        "sets_the_start": ("key", is_start),
        "most_affected": (
            "key",
            np.where(importance > 0, np.array(list(given))[sizes.argmax(axis=1)], ""),
        ),
    }
    return StudyTable(variables, {**coordinates, **given.coords})


def _rows(table: xr.Dataset) -> Rows:
    if "time" not in table.dims:
        yield ["key", *(headed(name, part.units) for name, part in table.items())]
        yield from zip(
            table["key"].values.tolist(), *(part.values for part in table.values()), strict=True
        )
        return
    yield ["key", "time [s]", "probe", *(headed(name, part.units) for name, part in table.items())]
    numbers = np.stack([part.values for part in table.values()], axis=-1)
    axes = [table[name].values.tolist() for name in ("key", "time", "probe")]
    for key, time, probe in np.ndindex(numbers.shape[:3]):
        yield [axes[0][key], f"{axes[1][time]:.12g}", axes[2][probe], *numbers[key, time, probe]]


def _ranking(table: xr.Dataset) -> Rows:
    ranked = table.sortby("rank")
    yield ["key", "importance", "most affected"]
    for key, size, name in zip(
        *(ranked[n].values.tolist() for n in ("key", "importance", "most_affected")), strict=True
    ):
        yield [key, float(f"{size:.3g}"), name]


def report(table: xr.Dataset) -> str:
    return "\n".join(aligned(_ranking(table)))
