"""Many runs with uncertain keys: bands over time, and each key's share of an outcome's variance."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from edfem._case.case import Case, spec_of
from edfem._plots.curves import usual_quantities
from edfem._results.folder import Folder
from edfem._results.result import reader_of, stored_at_probes
from edfem._simulation.simulation import Request
from edfem._studies.batch import Study
from edfem._studies.draws import Draws, drawn, tabulated
from edfem._studies.outcomes import Named, Outcomes
from edfem._studies.report import Rows, StudyTable, aligned, as_csv, headed, with_figure
from edfem._studies.trials import trials_in
from edfem._support.errors import CaseError, EdfemError, RunError, brief, unknown, warn
from edfem._support.parallel import on_root, together

_TABLE, _COURSES, _INDICES = "ensemble.csv", "ensemble.nc", "sobol.csv"
_MOST_RUNS, _USUAL_RUNS = 1_000_000, 1000
_ROUNDING = 1e-9  # of a conserved total, after many steps
_RESAMPLES = 300
_KINDS = ("first_order", "total_order")


def _draws(vary: Any, runs: int | None, seed: int, for_indices: bool) -> Draws:
    for name, own, least in (("runs", runs or _USUAL_RUNS, 2), ("seed", seed, 0)):
        if not isinstance(own, int | np.integer) or own < least or runs == 0:
            raise CaseError(f"{name}: give a whole number from {least} on, not {brief(own)}")
    if (runs or 0) > _MOST_RUNS:
        raise CaseError(f"runs: give at most {_MOST_RUNS:,}")
    is_table = not isinstance(vary, Mapping) or not any(isinstance(v, str) for v in vary.values())
    try:
        found = tabulated(vary) if is_table else drawn(vary, runs or _USUAL_RUNS, seed, for_indices)
    except (AttributeError, TypeError):
        found = Draws({}, np.empty((0, 0)))
    if not found.units:
        raise CaseError(
            "vary: give distributions, as {'ecs.tortuosity': 'normal(1.6, 0.1)'}, or a table"
        )
    if is_table and runs not in (None, len(found.values)):
        raise CaseError(
            f"runs: the table has {len(found.values)} rows, and each is a run; leave it out"
        )
    for key in (key for key in found.units if key.startswith(("time.end", "output."))):
        raise CaseError(f"{key}: all runs of an ensemble share their outputs; use a sweep")
    return found


def run_ensemble(
    case: Case,
    vary: Any,
    runs: int | None,
    seed: int,
    outcome: Named,
    names: Iterable[str],
    study: Study,
) -> xr.Dataset:
    comm, simulator = study.comm, study.simulator()
    with together(comm):
        outcomes = Outcomes(outcome, case, simulator)
        draws, case = _draws(vary, runs, seed, bool(outcomes)), outcomes.traced(case)
        if not (spec_of(case).probes or outcomes):
            raise CaseError("output.probes: an ensemble is read at the probes; add one")
        middle = case.replace(draws.changes(np.quantile(draws.values, 0.5, axis=0, method="lower")))
    request = Request(keeps_fields=outcomes.need_fields)

    def described() -> tuple[dict[str, Any], np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            loop = simulator.start(middle, None, False, False, Request(keeps_fields=False))
            try:
                return study.labelled(reader_of(loop.result()).model), loop.times
            finally:
                loop.close(is_kept=False)

    model, times = on_root(comm, described)
    names = list(dict.fromkeys([names] if isinstance(names, str) else names)) or usual_quantities(
        model
    )
    for name in (name for name in names if name not in model["units"]):
        raise CaseError(f"quantities: {unknown('stored quantity', name, model['units'])}")
    rows = [*map(list(model["units"]).index, names)]

    def one(row: list[float]) -> np.ndarray:
        result, _ = simulator.run(case.replace(draws.changes(np.array(row))), request)
        return np.append(outcomes.of(result), stored_at_probes(result)[rows])

    question = {"keys": draws.units, "outcomes": list(outcomes.units), "quantities": names}
    question["sets"] = hashlib.sha256(draws.values[:1].tobytes()).hexdigest()[:16]
    with trials_in(study, _TABLE, [case], question) as trials:
        found = trials.run(draws.values.tolist(), one, warns=True)
        shape = len(names), len(times), len(model["probes"])
        table = _table(draws, found, outcomes, {n: model["units"][n] for n in names}, shape)
        table = table.assign_coords(time=("time", times, {"units": "s"}), probe=[*model["probes"]])
        _report_failures(table, draws, comm.rank)
        if outcomes:
            table = table.assign(_indices(table, draws, outcomes, seed, comm.rank))
        table = with_figure(
            StudyTable(table.data_vars, table.coords, {"seed": seed}), "ensemble", model
        )
        if folder := trials.folder:
            on_root(comm, lambda: _save(table, model, folder))
    return table


def _table(
    draws: Draws,
    found: list[np.ndarray | EdfemError],
    outcomes: Outcomes,
    units: dict[str, str],
    shape: tuple[int, ...],
) -> xr.Dataset:
    count = len(outcomes.units)
    numbers = np.full((len(found), count + np.prod(shape)), np.nan)
    for row, own in zip(numbers, found, strict=True):
        row[:] = np.nan if isinstance(own, EdfemError) else own
    courses = np.moveaxis(numbers[:, count:].reshape(len(found), *shape), 1, 0)
    variables: dict[str, Any] = {
        name: (("run", "time", "probe"), own, {"units": unit})
        for (name, unit), own in zip(units.items(), courses, strict=True)
    }
    for (text, unit), own in zip(outcomes.units.items(), numbers.T, strict=False):
        variables[text] = "run", own, {"units": unit}
    errors = np.array(
        [" ".join(str(own).split()) if isinstance(own, EdfemError) else "" for own in found]
    )
    return xr.Dataset(
        variables | {"value": (("run", "key"), draws.values)},
        {
            "run": np.arange(len(found)),
            "key": list(draws.units),
            "unit": ("key", list(draws.units.values())),
            "failed": ("run", errors != ""),
            "error": ("run", errors),
        },
    )


def _report_failures(table: xr.Dataset, draws: Draws, rank: int) -> None:
    if not len(failed := np.flatnonzero(table["failed"].values)):
        return
    values = ", ".join(
        f"{key} = {own}" for key, own in draws.changes(draws.values[failed[0]]).items()
    )
    first = f"The first had {values}: {table['error'].values[failed[0]]}"
    if len(failed) == len(draws.values):
        raise RunError(f"all {len(failed)} runs failed. {first}")
    warn(
        rank,
        f"{len(failed)} of {len(draws.values)} runs failed, so the bands leave their part of the "
        f"keys' ranges out. {first}",
    )


def _indices(
    table: xr.Dataset, draws: Draws, outcomes: Outcomes, seed: int, rank: int
) -> dict[str, Any]:
    """With their standard errors, by the bootstrap."""
    keys, base = len(draws.units), draws.base
    if not base:
        warn(
            rank, f"outcome: Sobol's indices need distributions, and at least {8 * (keys + 2)} runs"
        )
        return {}
    found = np.full((2, len(_KINDS), len(outcomes.units), keys), np.nan)
    resamples = np.random.default_rng(seed).integers(base, size=(_RESAMPLES, base))
    for place, text in enumerate(outcomes.units):
        design = table[text].values[: base * (keys + 2)].reshape(keys + 2, 1, base)
        if missing := int(np.isnan(design).sum()):
            warn(
                rank,
                f"{text}: it has no value in {missing} runs, and so no Sobol indices; narrow the "
                "distributions",
            )
            continue
        if np.ptp(design) <= _ROUNDING * abs(design).max():
            warn(rank, f"{text}: it is the same in all runs, and so has no Sobol indices")
            continue

        def indices(rows: np.ndarray, design: np.ndarray = design) -> np.ndarray:
            own = design[..., rows].repeat(2, axis=1)  # SciPy fails on one output of one key
            both = stats.sobol_indices(func={"f_A": own[0], "f_B": own[1], "f_AB": own[2:]}, n=base)
            return np.reshape([both.first_order, both.total_order], (len(_KINDS), 2, keys))[:, 0]

        found[:, :, place] = indices(np.arange(base)), np.std(list(map(indices, resamples)), axis=0)
    names = [kind + suffix for suffix in ("", "_error") for kind in _KINDS]
    pairs = zip(names, found.reshape(len(names), -1, keys), strict=True)
    return {name: (("outcome", "key"), own) for name, own in pairs} | {
        "outcome": list(outcomes.units)
    }


def _outcomes_in(table: xr.Dataset) -> list[xr.DataArray]:
    return [part for part in table.values() if part.dims == ("run",)]


def _rows(table: xr.Dataset) -> Rows:
    parts = _outcomes_in(table)
    keys = map(headed, table["key"].values, table["unit"].values)
    yield ["run", *keys, *(headed(part.name, part.units) for part in parts), "error"]
    numbers = np.column_stack([table["value"], *parts])
    for run, error in enumerate(table["error"].values.tolist()):
        yield [run, *numbers[run], error]


def _index_rows(table: xr.Dataset) -> Rows:
    names = [kind + suffix for kind in _KINDS for suffix in ("", "_error")]
    yield ["outcome", "key", *(name.replace("_", " ") for name in names)]
    for row, column in np.ndindex(table[_KINDS[0]].shape):
        labels = str(table["outcome"].values[row]), str(table["key"].values[column])
        yield [*labels, *(round(float(table[name][row, column]), 3) + 0.0 for name in names)]


def _save(table: xr.Dataset, model: dict[str, Any], folder: Folder) -> None:
    from edfem._plots.bands import summarised
    from edfem._plots.studies import draw_study, keep

    folder.write_text(_TABLE, as_csv(_rows(table)))
    if _KINDS[0] in table:
        folder.write_text(_INDICES, as_csv(_index_rows(table)))
    folder.claim(_COURSES)
    table.drop_vars([part.name for part in _outcomes_in(table)]).to_netcdf(folder.draft(_COURSES))
    folder.publish(_COURSES)
    keep(folder, "ensemble", summarised(table), model)
    draw_study(folder.path)


def report(table: xr.Dataset) -> str:
    failed, lines = int(table["failed"].sum()), []
    for part in _outcomes_in(table):
        if len(known := part.values[np.isfinite(part.values)]):
            low, middle, high = np.quantile(known, [0.05, 0.5, 0.95])
            lines.append(
                f"{part.name}: median {middle:.4g} {part.units}; 90 % of {len(known)} values lie "
                f"between {low:.4g} and {high:.4g}"
            )
    lines += aligned(_index_rows(table)) if _KINDS[0] in table else []
    return "\n".join([*lines, f"{table.sizes['run']} runs, of which {failed} failed."])
