"""The error that a step may make in each unknown, and what it means when an amount is negative."""

import numpy as np

from edfem._numerics.system.interface import Allowances, PointTerms
from edfem._numerics.system.settings import Settings
from edfem._numerics.system.system import System

_DEPTH = 1e-2  # an amount keeps its relative accuracy down to this share of its scale


def _limits(system: System, tolerance: float) -> Allowances:
    count, plain = len(system.variables), system.variables.plain
    limits = Allowances(
        *np.zeros((2, count), np.int64),
        *np.repeat([[tolerance], [1.0], [1.0], [np.inf]], count, axis=1),
    )
    for name, slot in plain.items():
        field = system.fields[system.columns[name]]
        if field.relative_up_to or field.may_grow:
            limits.columns[slot] = system.columns[name]
            # A trace's error is all relative, so it is held tighter.
            limits.per_size[slot] /= field.scale * (4 if field.is_trace else 1)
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


class Accuracy:
    def __init__(self, points: PointTerms, settings: Settings) -> None:
        self._points, self._end, system = points, settings.end, points.system
        self._nodes, self._state = system.nodes, points.state[: system.nodes.owned]
        self.allowed = system.vector()
        self.allowed.set(settings.tolerance)
        self.by_node = self.allowed.array.reshape(system.nodes.owned, len(system.variables))

        amounts = [field for field in system.fields if field.relative_up_to]
        self._amounts = np.array([system.columns[field.name] for field in amounts], int)
        self._noise = settings.tolerance * np.array([field.scale for field in amounts])
        self._least_noise = self._noise.min(initial=np.inf)
        self.has_traces = any(field.is_trace for field in amounts)

        self.limits, self._has_undershoot = _limits(system, settings.tolerance), False
        self._varying = np.flatnonzero(self.limits.low < self.limits.high)
        self._of_varying = [part[self._varying] for part in self.limits]
        self.shortage: np.ndarray | None = None  # the lack where an amount last ran out
        self.rescale()

    def rescale(self) -> None:
        """Update the allowed errors to the state, so small amounts keep their relative accuracy."""
        columns, partners, per_size, low, high, least = self._of_varying
        values = self._state[:, columns]
        if self._has_undershoot:  # below the mesh's own error, accuracy in time is wasted
            deepest = np.min(self._nodes.comm.allgather(values.min(axis=0, initial=0)), axis=0)
            low = np.where(np.isfinite(high), np.maximum(low, -deepest), low)
        high = np.minimum(high, np.maximum(abs(self._state[:, partners]), least))
        self.by_node[:, self._varying] = np.minimum(np.maximum(abs(values), low), high) * per_size

    def inspect(self) -> tuple[bool, bool]:
        """Whether all amounts are positive, and whether one has run out."""
        amounts = self._state.take(self._amounts, axis=1)
        deepest = self._nodes.largest(-amounts.min(initial=1))
        self._has_undershoot = deepest > self._least_noise
        if not self._has_undershoot:
            return deepest < 0, False
        # An amount has run out only where something drains it fast enough to explain the lack.
        lack = -amounts - self._noise
        lack[self._points.drains()[:, self._amounts] * self._end <= lack] = 0
        if has_run_out := bool(self._nodes.total(int(lack.max(initial=0) > 0))):
            self.shortage = np.zeros_like(self._state)
            self.shortage[:, self._amounts] = lack
        return False, has_run_out

    def is_drained(self, share: float, or_below: bool = False) -> bool:
        """Whether an amount under a logarithm is down to this share of its starting value.

        An amount that is further below zero is undershoot, and counts only with `or_below`.
        """
        system = self._points.system
        columns = [system.columns[name] for name in self._points.laws.under_logarithms]
        amounts = self._points.state[:, columns]
        gone = (amounts if or_below else abs(amounts)) < share * system.start[:, columns]
        return bool(self._nodes.total(int(gone.any())))
