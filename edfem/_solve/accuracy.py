"""The error that a step may make in each unknown, and what it means when an amount is negative."""

import numpy as np

from edfem._solve.settings import Settings
from edfem._system.interface import Points


class Accuracy:
    def __init__(self, points: Points, settings: Settings) -> None:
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

        solved = [field for field in amounts if field.name in system.variables.plain]
        self._slots = np.array([system.variables.plain[field.name] for field in solved], int)
        self._columns = np.array([system.columns[field.name] for field in solved], int)
        self._floor = np.array([1e-2 * field.scale for field in solved])
        self._ceiling = np.array([field.relative_up_to for field in solved])
        # A trace's error is all relative, so it is held tighter.
        self._per_scale = settings.tolerance / np.array(
            [field.scale * (4 if field.is_trace else 1) for field in solved]
        )
        growing = [field for field in system.fields if field.may_grow]
        self._growing = [
            (system.variables.plain[f.name], system.columns[f.name], f.scale) for f in growing
        ]
        self._tolerance, self._has_undershoot = settings.tolerance, False
        self.shortage: np.ndarray | None = None  # of the last solve that an amount ran out in
        self.rescale()

    def rescale(self) -> None:
        """Small amounts keep their relative accuracy, wherever they have got to."""
        amounts, floor = self._state[:, self._columns], self._floor
        if self._has_undershoot:  # below the mesh's own error, accuracy in time is wasted
            deepest = self._nodes.comm.allgather(amounts.min(axis=0, initial=0))
            floor = np.maximum(floor, -np.min(deepest, axis=0))
        sizes = np.minimum(np.maximum(amounts, floor), self._ceiling)
        self.by_node[:, self._slots] = sizes * self._per_scale
        for slot, column, scale in self._growing:
            self.by_node[:, slot] = self._tolerance * np.maximum(
                abs(self._state[:, column]) / scale, 1
            )

    def inspect(self) -> tuple[bool, bool]:
        """Whether all amounts are positive, and whether one has run out."""
        amounts = self._state.take(self._amounts, axis=1)
        deepest = self._nodes.largest(-amounts.min(initial=1))
        self._has_undershoot = deepest > self._least_noise
        if not self._has_undershoot:
            return deepest < 0, False
        # It has run out only where something takes it, and fast enough to explain the lack.
        lack = -amounts - self._noise
        lack[self._points.drains()[:, self._amounts] * self._end <= lack] = 0
        if has_run_out := bool(self._nodes.total(int(lack.max(initial=0) > 0))):
            self.shortage = np.zeros_like(self._state)
            self.shortage[:, self._amounts] = lack
        return False, has_run_out

    def is_drained(self, share: float) -> bool:
        """Whether an amount under a logarithm is down to this share of its starting value."""
        system = self._points.system
        columns = [system.columns[name] for name in self._points.vital]
        gone = abs(self._points.state[:, columns]) < share * system.start[:, columns]
        return bool(self._nodes.total(int(gone.any())))
