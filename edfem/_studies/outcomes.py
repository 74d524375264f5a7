"""Named outcomes: one number from each run, such as `max(ecs.K@near)`."""

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._numerics.grid import Grid, interpolated
from edfem._results.fieldfile import FieldReader
from edfem._results.fine import ADAPTIVE
from edfem._results.folder import TRACES
from edfem._results.fronts import speed_errors
from edfem._results.integrals import weights_of
from edfem._results.levels import OUTCOME, Level, level_of
from edfem._results.result import Result, quantities_of, reader_of, stored_at_probes
from edfem._results.traces import read_trace
from edfem._results.waves import Course
from edfem._simulation.simulation import Simulator
from edfem._support.errors import CaseError, brief, unknown, warn

type Named = str | Iterable[str] | None

_STEEP, _BRIEF = 0.25, 1e-3  # of a course's size, and of its time: a jump at a switch is brief
_UNEVEN = 0.03  # of a speed, between a cell and its nodes
_OF_A_COURSE = ("max", "min", "final", "mean")
_OF_A_FRONT = {"arrival": "s", "duration": "s", "speed": "mm/min", "reached": "1"}


class _Outcome(NamedTuple):
    word: str
    name: str
    level: Level | None
    probe: str | None
    region: str | None

    @property
    def is_traced(self) -> bool:
        return self.probe is not None and self.word != "final"

    @property
    def is_in_space(self) -> bool:
        return self.probe is None or self.word == "speed"


class Outcomes:
    """`units` has the unit of each, by its text. They count from the time `after` on."""

    def __init__(self, given: Named, case: Case, simulator: Simulator, after: float = 0.0) -> None:
        texts = (
            [given] if isinstance(given, str) or not isinstance(given, Iterable | None) else given
        )
        self.units, self._outcomes = dict[str, str](), list[_Outcome]()
        self._after = after
        if not (texts := list(dict.fromkeys(map(str, texts or ())))):
            return
        with warnings.catch_warnings(action="ignore"):
            stored = simulator.problem(case).units
        for text in texts:
            self._outcomes.append(own := _parsed(text, case, stored))
            self.units[text] = _OF_A_FRONT.get(own.word) or stored[own.name]
            if after and own.is_in_space:
                raise CaseError(
                    f"after: {text} is of the first front; leave after out, or take an arrival "
                    "at a probe"
                )
        self._stored = stored

    def __bool__(self) -> bool:
        return bool(self._outcomes)

    @property
    def need_fields(self) -> bool:
        return any(own.is_in_space for own in self._outcomes)

    def require_slopes(self) -> None:
        if any(own.word == "reached" for own in self._outcomes):
            raise CaseError("outcome: reached counts whole nodes, and so has no slope; sweep it")

    def traced(self, case: Case) -> Case:
        """The case with every step saved at the probes, so that the outputs do not matter."""
        names = [own.name for own in self._outcomes if own.is_traced]
        if not names:
            return case
        return case.replace(
            {"output.trace": [*dict.fromkeys([*spec_of(case).output.trace, *names])]}
        )

    def of(self, result: Result) -> np.ndarray:
        """NaN stands for a front that does not come."""
        model = reader_of(result).model
        for own in self._outcomes:
            is_lost = own.is_traced and own.name not in model["traces"]
            if is_lost or model["units"].get(own.name) != self._stored[own.name]:
                raise CaseError(f"outcome: {own.name} must keep its unit and its trace in all runs")
        return np.array([_measured(own, result, self._after) for own in self._outcomes], float)


def _parsed(text: str, case: Case, stored: Mapping[str, str]) -> _Outcome:
    spec, words = spec_of(case), [*_OF_A_COURSE, *_OF_A_FRONT]
    if not (match := OUTCOME.fullmatch(text)):
        raise CaseError(
            f"outcome: write {brief(text)} as in 'max(ecs.K)' or 'speed(ecs.K > 10 mM)'"
        )
    word, name, place, comparison = match.groups()
    if word not in words:
        raise CaseError(f"outcome: {unknown('word', word, words)}")
    if name not in stored:
        raise CaseError(f"outcome: {unknown('stored quantity', name, stored)}")
    if bool(comparison) != (word in _OF_A_FRONT):
        example = f"{word}({name}{' > 10 mM' * (not comparison)})"
        raise CaseError(
            f"outcome: {word} takes {'no' if comparison else 'a'} level, as in '{example}'"
        )
    level = level_of(name + comparison, stored, "outcome") if comparison else None
    is_in_space = word in ("speed", "reached")
    if is_in_space and spec.mesh.is_point:
        raise CaseError(f"outcome: {word} needs a mesh; add [mesh] to the case")
    probes = [] if word == "reached" else list(spec.probes)
    places = probes + list(spec.regions) * bool(level)
    if place is None and not is_in_space:
        if len(probes) != 1:
            where = f"choose from {', '.join(places)}" if places else "add one under output.probes"
            raise CaseError(f"outcome: name a place in {brief(text)}, as in {name}@PROBE; {where}")
        place = probes[0]
    if place is not None and place not in places:
        raise CaseError(f"outcome: {unknown('place', place, places)}")
    return _Outcome(word, name, level, *((place, None) if place in probes else (None, place)))


def _course(result: Result, name: str, probe: str) -> Course:
    """At the outputs, and at the steps if those are saved."""
    reader = reader_of(result)
    place, traced = list(reader.model["probes"]).index(probe), reader.model["traces"]
    rows = np.array(
        [reader.times, stored_at_probes(result)[list(reader.model["units"]).index(name), :, place]]
    )
    if name in traced:
        rows = np.hstack([rows, read_trace(reader.rows(TRACES), traced, name, place)])
    times, kept = np.unique(rows[0], return_index=True)
    return Course(times, rows[1, kept, None])


def _measured(own: _Outcome, result: Result, after: float) -> float:
    if own.level and own.is_in_space:
        return _of_the_front(own, own.level, result)
    assert own.probe is not None
    course = _course(result, own.name, own.probe)
    times, values = course.times[course.times >= after], course.values[course.times >= after]
    # No error control sees an observable, so it may do anything between two steps.
    is_long = np.diff(times) > _BRIEF * np.ptp(times)
    rises = abs(np.diff(values[:, 0]))[is_long]
    is_a_formula = own.name.startswith("observables.") and own.is_traced
    if is_a_formula and rises.max(initial=0) > _STEEP * abs(values).max():
        warn(0, f"outcome: {own.name} changes much within one time step; set time.max_step")
    if own.level:
        passes = Course(times, values).crossings(0, own.level).clip(times[0])
        first, second, *_ = *passes, np.nan, np.nan
        return first if own.word == "arrival" else second - first
    if own.word == "mean" and len(times) > 1:
        return float(np.trapezoid(values[:, 0], times) / np.ptp(times))
    return float({"max": values.max(), "min": values.min()}.get(own.word, values[-1, 0]))


def _of_the_front(own: _Outcome, level: Level, result: Result) -> float:
    front, reader = result.front(own.name, level.value, rising=level.side > 0), reader_of(result)
    # In 1D, back from the order of x to that of the nodes.
    order = np.argsort(np.argsort(reader.grid.points[:, 0])) if "x" in front.dims else slice(None)
    arrival = front.arrival.values[order]
    values = arrival if own.word == "reached" else front[own.word].values[order]
    if own.probe is not None:
        nodes, weights, _ = reader.grid.locate(np.array([reader.model["probes"][own.probe]]))
        _doubt_the_speed(reader.grid, arrival, np.bincount(nodes[0], abs(weights[0]), len(arrival)))
        return float(interpolated(values[nodes], weights)[0])
    sizes, whole = (
        weights_of(quantities_of(result), own.name, n).weights for n in (own.region, None)
    )
    reached = float(sizes @ np.isfinite(arrival) / sizes.sum())
    if own.word == "reached":
        _doubt_the_given_mesh(reader, np.isfinite(arrival), sizes)
        return reached
    if own.word == "arrival":
        return _first(arrival, sizes / np.maximum(whole, 1e-300), own.region)
    if own.word == "speed" and reached < 0.5:  # what the trigger itself has raised is no front
        stretches = [first[0] for first in reader.model["episodes"].values() if first]
        ends = [2 * end - start for start, end in stretches if end < reader.times[-1]]
        values = np.where(arrival > min(ends, default=-np.inf), values, np.nan)
    if own.word == "speed":
        _doubt_the_speed(reader.grid, arrival, sizes * np.isfinite(values))
    median = _median(values, sizes)
    if own.word == "duration":  # a node that has not returned after so long is above the median
        is_longer = np.isnan(values) & (reader.times[-1] - arrival > median)
        median = _median(np.where(is_longer, np.inf, values), sizes)
    return median if np.isfinite(median) else np.nan


def _doubt_the_given_mesh(reader: FieldReader, is_reached: np.ndarray, sizes: np.ndarray) -> None:
    """An adaptive run keeps arrivals only at the given nodes, which may be far apart."""
    cells = reader.grid.cells
    crossed = cells[is_reached[cells].any(axis=1) & ~is_reached[cells].all(axis=1)]
    if ADAPTIVE in reader.model and sizes[np.unique(crossed)].sum() > sizes @ is_reached / 5:
        warn(
            0,
            "outcome: the share that is reached counts the nodes of the given mesh, and the front "
            "ends between two that stand for much of it; give a finer mesh",
        )


def _doubt_the_speed(grid: Grid, arrival: np.ndarray, sizes: np.ndarray) -> None:
    if _median(speed_errors(grid, arrival), sizes) > _UNEVEN:
        warn(
            0,
            "outcome: the front curves, slows or meets another within a few cells of the given "
            "mesh, so its speed may be off; give a finer mesh, or measure elsewhere",
        )


def _first(arrival: np.ndarray, shares: np.ndarray, region: str | None) -> float:
    """A node that only touches the region does not count."""
    first, touched = (np.fmin.reduce(arrival[shares >= s * shares.max()]) for s in (0.4, 0.01))
    latest = first
    if shares.max() < 0.75:  # no node lies well within it, so it may be on either side of one
        latest = np.fmax.reduce(arrival[shares >= 0.01 * shares.max()])
    if (doubt := latest - touched) > 0.02 * first:
        warn(
            0,
            f"outcome: the edge of {region} cuts a cell that the front takes {doubt:.2g} "
            "s to cross, so it may arrive that much earlier; give more mesh.divisions",
        )
    return float(first)


def _median(values: np.ndarray, sizes: np.ndarray) -> float:
    if not (has := ~np.isnan(values) & (sizes > 0)).any():
        return np.nan
    order = np.argsort(values[has])
    sums = sizes[has][order].cumsum() - sizes[has][order] / 2
    return float(np.interp(sizes[has].sum() / 2, sums, values[has][order]))
