"""Named outcomes: one number from each run, such as `max(ecs.K@near)`."""

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._numerics.grid import interpolated
from edfem._results.folder import TRACES
from edfem._results.integrals import weights_of
from edfem._results.levels import OUTCOME, Level, level_of
from edfem._results.result import Result, quantities_of, reader_of, stored_at_probes
from edfem._results.traces import read_trace
from edfem._results.waves import Course
from edfem._simulation.simulation import Simulator
from edfem._support.errors import CaseError, brief, unknown

type Named = str | Iterable[str] | None

_OF_A_COURSE = ("max", "min", "final", "mean")
_OF_A_FRONT = {"arrival": "s", "duration": "s", "speed": "mm/min", "reached": "1"}


class _Outcome(NamedTuple):
    word: str
    name: str
    level: Level | None
    probe: str | None
    region: str | None


class Outcomes:
    """`units` has the unit of each, by its text."""

    def __init__(self, given: Named, case: Case, simulator: Simulator) -> None:
        texts = (
            [given] if isinstance(given, str) or not isinstance(given, Iterable | None) else given
        )
        self.units, self._outcomes = dict[str, str](), list[_Outcome]()
        if not (texts := list(dict.fromkeys(map(str, texts or ())))):
            return
        with warnings.catch_warnings(action="ignore"):
            stored = simulator.problem(case).units
        for text in texts:
            self._outcomes.append(own := _parsed(text, case, stored))
            self.units[text] = _OF_A_FRONT.get(own.word) or stored[own.name]

    def __bool__(self) -> bool:
        return bool(self._outcomes)

    @property
    def need_fields(self) -> bool:
        return any(own.probe is None or own.word == "speed" for own in self._outcomes)

    def traced(self, case: Case) -> Case:
        """The case with every step saved at the probes, so that the outputs do not matter."""
        names = [own.name for own in self._outcomes if own.probe and own.word != "final"]
        if not names:
            return case
        return case.replace(
            {"output.trace": [*dict.fromkeys([*spec_of(case).output.trace, *names])]}
        )

    def of(self, result: Result, after: float = 0.0) -> np.ndarray:
        """NaN stands for a front that does not come."""
        return np.array([_measured(own, result, after) for own in self._outcomes], float)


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
    if own.level and (own.probe is None or own.word == "speed"):
        return _of_the_front(own, own.level, result)
    assert own.probe is not None
    course = _course(result, own.name, own.probe)
    times, values = course.times[course.times >= after], course.values[course.times >= after]
    if own.level:
        passes = Course(times, values).crossings(0, own.level).clip(times[0])
        first, second, *_ = *passes, np.nan, np.nan
        return first if own.word == "arrival" else second - first
    if own.word == "mean" and len(times) > 1:
        return float(np.trapezoid(values[:, 0], times) / np.ptp(times))
    return float({"max": values.max(), "min": values.min()}.get(own.word, values[-1, 0]))


def _of_the_front(own: _Outcome, level: Level, result: Result) -> float:
    front, reader = result.front(own.name, level.value, rising=level.side > 0), reader_of(result)
    values = front[own.word.replace("reached", "arrival")].values
    if "x" in front.dims:  # back from the order of x to that of the nodes
        values = values[np.argsort(np.argsort(reader.grid.points[:, 0]))]
    if own.probe is not None:
        nodes, weights, _ = reader.grid.locate(np.array([reader.model["probes"][own.probe]]))
        return float(interpolated(values[nodes], weights)[0])
    sizes, has = (
        weights_of(quantities_of(result), own.name, own.region).weights,
        np.isfinite(values),
    )
    if own.word == "reached":
        return float(sizes @ has / sizes.sum())
    if not (has := has & (sizes > 0)).any():
        return np.nan
    if own.word == "arrival":  # a node that only touches the region does not count
        shares = sizes / np.maximum(
            weights_of(quantities_of(result), own.name, None).weights, 1e-300
        )
        return float(np.fmin.reduce(values[shares >= 0.4 * shares.max()]))
    order = np.argsort(values[has])
    sums = sizes[has][order].cumsum() - sizes[has][order] / 2
    return float(np.interp(sizes[has].sum() / 2, sums, values[has][order]))
