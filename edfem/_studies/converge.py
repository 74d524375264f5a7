"""Estimate a case's error, by refining the tolerance and the mesh, each alone.

A mesh that adapts follows the tolerance, so there both are refined together.
"""

import math
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from edfem._case.case import Case, spec_of
from edfem._formulas import units
from edfem._results.result import Result, reader_of
from edfem._simulation.simulation import Request
from edfem._studies.batch import Study, run_name, study_folder
from edfem._studies.comparison import courses_of, error_in_tissue
from edfem._studies.report import StudyTable, aligned, as_csv, with_figure
from edfem._support.errors import CaseError, EdfemError, ModelWarning, warn
from edfem._support.parallel import on_root

_TABLE = "converge.csv"
_TIGHTER = 5  # each tolerance against the one before
_MOST_UNKNOWNS = 1.5e6  # of a mesh that is halved twice; beyond it, the order is taken on trust
_GROSS = 0.3  # of a quantity's change: an error this large follows no order, except by chance
_REACH = 1000  # how much smaller an error the advice can aim at
_ROUNDING = 1e-7  # of a quantity's size: what the solves leave, whatever the mesh


class _Estimate(NamedTuple):
    """Of one quantity, by probe."""

    total: np.ndarray
    mesh: np.ndarray
    time: np.ndarray
    time_if_tighter: np.ndarray
    order: np.ndarray
    asymptotic: np.ndarray
    change: float  # the quantity's largest, at any probe
    rounding: float


def estimate_errors(case: Case, accuracy: object, study: Study) -> xr.Dataset:
    spec, comm, simulator = spec_of(case), study.comm, study.simulator(on_all_ranks=True)
    wanted = _parse_accuracy(accuracy)
    if not spec.probes:
        raise CaseError("output.probes: errors are estimated at the probes; add one")
    if isinstance(spec.time.start, Path):
        raise CaseError("time.start: an earlier result fixes the mesh; start from initial or rest")
    if spec.time.tolerance < 1e-10 * _TIGHTER**2:
        raise CaseError("time.tolerance: it is too small to refine; start from 1e-8 or more")
    tight = {"time.tolerance": spec.time.tolerance / _TIGHTER**2}
    plan = [{}, {"time.tolerance": spec.time.tolerance / _TIGHTER}, tight]
    plan += [tight | _finer(case, factor) for factor in (2, 4) if not spec.mesh.is_point]
    if adapts := bool(spec.mesh.adapt):
        plan = [{}, _finer(case, 2), _finer(case, 4)]
    results: list[Result] = []
    said: list[list[warnings.WarningMessage]] = []
    with study_folder(study, _TABLE, lambda share: [case][share]) as folder:
        for index, changes in enumerate(plan):
            what = ", ".join(f"{key} = {value}" for key, value in changes.items()) or "the case"
            if study.progress and comm.rank == 0:
                print(f"Run {index + 1} of {len(plan)}: {what}", file=sys.stderr)
            try:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    place = study.output and study.output / run_name(index)
                    # What the estimator overlooks no tolerance mends, so all cells are halved too.
                    request = Request(halvings=index if adapts else 0)
                    result, _ = simulator.run(case.replace(changes), request, place)
            except EdfemError as error:
                raise type(error)(f"with {what}: {error}" if index else str(error)) from None
            finally:
                for remark in () if index else caught:
                    warnings.warn_explicit(
                        remark.message, remark.category, remark.filename, remark.lineno
                    )
            model = reader_of(result).model
            results.append(result)
            said.append(caught)
            if not index:
                _require_applicable(accuracy, wanted, model["units"])
            halved = result.summary["unknowns"] * 2 ** reader_of(result).grid.shape.dimension
            if index == 3 and halved > _MOST_UNKNOWNS:
                warn(comm.rank, "the mesh is too large to halve twice, so its order is assumed")
                break
        courses = courses_of(results)
        courses += courses[-1:] * spec.mesh.is_point  # as if a finer mesh had changed nothing
        courses = courses[:1] * 2 * adapts + courses  # as if the mesh made all of the error
        # With an adaptive mesh the error in time is part of the order, and falls more slowly.
        orders = (0.9 if adapts else 1.3), spec.mesh.degree + 1.0
        floors = _floors(courses[0], model["units"])
        estimates = {
            name: _estimate([run[name] for run in courses], floors[name], *orders)
            for name in model["units"]
        }
        goals = {name: _goal(wanted, e, model["units"][name]) for name, e in estimates.items()}
        # At its point a source's own flux is a delta function, which no mesh converges to.
        points = [f"{key}.flux" for key, table in spec.tables.items() if table.is_at_a_point]
        goals |= dict.fromkeys(points, math.inf)
        table = _table(estimates, goals, model["units"], list(spec.probes), adapts)
        stated = str(accuracy) if wanted.dimension else f"{100 * wanted.value:g} % of each change"
        table.attrs = {"accuracy": stated, "changes": _advice(case, estimates, goals)}
        judged = {name: goal for name, goal in goals.items() if name not in points}
        doubts = on_root(comm, lambda: list(_doubts(results, estimates, judged, wanted)))
        if folder:
            on_root(comm, lambda: folder.write_text(_TABLE, as_csv(_rows(table))))
    for doubt in [*doubts, *_news(said[0], said[-1])]:
        warn(comm.rank, doubt)
    if any(np.any(e.total > _REACH * goals[name]) for name, e in estimates.items()):
        warn(
            comm.rank, "accuracy: it lies far beyond these runs, so the settings for it are a guess"
        )
    if doubtful := [
        str(name) for name, part in table.items() if not all(part.asymptotic) and name not in points
    ]:
        warn(
            comm.rank,
            f"the runs are not yet in the asymptotic range for {', '.join(doubtful)}: those "
            "estimates are rough; refine the case, and estimate again",
        )
    return with_figure(table, "converge", model)


def _doubts(
    results: list[Result],
    estimates: dict[str, _Estimate],
    goals: dict[str, float],
    wanted: units.Quantity,
) -> Iterator[str]:
    """What the errors at the probes do not show."""
    given, finest = results[0], results[-1]
    if faint := [
        name
        for name, e in estimates.items()
        if not wanted.dimension and wanted.value * e.change < e.rounding < e.change
        if name in goals and np.any(e.total > wanted.value * e.change)
    ]:
        yield (
            f"{', '.join(faint)}: the change is so small beside the value that its error cannot be "
            "told from rounding, so it is not judged"
        )
    missed = {}
    for name in goals if reader_of(given).model["dimension"] else ():
        if np.any(estimates[name].total > goals[name]):  # the table has said so already
            continue
        error, change, size = error_in_tissue(given, finest, name)
        allowed = goals[name] if wanted.dimension else wanted.value * change
        if error > max(allowed, estimates[name].rounding, _ROUNDING * size):
            missed[name] = f"{name} by {100 * error / max(change, error):.2g} %"
    if missed:
        yield (
            "the probes meet the accuracy, but the tissue as a whole does not: against the finest "
            f"run, the mean error is, as a share of the mean change, {', '.join(missed.values())}; "
            "add probes where those change, and estimate again"
        )


def _news(
    first: list[warnings.WarningMessage], finest: list[warnings.WarningMessage]
) -> Iterator[str]:
    """The finest run may meet what the case as given was too coarse to see."""

    def gist(remark: warnings.WarningMessage) -> str:
        return re.sub(r"[-+.\de]*\d", "", str(remark.message))

    known = set(map(gist, first))
    for remark in finest:
        if issubclass(remark.category, ModelWarning) and gist(remark) not in known:
            yield f"in the finest run, {remark.message}"


def _finer(case: Case, factor: float) -> dict[str, Any]:
    mesh, tolerance = spec_of(case).mesh, spec_of(case).time.tolerance
    if mesh.adapt:
        changes: dict[str, Any] = {
            "time.tolerance": max(float(f"{tolerance / factor**2:.2e}"), 1e-10)
        }
        if mesh.adapt.finest:
            changes["mesh.adapt.finest"] = f"{max(1e6 * mesh.adapt.finest / factor, 1e-3):.3g} um"
        return changes
    if mesh.divisions:
        # By a whole factor, so that the probes and edges that lie on nodes still do.
        return {"mesh.divisions": [count * math.ceil(factor) for count in mesh.divisions]}
    return {"mesh.refine": mesh.refine + math.ceil(math.log2(factor))}


def _parse_accuracy(given: object) -> units.Quantity:
    try:
        if (wanted := units.quantity(given)).value > 0:
            return wanted
    except ValueError:
        pass
    raise CaseError('accuracy: give a share of each change, as in "1 %", or an error, as "0.01 mM"')


def _require_applicable(given: object, wanted: units.Quantity, stored: dict[str, str]) -> None:
    if wanted.dimension and all(
        units.unit(u).dimension != wanted.dimension for u in stored.values()
    ):
        raise CaseError(f"accuracy: no result is measured as {given!r} is; use mM, mV or %")


def _goal(wanted: units.Quantity, estimate: _Estimate, unit: str) -> float:
    """The error allowed, in the quantity's unit."""
    if not wanted.dimension:
        return max(wanted.value * estimate.change, estimate.rounding)
    scale, dimension = units.unit(unit)
    return wanted.value / scale if dimension == wanted.dimension else math.inf


def _floors(course: dict[str, np.ndarray], unit: dict[str, str]) -> dict[str, float]:
    """Added to each size for its rounding. A flux that is zero has that of the amounts in it."""
    sizes = [np.nan_to_num(abs(course[name])).max() for name in unit if unit[name] == "mM"]
    least = min([1.0, *filter(None, sizes)])
    return {name: 0.01 * (1 if own == "mV" else least) for name, own in unit.items()}


def _estimate(
    runs: list[np.ndarray], floor: float, least_order: float, due_order: float
) -> _Estimate:
    """Richardson's extrapolation, with the order that the runs show."""

    def largest(values: np.ndarray) -> np.ndarray:
        return abs(values).max(axis=0)

    exists = ~np.isnan(runs).any(axis=(0, 1))  # a cell may be absent at a probe
    given, tighter, tight, *finer = np.where(exists, runs, 0)
    rounding = _ROUNDING * (abs(given).max() + floor)
    steps = np.diff([tight, *finer], axis=0)
    order = np.full(given.shape[1], due_order)
    if len(steps) > 1:
        order = np.log2((largest(steps[0]) + 1e-300) / (largest(steps[1]) + 1e-300))
    time, unsettled = largest(given - tight), largest(tighter - tight)
    # Meshes that differ by less than the steps in time do show no order, and need none.
    resolved = largest(steps[0]) > np.maximum(unsettled, rounding)
    order = np.where(resolved, order, due_order)
    asymptotic = (order > least_order) & (order < 2 * due_order - 0.5)
    order = order.clip(0.5, due_order)
    limit = finer[-1] + steps[-1] / (2**order - 1)
    mesh = largest(tight - limit)
    asymptotic &= unsettled < np.maximum(0.7 * time, np.maximum(0.2 * mesh, rounding))
    change = np.ptp(limit, axis=0).max()
    total = largest(given - limit)
    asymptotic &= total < max(_GROSS * change, rounding)
    order = np.where(asymptotic, order, due_order)  # which finer meshes will show
    total, mesh, time = np.where(exists, [total, mesh, time], np.nan)
    return _Estimate(total, mesh, time, unsettled, order, asymptotic, change, rounding)


def _advice(case: Case, estimates: dict[str, _Estimate], goals: dict[str, float]) -> dict[str, Any]:
    """The changes that bring each of the two errors under 0.4 of what is allowed."""
    finer, tighter = 1.0, 1.0
    for name, estimate in estimates.items():
        missed, share = estimate.total > goals[name], 0.4 * goals[name]
        finer = max([finer, *((estimate.mesh / share) ** (1 / estimate.order))[missed]])
        # The error falls more slowly than the tolerance, and at first it may not fall at all.
        later = _TIGHTER * np.maximum(estimate.time_if_tighter / share, 1) ** 1.4
        tighter = max([tighter, *later[missed & (estimate.time > share)]])
    changes = _finer(case, finer) if finer > 1 else {}
    if tighter > 1:
        changes["time.tolerance"] = max(
            float(f"{spec_of(case).time.tolerance / tighter:.1e}"), 1e-10
        )
    return changes


def _table(
    estimates: dict[str, _Estimate],
    goals: dict[str, float],
    unit: dict[str, str],
    probes: list[str],
    adapts: bool,
) -> xr.Dataset:
    variables = {}
    for name, e in estimates.items():
        larger = "tolerance" if adapts else np.where(e.mesh > e.time, "mesh", "time")
        cause = np.where(e.total >= e.rounding, larger, "none")
        mesh, time = np.where(adapts, np.nan, [e.mesh, e.time])
        # An error ten times too small to matter need not be known well.
        trusted = e.asymptotic | (e.total < 0.1 * min(goals[name], 0.01 * e.change))
        details = {"mesh": mesh, "time": time, "cause": cause, "asymptotic": trusted}
        attributes = {"units": unit[name], "change": e.change}
        variables[name] = (
            "probe",
            e.total,
            attributes | {k: v.tolist() for k, v in details.items()},
        )
    return StudyTable(variables, {"probe": probes})


def _rows(table: xr.Dataset) -> list[list[str]]:
    rows = [["quantity", "probe", "unit", "error", "of change", "mesh", "time", "cause"]]
    for name, part in table.items():
        mesh, time = part.attrs["mesh"], part.attrs["time"]
        for index, (probe, error) in enumerate(zip(table.probe.values, part.values, strict=True)):
            cause = part.cause[index] + ("" if part.asymptotic[index] else " (not asymptotic)")
            share = f"{100 * error / part.change:.3g} %" if cause != "none" and part.change else ""
            parts = (f"{own:.2g}".replace("nan", "") for own in (mesh[index], time[index]))
            errors = [f"{error:.2g}", share, *parts]
            rows.append([str(name), str(probe), part.units, *errors, cause])
    return rows


def report(table: xr.Dataset) -> str:
    lines = aligned(_rows(table))
    settings = " ".join(f"--set '{key}={value}'" for key, value in table.changes.items())
    if settings:
        return "\n".join([*lines, "", f"For an accuracy of {table.accuracy}, use: {settings}"])
    return "\n".join([*lines, "", f"The case as given meets an accuracy of {table.accuracy}."])
