"""Where in time a signal jumps or has a kink, and how fast it changes in between.

Both are found by halving stretches of time until bounds on the signal's steps settle the matter.
"""

from collections.abc import Mapping

import numpy as np

from edfem._formulas.formula import COMPARISONS
from edfem._formulas.intervals import Bounds, Values, bounds, branch, size
from edfem._formulas.signal import STATE, TIME, Signal, Step
from edfem._support import limits

_INSTANT = 1e-20  # s
_CHANGE = 0.4  # the share of its size by which a curved term may change within one step


class Unresolved(Exception):
    """The signal has more edges or wiggles than can be followed."""


class _Survey:
    """Bounds on a signal's steps over many stretches of time at once.

    `places` gives the values of some inputs that vary in space. `sides` has a row for each edge (a
    jump or kink) that depends on time alone: a number for the side of the edge on which a stretch
    lies, or NaN if the stretch may hold the edge. `curves` has the bounds of each curved step that
    depends on time alone.
    """

    def __init__(self, signal: Signal, time: Bounds, places: Mapping[Step, Values] = {}) -> None:
        self.sides: list[Values] = []
        self.curves: list[Bounds] = []
        found: dict[Step, Bounds] = {}
        self.found = found
        uses: dict[Step, int] = {}
        for step in signal.steps:
            if step in places:
                found[step], uses[step] = Bounds(places[step], places[step]), 0
            elif step.operands:
                given, used = [found[s] for s in step.operands], [uses[s] for s in step.operands]
                found[step] = bounds(step.operation, given)
                uses[step] = int(np.bitwise_or.reduce(used))
                with np.errstate(all="ignore"):
                    edges = _edges(step.operation, given, used, found[step])
                self.sides += [side for side, depends_on in edges if depends_on == TIME]
                if step.is_curved and uses[step] == TIME:
                    self.curves.append(found[step])
            else:
                own = time if step.depends_on == TIME else step.bounds
                found[step] = Bounds(*step.course.extremes(*time)) if step.course else own
                uses[step] = step.depends_on
        whole = found[signal.steps[-1]]
        self.level = np.where(whole.low == whole.high, whole.low, np.nan) + 0 * time.low


def _edges(
    operation: str, given: list[Bounds], uses: list[int], result: Bounds
) -> list[tuple[Values, int]]:
    """For each edge that an operation can have: each stretch's side of it, and what moves it."""

    def sign(a: Bounds) -> Values:
        return np.where(np.sign(a.low) == np.sign(a.high), np.sign(a.low), np.nan)

    def above_zero(a: Bounds) -> Values:
        return np.where(a.low > 0, 1, np.where(a.high <= 0, 0, np.nan))

    first, by_any = given[0], int(np.bitwise_or.reduce(uses))
    match operation:
        case _ if operation in COMPARISONS:
            return [(sign(result), by_any)]
        case "min" | "max":
            return [(sign(bounds("-", given)), by_any)]
        case "abs" | "where":
            return [(sign(first), uses[0])]
        case "and" | "or":
            return [(sign(a), use) for a, use in zip(given, uses, strict=True)]
        case "/":
            return [(sign(given[1]), uses[1])]
        case "sqrt" | "**" if operation == "sqrt" or np.any(given[1].low % 1):
            return [(above_zero(first), uses[0])]
        case "asin" | "acos":
            return [(above_zero(bounds("-", [Bounds(1, 1), size(first)])), uses[0])]
        case "tan":
            low, high = map(branch, first)
            return [(np.where(low == high, low, np.nan), uses[0])]
    return []


def _cut(time: Bounds, chosen: np.ndarray, pieces: int) -> Bounds:
    if chosen.sum() * pieces > 4 * limits.SWITCHES:
        raise Unresolved
    ends = np.linspace(np.compress(chosen, time.low), np.compress(chosen, time.high), pieces + 1)
    return Bounds(ends[:-1].T.ravel(), ends[1:].T.ravel())


def is_zero(signal: Signal, within: Bounds) -> bool:
    """Whether the signal is certain to be zero throughout the given stretches of time."""
    return bool(np.all(_Survey(signal, within).level == 0))


def imposed(signal: Signal, times: np.ndarray) -> np.ndarray:
    """The largest parts of a signal that follow time but not the state, as (row, time).

    Each part has two rows: its least and its greatest value in the tissue.
    """
    users = [step for step in signal.steps if step.depends_on & STATE]
    parts = {signal.steps[-1], *(operand for step in users for operand in step.operands)}
    found = _Survey(signal, Bounds(times, times)).found
    timed = (step for step in parts if step.depends_on & (TIME | STATE) == TIME)
    return np.reshape([end + 0 * times for step in timed for end in found[step]], (-1, len(times)))


def switches(signal: Signal, within: Bounds, row: np.ndarray | None) -> np.ndarray:
    """The times within some stretches at which the signal jumps or has a kink.

    `row` is one row of `signal.of_edges`. With None, only times that all places share are found.
    """
    time, settled, gaps = within, [], []
    places = {} if row is None else dict(zip(signal.of_edges.inputs, row, strict=True))
    while len(start := np.atleast_1d(time.low)):
        survey = _Survey(signal, time, places)
        # Stretches with no edge between them get the same mark.
        mark = sum((side * np.sqrt(i + 2.5) for i, side in enumerate(survey.sides)), 0 * start)
        mark = np.where(np.isnan(survey.level), mark + np.pi, survey.level)
        unsettled = np.isnan(mark)
        instant = unsettled & (time.high - start <= 4 * np.spacing(time.high) + _INSTANT)
        settled.append(np.array([start, time.high, mark])[:, ~unsettled])
        gaps.append(np.add(*time)[instant] / 2)
        time = _cut(time, unsettled & ~instant, 16 if len(start) < 1000 else 2)
    known = np.hstack([np.empty((3, 0)), *settled])
    starts, ends, marks = known[:, known[0].argsort()]
    meet = (marks[1:] != marks[:-1]) & (starts[1:] == ends[:-1])
    found = np.unique(np.concatenate([starts[1:][meet], *gaps]))
    found = found[(np.diff(found, prepend=-np.inf) > 8 * np.spacing(found)) & (found > _INSTANT)]
    # Round, so that an edge meant to fall on an output time, such as 503.3 s, does so exactly.
    rounded = np.array([float(f"{edge:.14g}") for edge in found])
    return np.where(abs(rounded - found) <= 6 * np.spacing(found), rounded, found)


def smooth_pieces(signal: Signal, between: Bounds, rows: np.ndarray) -> Bounds:
    """Cut the stretches between switches until no curved term changes much within a piece.

    This is done for each of `rows`, which come from `signal.of_curves`. Stretches that need no
    cutting are left out.
    """
    columns = rows.repeat(np.size(between.low), axis=0).T
    between = Bounds(*(np.tile(ends, len(rows)) for ends in between))
    margin = 32 * np.spacing(between.high)
    lengths = np.subtract(between.high, between.low)
    time, stretch = Bounds(between.low + margin, between.high - margin), np.arange(len(lengths))
    pieces, largest = [np.empty((2, 0))], None
    while len(stretch):
        places = dict(zip(signal.of_curves.inputs, columns[:, stretch], strict=True))
        survey = _Survey(signal, time, places)
        if not survey.curves:
            break
        low, high = np.clip(np.array(survey.curves), -1e30, 1e30).transpose(1, 0, 2)
        first, varies = largest is None, np.isnan(survey.level)
        largest = np.zeros((len(lengths), len(low))) if largest is None else largest
        np.maximum.at(largest, stretch, (size(Bounds(low, high)).low * varies).T)
        rough = varies & (high - low > _CHANGE * largest[stretch].T).any(axis=0)
        rough &= time.high - time.low > np.maximum(1e-12 * lengths, 1e3 * margin)[stretch]
        pieces.append(np.array(time)[:, varies & ~rough & (not first)])
        time, stretch = _cut(time, rough, 2), stretch[rough].repeat(2)
    return Bounds(*np.hstack(pieces))
