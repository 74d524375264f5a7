"""Bracket the value of a key at which the outcome of a run changes."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from edfem._case.case import Case, spec_of
from edfem._formulas import units
from edfem._model.tissue.quantities import from_si
from edfem._numerics.tolerances import least_resolved
from edfem._results.levels import level_of
from edfem._results.result import Result, reader_of, stored_at_probes
from edfem._simulation.simulation import Request, Simulator
from edfem._studies.batch import Study, is_signal
from edfem._studies.parameters import Span
from edfem._studies.report import StudyTable, as_csv, headed, outline, with_figure
from edfem._studies.trials import Trials, trials_in
from edfem._support.errors import CaseError, EdfemError, RunError, brief, unknown, warn
from edfem._support.parallel import on_root, together

type When = str | Callable[[Result], object]

_TABLE = "threshold.csv"
_WIDE = 4  # ends that are further apart than this factor are divided by ratios
_TIGHTER, _TIGHTEST = 30, 1e-10  # the tolerance of the runs that check a bracket
_NARROWEST = 1e-9  # of the range, for a threshold that lies at zero


class _Condition:
    """A stored quantity passes a level at a probe, at some time from `after` on."""

    is_too_low = False  # whether the level is lost in rounding

    def __init__(
        self, case: Case, text: str, probe: str | None, after: float, simulator: Simulator
    ) -> None:
        with warnings.catch_warnings(action="ignore"):
            problem = simulator.problem(case)
        stored, system = problem.units, problem.system
        self._name, self._side, self._level = level_of(text, stored)
        probes = list(spec_of(case).probes)
        if not probes:
            raise CaseError("output.probes: the outcome is read at a probe; add one")
        if probe is None and len(probes) > 1:
            raise CaseError(f"probe: name the one at which to look, from {', '.join(probes)}")
        if probe is not None and probe not in probes:
            raise CaseError(f"probe: {unknown('probe', probe, probes)}")
        if self._name in system.columns:
            system.ranges.note(system.nodes, problem.terms.extremes())
            least = least_resolved(system)[system.columns[self._name]] * from_si(stored[self._name])
            self.is_too_low = 0 < abs(self._level) < least
        self._probe, self._after = probe or probes[0], after
        self._place = probes.index(self._probe), list(stored).index(self._name)

    def _is_met(self, extremes: dict[str, Any]) -> bool:
        extreme = np.array(extremes["max" if self._side > 0 else "min"])[self._place]
        return bool(self._side * (extreme - self._level) > 0)

    def outcome(self, case: Case, simulator: Simulator) -> bool:
        if self._after > (end := spec_of(case).time.end):
            raise CaseError(f"after: the run ends at {end:g} s; give an earlier time")
        request = Request(after=self._after, until=self._is_met, keeps_fields=False)
        result, extremes = simulator.run(case, request)
        (probe, name), is_late = self._place, reader_of(result).times >= self._after
        course = stored_at_probes(result)[name, is_late, probe]
        if np.isnan(course).any():
            raise CaseError(f"probe: {self._name} does not exist at {self._probe}; choose another")
        is_passed = (self._side * (course - self._level) > 0).any()  # between two of its steps
        return bool(is_passed) or self._is_met(extremes)


def _judged(when: Callable[[Result], object], result: Result) -> bool:
    try:
        answer = np.asarray(when(result))
    except Exception as error:
        raise CaseError(f"when: the function raised {error!r}") from error
    if answer.size != 1 or answer.dtype != bool:
        raise CaseError(f"when: the function gave {brief(answer.tolist())}; return True or False")
    return bool(answer.item())


class _Search:
    """With runs at one tolerance. None stands for the case's own."""

    def __init__(
        self, span: Span, trials: Trials, outcome: Callable[[Case], bool], tolerance: float | None
    ) -> None:
        self._span, self._trials, self._outcome = span, trials, outcome
        self._tolerance = tolerance
        self.known: dict[float, bool] = {}
        self.failed: dict[float, EdfemError] = {}

    def _try(self, values: list[float]) -> bool:
        """Returns whether any of the runs gave an outcome."""

        values = [value for value in values if value not in self.known]

        def run(setting: Any) -> np.ndarray:
            value, changes = setting if self._tolerance else (setting, {})
            return np.array(self._outcome(self._span.case(value).replace(changes)))

        changes = {"time.tolerance": self._tolerance}
        settings = [(value, changes) if self._tolerance else value for value in values]
        found = self._trials.run(settings, run, warns=True)
        for value, outcome in zip(values, found, strict=True):
            if isinstance(outcome, CaseError):
                raise CaseError(f"with {self._named(value)}: {outcome}")
            if isinstance(outcome, EdfemError):
                self.failed[value] = outcome
            else:
                self.known[value] = bool(outcome)
        return any(value in self.known for value in values)

    def _named(self, value: float) -> str:
        return f"{self._span.name} = {self._span.text(value, 6)}"

    def _changes(self) -> list[tuple[float, float]]:
        values = sorted(self.known)
        pairs = zip(values, values[1:], strict=False)
        return [(a, b) for a, b in pairs if self.known[a] != self.known[b]]

    def confirms(self, other: "_Search", low: float, high: float) -> bool:
        """Whether these runs give the other search's outcomes at the ends of its bracket."""
        self._try([low, high])
        if [*map(self.known.get, (low, high))] == [other.known[low], other.known[high]]:
            return True
        # The threshold has mostly moved but little, so these spare the next search many runs.
        self._try([max(2 * low - high, self._span.low), min(2 * high - low, self._span.high)])
        return False

    def bracket(self, accuracy: float) -> tuple[float, float]:
        span, ranks = self._span, self._trials.comm.size
        self.failed.clear()
        self._try([span.low, span.high])
        for value, error in self.failed.items():
            raise RunError(f"the run at one end, {self._named(value)}, failed: {error}")
        if not self._changes():
            word = "true" if self.known[span.low] else "false"
            raise CaseError(
                f"{span.name}: the outcome is the same at both ends: {word} at "
                f"{span.text(span.low, 6)} and at {span.text(span.high, 6)}; give another range"
            )
        shares = np.arange(1, ranks + 1) / (ranks + 1)
        while True:
            low, high = self._changes()[0]
            least = _NARROWEST * (span.high - span.low) * (low * high <= 0)
            if high - low <= max(accuracy * min(abs(low), abs(high)), least):
                break
            self._trials.remark = f"between {span.text(low, 4)} and {span.text(high, 4)}"
            # Beside a run that fails, others may still tell on which side the threshold lies.
            attempts = shares, np.array([0.11, 0.89])
            if not any(self._try(_between(low, high, own)) for own in attempts):
                value, error = self.failed.popitem()
                raise RunError(
                    f"the threshold lies {self._trials.remark}, but the runs between those fail. "
                    f"With {self._named(value)}: {error}"
                )
        for value, error in self.failed.items():
            warn(
                self._trials.comm.rank,
                f"a run failed and is left out, {self._named(value)}: {error}",
            )
        if len(self._changes()) > 1:
            warn(
                self._trials.comm.rank,
                f"{span.name}: the outcome changes more than once in the range; this is the lowest "
                "change that was seen",
            )
        return low, high


def _verified(
    search_at: Callable[[float | None], _Search], tolerance: float, accuracy: float, rank: int
) -> tuple[_Search, float, float]:
    """A bracket that more accurate runs confirm, and its search. The outcome may hang on a level
    that the case's tolerance does not resolve, and the search then goes again with a lower one."""
    search = search_at(None)
    low, high = search.bracket(accuracy)
    while (tolerance := float(f"{tolerance / _TIGHTER:.2g}")) >= _TIGHTEST:
        tighter = search_at(tolerance)
        if tighter.confirms(search, low, high):
            return search, low, high
        try:
            search, (low, high) = tighter, tighter.bracket(accuracy)
        except EdfemError as error:
            if is_signal(error):
                raise
            warn(rank, f"the bracket is in doubt. With time.tolerance = {tolerance:g}: {error}")
            return search, low, high
        if tolerance < _TIGHTER * _TIGHTEST:
            warn(
                rank,
                "the bracket is in doubt, since it still moves at the lowest time.tolerance; ask "
                "for less accuracy, or for an outcome that rounding does not decide",
            )
    return search, low, high


def _between(low: float, high: float, shares: np.ndarray) -> list[float]:
    by_ratios = low * high > 0 and not 1 / _WIDE < high / low < _WIDE
    values = low * (high / low) ** shares if by_ratios else low + (high - low) * shares
    # Round numbers read better, and differ from the exact ones by little of the bracket.
    digits = 3 + max(math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return [float(f"{value:.{digits}g}") for value in values]


def _share(accuracy: object) -> float:
    try:
        share = units.magnitude(accuracy, "")
    except ValueError:
        share = 0
    if not 1e-9 <= share < 1:
        raise CaseError(
            f"accuracy: give a share of the value, such as '1 %', not {brief(accuracy)}"
        )
    return share


def find_threshold(
    case: Case,
    key: str,
    ends: tuple[object, object],
    when: When,
    probe: str | None,
    after: float | None,
    accuracy: object,
    study: Study,
) -> xr.Dataset:
    comm, simulator, condition = study.comm, study.simulator(), None
    with together(comm):
        span, share = Span(case, key, *ends), _share(accuracy)
        if isinstance(when, str):
            condition = _Condition(case, when, probe, after or 0.0, simulator)
        if not (condition or callable(when)):
            raise CaseError("when: give a text such as 'ecs.K > 10 mM', or a function of a result")
        if not condition and (probe, after) != (None, None):
            raise CaseError("probe and after go with a text; a function chooses those itself")

    if condition and condition.is_too_low:
        warn(comm.rank, "when: the level is lost in the rounding of the initial value; raise it")

    def outcome(own: Case) -> bool:
        if condition:
            return condition.outcome(own, simulator)
        assert callable(when)
        return _judged(when, simulator.run(own, Request())[0])

    name = when if isinstance(when, str) else getattr(when, "__name__", "the function")
    question = {"key": key, "unit": span.unit, "when": name, "probe": probe, "after": after}
    with trials_in(study, _TABLE, [case], question) as trials:
        search_at, tolerance = partial(_Search, span, trials, outcome), spec_of(case).time.tolerance
        if study.spread:  # whose own error no tolerance lowers, and whose runs warn of that
            search = search_at(None)
            below, above = search.bracket(share)
        else:
            search, below, above = _verified(search_at, tolerance, share, comm.rank)
        values, unit = [*search.known, *search.failed], {"long_name": key, "units": span.unit}
        table = StudyTable(
            {
                "below": ((), below, unit),
                "above": ((), above, unit),
                "outcome": ("run", [float(search.known.get(value, np.nan)) for value in values]),
            },
            {"value": ("run", values, unit)},
            {"when": name + f" at {probe}" * bool(probe), "above_it": search.known[above]},
        )
        model = study.labelled(outline(spec_of(case)))
        if folder := trials.folder:

            def save() -> None:
                from edfem._plots.studies import draw_study, keep

                words = [str(search.known.get(value, "failed")).lower() for value in values]
                rows = sorted(zip(values, words, strict=True))
                folder.write_text(_TABLE, as_csv([(headed(key, span.unit), "outcome"), *rows]))
                keep(folder, "threshold", table, model)
                draw_study(folder.path)

            on_root(comm, save)
    return with_figure(table, "threshold", model)


def report(table: xr.Dataset) -> str:
    below, above = (
        f"{table[end].item():.10g} {table[end].units}".strip() for end in ("below", "above")
    )
    first, second = ("false", "true") if table.above_it else ("true", "false")
    return (
        f"The threshold of {table['value'].long_name} lies between {below} and {above}.\n"
        f"'{table.when}' is {first} below it and {second} above it, from {table.sizes['run']} runs."
    )
