"""Note what the fields do between the outputs, at the solver's own steps.

A value is noted only where a straight line through the outputs and the earlier notes would miss
the run. So times of arrival and of return need no threshold in advance, and no dense outputs.
"""

import numpy as np

from edfem._model.tissue.quantities import from_si
from edfem._numerics.lawset import Kind
from edfem._numerics.tolerances import least_resolved
from edfem._results.crossings import ENDED
from edfem._results.traces import Rows
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.parallel import on_root

_LEAST_ROOM = 2**20  # rows of one quantity; beyond that, as much disk as its outputs take


def noted_in(problem: DiscreteProblem) -> list[str]:
    """The fields of a tissue, but for the gates, which are many."""
    return [field.name for field in problem.system.fields if field.kind is not Kind.STATE]


class ArrivalLog:
    def __init__(
        self, problem: DiscreteProblem, file: Rows, kept_bytes: int, nodes: np.ndarray, outputs: int
    ) -> None:
        """`nodes` has the numbers in the result of those that this rank saves."""
        self._comm, self._file, self._nodes = problem.comm, file, nodes
        self._names = noted_in(problem)
        self._columns = np.array([list(problem.units).index(name) for name in self._names])
        self._factors = np.array([from_si(problem.units[name]) for name in self._names])
        self._fields = [problem.system.columns[name] for name in self._names]
        self._low, self._high = np.full((2, len(self._names)), np.nan)
        room = max(_LEAST_ROOM, outputs * problem.comm.allreduce(len(nodes)) // 4)
        self._room = room - on_root(self._comm, lambda: self._kept(kept_bytes))
        self._rows: list[np.ndarray] = []
        self._last: tuple[float, np.ndarray] | None = None
        self.bytes_written = kept_bytes

    def _kept(self, size: int) -> np.ndarray:
        self._file.cut_back(size)
        counts = np.zeros(len(self._columns), int)
        for rows in self._file.parts(4):
            counts += (rows[:, 1, None] == self._columns).sum(axis=0)
        return counts

    def add(
        self, problem: DiscreteProblem, times: list[float], is_saved: np.ndarray, fields: np.ndarray
    ) -> None:
        """`fields` is by stored quantity, time and node, at both the outputs and the steps."""
        values = fields[self._columns, :, : len(self._nodes)].swapaxes(0, 1)
        errors = self._errors(problem, values)
        # An output that follows another has no step before it to be noted.
        is_idle = is_saved & np.append(False, is_saved[:-1]) & np.append(is_saved[1:], False)
        for index in np.flatnonzero(~is_idle).tolist():
            is_between = not is_saved[index] or not (index and is_saved[index - 1])
            self._pass(times[index], values[index], errors[index], is_saved[index], is_between)
        self.flush()

    def _errors(self, problem: DiscreteProblem, values: np.ndarray) -> np.ndarray:
        """By time: a share of the range that each quantity has covered by then, on all ranks."""
        own = [np.fmax.reduce(sign * values, axis=2, initial=-np.inf) for sign in (-1, 1)]
        lows, highs = problem.space.nodes.largest_of_each(np.array(own))
        lows = np.fmin(np.minimum.accumulate(-lows), self._low)
        highs = np.fmax(np.maximum.accumulate(highs), self._high)
        self._low, self._high = lows[-1], highs[-1]
        least = least_resolved(problem.system)[self._fields] * self._factors
        errors = np.maximum(problem.spec.time.tolerance * (highs - lows), least)
        return np.where(self._room > 0, errors, np.inf)[..., None]

    def _pass(
        self, time: float, values: np.ndarray, errors: np.ndarray, is_saved: bool, is_between: bool
    ) -> None:
        """From its last knot, each value has a fan of slopes that pass near all steps since."""
        if self._last and time <= self._last[0]:
            return
        if self._last and is_between:
            slopes = (values - self._knots) / (time - self._times)
            if (missed := (slopes < self._least) | (slopes > self._most)).any():
                self._note(*self._last, missed)
                self._times[missed], self._knots[missed] = self._last[0], self._last[1][missed]
                self._least[missed], self._most[missed] = -np.inf, np.inf
        elif not is_saved:  # a run that resumes has lost its fans
            self._note(time, values, ~np.isnan(values) & np.isfinite(errors))
        if is_saved or not self._last:
            self._knots: np.ndarray = values.copy()
            self._times: np.ndarray = np.full(values.shape, time)
            self._least: np.ndarray = np.full(values.shape, -np.inf)
            self._most: np.ndarray = -self._least
        else:
            rises, spans = values - self._knots, time - self._times
            np.maximum(self._least, (rises - errors) / spans, out=self._least)
            np.minimum(self._most, (rises + errors) / spans, out=self._most)
        self._last = time, values

    def _note(self, time: float, values: np.ndarray, chosen: np.ndarray) -> None:
        field, node = chosen.nonzero()
        columns = np.full(len(node), time), self._columns[field], self._nodes[node], values[chosen]
        self._rows.append(np.array(columns).T)

    def flush(self, durable: bool = False) -> None:
        own, self._rows = np.concatenate([np.empty((0, 4)), *self._rows]), []
        had_room = self._room > 0
        self._room -= self._comm.allreduce((own[:, 1, None] == self._columns).sum(axis=0))
        ends = [
            np.array([[self._last[0], column, ENDED, np.nan]])
            for column in self._columns[had_room & (self._room <= 0)]
            if self._last
        ]
        parts = self._comm.gather(own) or []
        self.bytes_written = on_root(
            self._comm, lambda: self._file.append(np.concatenate(parts + ends), durable)
        )
