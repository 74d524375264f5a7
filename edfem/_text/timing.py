"""Where in time a formula jumps or has a kink, and how fast it changes in between.

Both are found by halving stretches of time until bounds on the formula's terms settle the matter.
"""

import ast
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edfem._text import limits
from edfem._text.formula import COMPARISONS, INITIAL, Formula
from edfem._text.intervals import Bounds, Values, bounds, branch, size

_TIME, _PLACE, _STATE = 1, 2, 4  # what a term depends on
_INSTANT = 1e-20  # s
_CHANGE = 0.4  # of its size: what a curved term may change by within one step
_LOGICAL = ("and", "or", "where")  # their edges are those of their comparisons
_CURVED = (
    *("exp", "log", "ln", "log10", "sqrt", "exprel", "**"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)


class Unresolved(Exception):
    """The formula has more edges or wiggles than can be followed."""


class _Term(NamedTuple):
    bounds: Bounds
    depends_on: int = 0


class _Survey:
    """A formula's terms over many stretches of time at once.

    `sides` has a row for each term in t that can have an edge: a number for the side of the edge
    on which a stretch lies, or NaN if it may hold the edge. `curves` has each curved term in t.
    """

    def __init__(self, formula: Formula, fixed: Mapping[str, float | None], time: Bounds) -> None:
        self.sides: list[Values] = []
        self.curves: list[Bounds] = []
        self.edge_moves = False

        def leaf(name: str) -> _Term:
            if name == "t":
                return _Term(time, _TIME)
            bare = name.removeprefix(INITIAL)
            if (value := 0.0 if bare == "t" else fixed.get(bare)) is not None:
                return _Term(Bounds(value, value))
            in_space = bare in fixed or bare != name
            return _Term(Bounds(-np.inf, np.inf), _PLACE if in_space else _STATE)

        with np.errstate(all="ignore"):
            whole = _as_term(formula.evaluate(leaf, self._apply)).bounds
        self.level = np.where(whole.low == whole.high, whole.low, np.nan) + 0 * time.low

    def _apply(self, operation: str, operands: list[_Term | float], node: ast.AST) -> _Term:
        terms = list(map(_as_term, operands))
        given, uses = [term.bounds for term in terms], [term.depends_on for term in terms]
        result = _Term(bounds(operation, given), int(np.bitwise_or.reduce(uses)))
        for side, depends_on in _edges(operation, given, uses, result):
            if depends_on == _TIME:
                self.sides.append(side)
            elif depends_on == _TIME | _PLACE and operation not in (*_CURVED, "/", *_LOGICAL):
                self.edge_moves = True
        bent = {"*": all(uses), "/": bool(uses[-1])}.get(operation, operation in _CURVED)
        if bent and result.depends_on == _TIME:
            self.curves.append(result.bounds)
        return result


def _as_term(value: _Term | float) -> _Term:
    return value if isinstance(value, _Term) else _Term(Bounds(value, value))


def _edges(
    operation: str, given: list[Bounds], uses: list[int], result: _Term
) -> list[tuple[Values, int]]:
    """For each edge that an operation can have: the side that we are on, and what moves it."""

    def sign(a: Bounds) -> Values:
        return np.where(np.sign(a.low) == np.sign(a.high), np.sign(a.low), np.nan)

    def above_zero(a: Bounds) -> Values:
        return np.where(a.low > 0, 1, np.where(a.high <= 0, 0, np.nan))

    first = given[0]
    match operation:
        case _ if operation in COMPARISONS:
            return [(sign(result.bounds), result.depends_on)]
        case "min" | "max":
            return [(sign(bounds("-", given)), result.depends_on)]
        case "abs" | "sign" | "where":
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


def edge_moves(formula: Formula, fixed: Mapping[str, float | None]) -> bool:
    """Whether the time of an edge differs from place to place.

    `fixed` has the names that do not change in time: their values, or None if they vary in space.
    """
    return _Survey(formula, fixed, Bounds(np.zeros(1), np.ones(1))).edge_moves


def is_zero(formula: Formula, fixed: Mapping[str, float | None], within: Bounds) -> bool:
    """Whether the formula is certain to vanish throughout some stretches."""
    return bool(np.all(_Survey(formula, fixed, within).level == 0))


def switches(formula: Formula, fixed: Mapping[str, float | None], within: Bounds) -> np.ndarray:
    """The times within some stretches at which the formula jumps or has a kink."""
    time, settled, gaps = within, [], []
    while len(start := np.atleast_1d(time.low)):
        survey = _Survey(formula, fixed, time)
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
    # An edge that is meant to fall on an output time, such as 503.3 s, then does.
    rounded = np.array([float(f"{edge:.14g}") for edge in found])
    return np.where(abs(rounded - found) <= 6 * np.spacing(found), rounded, found)


def smooth_pieces(formula: Formula, fixed: Mapping[str, float | None], between: Bounds) -> Bounds:
    """Cut the stretches between switches until no curved term changes much within a piece.

    Stretches that need no cutting are left out.
    """
    margin = 32 * np.spacing(between.high)
    lengths = np.subtract(between.high, between.low)
    time, stretch = Bounds(between.low + margin, between.high - margin), np.arange(len(lengths))
    pieces, largest = [np.empty((2, 0))], None
    while len(stretch):
        survey = _Survey(formula, fixed, time)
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
