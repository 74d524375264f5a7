"""The error that a step may make in each unknown, and what it means when an amount is negative.

A field's scale is only a guess from its start. So the allowed error also follows the ranges that
the run has covered: it shrinks with an amount that is small or has fallen, and with a weak change.
"""

import numpy as np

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
    return 100 * np.maximum(_ROUNDING * system.ranges.highest, _NOTHING * _DEPTH * system.scales)


class Accuracy:
    def __init__(self, terms: NodalTerms, settings: Settings) -> None:
        self._terms, self._settings, system = terms, settings, terms.system
        self._nodes, self._state = system.nodes, terms.state[: system.nodes.owned]
        self._ranges, self._has_undershoot = system.ranges, False
        self.allowed = system.vector()
        self.by_node = self.allowed.array.reshape(system.nodes.owned, len(system.variables))
        amounts = [field for field in system.fields if field.relative_up_to]
        self._amounts = np.array([system.columns[field.name] for field in amounts], int)
        self._amount_scales = np.array([field.scale for field in amounts])
        self.shortage: np.ndarray | None = None  # the lack where an amount last ran out

        self.limits = _limits(system, settings.tolerance)
        self._low, self._high = self.limits.low.copy(), self.limits.high.copy()
        fields = [system.fields[column] for column in self.limits.columns]
        is_field = np.array([name in system.columns for name in system.variables.names], bool)
        scales, is_relative = np.array([field.scale for field in fields]), self._low < self._high
        self._is_amount = is_relative & np.isfinite(self._high)
        may_fall = self._is_amount | np.array([field.may_vanish for field in fields], bool)
        self._depths = np.where(self._is_amount, _DEPTH, 1.0)
        self._empty = np.where(is_field & may_fall, _NOTHING * scales, np.inf)
        # What stores nothing follows the others, and where it should be zero it is all noise.
        stores = is_field & (system.nodes.total(system.variables.algebraic.sum(axis=0)) == 0)
        self._still = np.where(stores, np.where(is_relative, _NOTHING, _STILL) * scales, np.inf)
        self._has_moved = np.zeros(len(fields), bool)
        self._fill = terms.allowed_errors(self.limits, self.by_node)
        self._fill()

    def rescale(self, by_change: bool = True) -> bool:
        """Fit the allowed errors to the nodal state, and to the ranges that the run has covered.

        Returns whether this step was judged too leniently, since a field has just begun to move,
        or has fallen far.
        """
        ranges, tolerance, limits = self._ranges, self._settings.tolerance, self.limits
        ranges.note(self._nodes, self._terms.extremes())
        highest, depth = ranges.highest[limits.columns], ranges.depth[limits.columns]
        low = self._depths * np.maximum(ranges.peak[limits.columns], self._empty)
        np.maximum(low, _ROUNDING / tolerance * highest, out=low)
        # A field that changes sign passes through zero, and does not vanish.
        low[(highest <= self._empty) | ((depth > tolerance * highest) & ~self._is_amount)] = np.inf
        np.minimum(low, self._low, out=low)
        if self._has_undershoot:  # below the mesh's own error, accuracy in time is wasted
            below = self._nodes.largest_of_each(self._terms.extremes()[1])[limits.columns]
            np.maximum(low, below, out=low, where=self._is_amount)

        limits.high[:], is_new = self._high, bool((low < _DEPTH * limits.low).any())
        if by_change:
            change, still = ranges.change[limits.columns], np.maximum(_STILL * highest, self._still)
            has_moved = change > still
            most = np.maximum(_WEAK * change, still / tolerance)
            np.minimum(limits.high, most, out=limits.high, where=has_moved)
            is_new |= bool((has_moved > self._has_moved).any())
            self._has_moved = has_moved
        np.minimum(low, limits.high, out=limits.low)
        self._fill()
        return is_new

    def use_scales(self) -> None:
        """Allow the errors that the fields' scales do, until the next `rescale`."""
        self.limits.low[:], self.limits.high[:] = self._low, self._high
        self._fill()

    def inspect(self) -> tuple[bool, bool]:
        """Whether all amounts are positive, and whether one has run out."""
        amounts = self._state.take(self._amounts, axis=1)
        deepest = self._nodes.largest(-amounts.min(initial=1))
        if deepest <= 0:
            self._has_undershoot = False
            return deepest < 0, False
        highest, scales = self._ranges.highest[self._amounts], self._amount_scales
        # One that is empty so far may be about to fill, by an amount that is not known yet.
        sizes = np.where(highest > _NOTHING * scales, np.minimum(highest, scales), scales)
        lack = -amounts - self._settings.tolerance * sizes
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
