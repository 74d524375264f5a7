"""Note what the fields do between the outputs, at the solver's own steps.

A value is noted only where a straight line through the outputs and the earlier notes would miss
the run. So times of arrival and of return need no threshold in advance, and no dense outputs.
"""

import numpy as np

from edfem._model.tissue.quantities import from_si
from edfem._numerics.kernels.library import structure
from edfem._numerics.lawset import Kind
from edfem._numerics.tolerances import least_resolved
from edfem._results.crossings import ENDED, LOWEST, OF_ITS_VALUE
from edfem._results.traces import Rows
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.parallel import on_root

_LEAST_ROOM = 2**20  # rows of one quantity; beyond that, as much disk as its outputs take
_IN_A_FAN = 5  # numbers; see passages.c


def noted_in(problem: DiscreteProblem) -> list[str]:
    """The fields of a tissue, but for the gates, which are many."""
    return [field.name for field in problem.system.fields if field.kind is not Kind.STATE]


class ArrivalLog:
    def __init__(
        self, problem: DiscreteProblem, file: Rows, kept_bytes: int, nodes: np.ndarray, outputs: int
    ) -> None:
        """`nodes` has the numbers in the result of those that this rank saves."""
        self._comm, self._file, self._nodes = problem.comm, file, nodes.astype(np.int64)
        self._names = noted_in(problem)
        self._columns = np.array([list(problem.units).index(name) for name in self._names])
        self._factors = np.array([from_si(problem.units[name]) for name in self._names])
        self._fields = [problem.system.columns[name] for name in self._names]
        self._ends = np.full((2, len(self._names), 1), np.nan)  # minus the lowest, and the highest
        room = max(_LEAST_ROOM, outputs * problem.comm.allreduce(len(nodes)) // 4)
        self._room = room - on_root(self._comm, lambda: self._kept(kept_bytes))
        self._fans = np.zeros((len(self._names), len(nodes), _IN_A_FAN))
        self._time = np.nan  # of the last moment that was passed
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
        # An output that follows another has no step before it to be noted.
        is_idle = is_saved & np.append(False, is_saved[:-1]) & np.append(is_saved[1:], False)
        is_passed, befores = ~is_idle, np.empty(len(times))
        for index in np.flatnonzero(is_passed).tolist():
            is_passed[index], befores[index] = not times[index] <= self._time, self._time
            self._time = times[index] if is_passed[index] else self._time
        moments = structure(
            "Passages",
            quantities=len(self._columns),
            moments=len(times),
            nodes=len(self._nodes),
            stride=fields.shape[2],
            columns=self._columns,
            numbers=self._nodes,
            times=np.array(times, float),
            befores=befores,
            is_passed=is_passed,
            is_saved=is_saved,
            errors=self._errors(problem, fields[..., : len(self._nodes)]),
            values=np.ascontiguousarray(fields),
            fans=self._fans,
        )
        notes, counts = np.empty((len(times), *self._fans.shape[:2], 4)), 0 * self._columns
        problem.terms.library.bind("pass_moments", moments, notes, counts)()
        self._write(notes.reshape(-1, 4)[: counts.sum()], self._comm.allreduce(counts))

    def _errors(self, problem: DiscreteProblem, fields: np.ndarray) -> np.ndarray:
        """As passages.c takes them, from the range that each quantity has covered on all ranks."""
        own = [
            [-np.fmin.reduce(fields[column], 1, initial=np.inf) for column in self._columns],
            [np.fmax.reduce(fields[column], 1, initial=-np.inf) for column in self._columns],
        ]
        ends = np.maximum.accumulate(problem.space.nodes.largest_of_each(np.array(own)), axis=2)
        ends = np.fmax(ends, self._ends)
        self._ends = ends[..., -1:]
        least = least_resolved(problem.system)[self._fields] * self._factors
        tolerance = problem.spec.time.tolerance
        most = np.where(self._room[:, None] > 0, tolerance * ends.sum(axis=0), np.inf)
        # An amount is solved to a share of its own value, and a level may be far below its range.
        is_amount = [[bool(problem.system.fields[k].relative_up_to)] for k in self._fields]
        lowest = np.maximum(most * np.where(is_amount, LOWEST, 1), least[:, None])
        return np.stack([lowest, np.full(most.shape, OF_ITS_VALUE * tolerance), most], axis=2)

    def _write(self, rows: np.ndarray, counts: np.ndarray) -> None:
        has_ended = (self._room > 0) & (self._room <= counts)
        self._room -= counts
        if counts.any():
            parts = (self._comm.gather(rows) or []) if self._comm.size > 1 else [rows]
            parts += [np.array([[self._time, k, ENDED, np.nan]]) for k in self._columns[has_ended]]
            self.bytes_written = on_root(self._comm, lambda: self._file.append(np.vstack(parts)))

    def make_durable(self) -> None:
        on_root(self._comm, lambda: self._file.append(np.empty((0, 4)), durable=True))
