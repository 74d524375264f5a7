"""The allowed error, for every method and for the mesh, and what a negative amount means.

A field's scale is only a guess from its start. So the allowed error also follows the ranges that
the run has covered: it shrinks with an amount that is small or has fallen, and with a weak change.
"""

import math
from typing import NamedTuple

import numpy as np

from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import Allowances, NodalTerms, Settings
from edfem._numerics.system.system import System

_DEPTH = 1e-2  # an amount keeps its relative accuracy down to this share of its peak
_WEAK = 4.0  # the allowed error is at most this times the tolerance, of a field's largest change
# What rounding leaves of a field, as a share of the most that it has been: in its value, and in its
# change, which long steps add up.
_ROUNDING, _STILL = 1e-12, 1e-9
_NOTHING = 1e-11  # of a field's scale. For a solute that starts at zero, one molecule in a mm^3


def _limits(system: System, tolerance: float) -> Allowances:
    """As the fields' scales alone would have them."""
    count, plain = len(system.variables), system.variables.plain
    limits = Allowances(
        *np.zeros((2, count), np.int64),
        *np.repeat([[tolerance], [1.0], [1.0], [np.inf]], count, axis=1),
    )
    for slot, (name, scale, *_) in enumerate(system.variables.unknowns):
        limits.columns[slot] = system.columns.get(name, 0)
        limits.per_size[slot] /= scale
        limits.low[slot] = limits.high[slot] = scale
    for name, slot in plain.items():
        field = system.field(name)
        if field.relative_up_to or field.may_grow:
            if field.is_trace:  # its error is all relative, so it is held tighter
                limits.per_size[slot] /= 4
            limits.low[slot] = field.scale * (1 if field.may_grow else _DEPTH)
            limits.high[slot] = field.relative_up_to or np.inf
    # An amount with no unknown of its own inherits the errors of those that move it.
    for column, slot, *_ in system.variables.expansion:
        field = system.fields[column]
        if (
            field.relative_up_to
            and field.name not in plain
            and limits.low[slot] < limits.high[slot]
        ):
            limits.partners[slot], limits.least[slot] = column, _DEPTH * field.scale
    return limits


def least_resolved(system: System) -> np.ndarray:
    """For each field, the least value that rounding leaves known to about 1 %."""
    empty = _NOTHING * _DEPTH / _ROUNDING * system.scales
    return 100 * _ROUNDING * np.maximum(system.ranges.highest, empty)


def absolute_errors(system: System, tolerance: float) -> np.ndarray:
    """For each field, the error that its scale allows."""
    return tolerance * system.scales


def negligible(system: System, tolerance: float) -> np.ndarray:
    """For each field, the value that cannot be told from zero, by what the run has shown of it."""
    highest = system.ranges.highest
    # One that is empty so far may be about to fill, by an amount that is not known yet.
    shares = np.where(highest > _NOTHING * system.scales, highest / system.scales, 1)
    return absolute_errors(system, tolerance) * np.minimum(shares, 1)


class _Sizes(NamedTuple):
    """Of an unknown's field, before a run has shown any."""

    column: int
    low: float
    high: float
    is_amount: bool
    empty: float  # it has no value that could fall, until it has been above this
    still: float  # and has not moved until it has changed by more than this


def _sizes(system: System, limits: Allowances, slot: int, follows: bool) -> _Sizes:
    column, low, high = (own[slot].item() for own in (limits.columns, limits.low, limits.high))
    field, is_amount = system.fields[column], low < high < math.inf
    empty = still = math.inf
    if field.name == system.variables.names[slot]:
        empty = _NOTHING * field.scale if is_amount or field.may_vanish else empty
        still = still if follows else (_NOTHING if low < high else _STILL) * field.scale
    return _Sizes(column, low, high, is_amount, empty, still)


class Accuracy:
    def __init__(self, terms: NodalTerms, settings: Settings) -> None:
        self._terms, self._settings, system = terms, settings, terms.system
        self._nodes, self._state = system.nodes, terms.state[: system.nodes.owned]
        self._ranges, self._has_undershoot = system.ranges, False
        self.allowed = system.vector()
        self.by_node = self.allowed.array.reshape(system.nodes.owned, len(system.variables))
        amounts = [field for field in system.fields if field.relative_up_to]
        self._amounts = np.array([system.columns[field.name] for field in amounts], int)
        self.shortage: np.ndarray | None = None  # the lack where an amount last ran out

        self.limits = _limits(system, settings.tolerance)
        # What stores nothing follows the others, and where it should be zero it is all noise.
        follows = system.nodes.total(system.variables.algebraic.sum(axis=0)) > 0
        self._unknowns = [_sizes(system, self.limits, *pair) for pair in enumerate(follows)]
        self._has_moved = [False] * len(follows)
        self._partners = [
            (slot, int(self.limits.partners[slot]), least)
            for slot, least in enumerate(self.limits.least.tolist())
            if least < math.inf
        ]
        self._fill = terms.allowed_errors(self.limits, self.by_node)
        self._fill()

    def rescale(self, by_change: bool = True) -> bool:
        """Fit the allowed errors to the nodal state, and to the ranges that the run has covered.

        Returns whether this step was judged too leniently, since a field has just begun to move,
        or has fallen far.
        """
        ranges, tolerance, limits = self._ranges, self._settings.tolerance, self.limits
        ranges.note(self._nodes, self._terms.extremes())
        # There are few unknowns, so plain numbers are several times as fast as arrays.
        (peaks, belows, _), (highests, depths, changes) = ranges.now.tolist(), ranges.most.tolist()
        is_new, lows, highs = False, limits.low.tolist(), []
        for slot, (column, low, high, is_amount, empty, still) in enumerate(self._unknowns):
            highest = highests[column]
            # A field that changes sign passes through zero, and does not vanish.
            if highest > empty and (is_amount or depths[column] <= tolerance * highest):
                fallen = max(peaks[column], empty) * (_DEPTH if is_amount else 1.0)
                low = min(low, max(fallen, _ROUNDING / tolerance * highest))
            if is_amount:  # one that has risen far above its scale leaves rounding at every node
                low = max(low, math.ulp(highest) / tolerance)
            if is_amount and self._has_undershoot:  # below the mesh's error, accuracy is wasted
                low = max(low, belows[column])
            is_new |= low < _DEPTH * lows[slot]
            if by_change:
                still = max(_STILL * highest, still)
                if has_moved := changes[column] > still:
                    high = min(high, max(_WEAK * changes[column], still / tolerance))
                    is_new |= not self._has_moved[slot]
                self._has_moved[slot] = has_moved
            lows[slot] = min(low, high)
            highs.append(high)
        limits.low[:], limits.high[:] = lows, highs
        for slot, column, least in self._partners:
            fallen = max(_DEPTH * peaks[column], _ROUNDING / tolerance * highests[column])
            limits.least[slot] = min(least, fallen or least)
        self._fill()
        return is_new

    def use_scales(self) -> None:
        """Allow the errors that the fields' scales do, until the next `rescale`."""
        for slot, own in enumerate(self._unknowns):
            self.limits.low[slot], self.limits.high[slot] = own.low, own.high
        self._fill()

    def of_fields(self, spans: np.ndarray) -> np.ndarray:
        """What the steps may leave in each field, as (local node, field). No mesh can mend that.

        `spans` has each field's range over the tissue. An unknown that has not moved, or that only
        follows the others, errs no more than the largest range or change of any field allows.
        """
        system, tolerance = self._terms.system, self._settings.tolerance
        extent = (np.maximum(spans, self._ranges.most[2]) / system.scales).max()
        allowed = Ghosted(system.nodes, len(system.variables))
        found = np.tile(least_resolved(system), (system.nodes.local, 1))
        allowed.set(np.minimum(self.allowed.array_r, max(_WEAK * tolerance * extent, _STILL)))
        for column, slot, value, factor in system.variables.expansion:
            weights = abs(value * system.variables.factors[:, factor]) if factor else abs(value)
            found[:, column] += weights * allowed.array[:, slot]
        return found

    def inspect(self) -> tuple[bool, bool]:
        """Whether all amounts are positive, and whether one has run out."""
        amounts = self._state.take(self._amounts, axis=1)
        deepest = self._nodes.largest(-np.minimum.reduce(amounts, None, initial=1))
        if deepest <= 0:
            self._has_undershoot = False
            return deepest < 0, False
        lack = -amounts - negligible(self._terms.system, self._settings.tolerance)[self._amounts]
        self._has_undershoot = self._nodes.largest(lack.max(initial=0)) > 0
        if not self._has_undershoot:
            return False, False
        # An amount has run out only where something drains it fast enough to explain the lack.
        lack[self._terms.drains()[:, self._amounts] * self._settings.end <= lack] = 0
        if has_run_out := bool(self._nodes.total(int(lack.max(initial=0) > 0))):
            self.shortage = np.zeros_like(self._state)
            self.shortage[:, self._amounts] = lack
        return False, has_run_out

    def is_drained(self, share: float, or_below: bool = False) -> bool:
        """Whether an amount under a logarithm is down to this share of its starting value.

        An amount that is further below zero is undershoot, and counts only with `or_below`.
        """
        system = self._terms.system
        columns = [system.columns[name] for name in self._terms.laws.under_logarithms]
        amounts = self._terms.state[:, columns]
        gone = (amounts if or_below else abs(amounts)) < share * system.start[:, columns]
        return bool(self._nodes.total(int(gone.any())))
