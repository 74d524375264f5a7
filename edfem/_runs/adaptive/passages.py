"""Note when fields reach new heights and depths at the user's nodes, at the solver's own steps.

The first time that a field passes any threshold lies between two such notes. So arrival times need
no threshold in advance and no dense outputs, and the notes do not grow with the length of a run.
"""

from pathlib import Path

import numpy as np

from edfem._model.tissue.quantities import from_si
from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.adaptive.spaces import Picker
from edfem._results import traces
from edfem._runs.problem import Problem
from edfem._support.parallel import on_root

_NEW = 0.1  # of the range so far: a step beyond that is noted
_ROWS_AT_ONCE = 100_000


class Passages:
    def __init__(self, problem: Problem, path: Path, kept_bytes: int) -> None:
        spec, self._comm, self._path = problem.spec, problem.comm, path
        variables = problem.system.variables
        potentials = {u.name for u in variables.unknowns if u.is_global} | {POTENTIAL}
        # Gates are many, and a potential is saved against a reference that is not known here.
        self._names = [
            n for n in problem.system.columns if n.count(".") < 2 and n not in potentials
        ]
        self._columns = np.array([list(problem.units).index(name) for name in self._names])
        self._factors = np.array([from_si(problem.units[name]) for name in self._names])
        scales = [problem.system.fields[problem.system.columns[n]].scale for n in self._names]
        self._noise = spec.time.tolerance * np.array(scales)[:, None]
        self._rows: list[np.ndarray] = []
        self._last: tuple[float, np.ndarray, np.ndarray] | None = None  # and which are not noted
        self.bytes_written, self._low, self._high = kept_bytes, np.empty(0), np.empty(0)
        on_root(self._comm, lambda: traces.cut_back(path, kept_bytes))

    def add(self, problem: Problem, at_given: Picker, time: float) -> None:
        """The problem's points must be at the state of that time."""
        own = problem.model.values_of(problem.points.state, at_given.nodes)
        values = at_given.shared(np.array([own[name] for name in self._names]))
        if self._last:
            margin = _NEW * (self._high - self._low) + self._noise
            is_new = (values > self._high + margin) | (values < self._low - margin)
            self._note(*self._last[:2], is_new & self._last[2])
            np.maximum(self._high, values, out=self._high, where=is_new)
            np.minimum(self._low, values, out=self._low, where=is_new)
            self._note(time, values, is_new)
        else:
            self._low, self._high, is_new = (
                values.copy(),
                values.copy(),
                np.zeros(values.shape, bool),
            )
        self._last = time, values, ~is_new
        if sum(map(len, self._rows)) > _ROWS_AT_ONCE:
            self.flush()

    def _note(self, time: float, values: np.ndarray, chosen: np.ndarray) -> None:
        if chosen.any():
            field, node = chosen.nonzero()
            columns = np.full(len(node), time), self._columns[field], node
            self._rows.append(np.column_stack([*columns, values[chosen] * self._factors[field]]))

    def flush(self, durable: bool = False) -> None:
        rows, self._rows = np.concatenate([np.empty((0, 4)), *self._rows]), []
        self.bytes_written = on_root(self._comm, lambda: traces.append(self._path, rows, durable))
