"""Follow the probes through every step of the solver, for traces and for a sweep's extremes.

In the split method a node takes steps of its own within each common step. A probe then follows the
straight line between two common steps, plus what the nodes around it depart from their own lines.
"""

from collections import ChainMap
from typing import Any

import numpy as np

from edfem._model.tissue.quantities import from_si
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import OwnSteps
from edfem._results.traces import Rows
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.parallel import on_root

_BATCH_VALUES = 400_000  # the steps wait until they hold so many numbers
type _Departures = dict[int, tuple[np.ndarray, np.ndarray]]  # by node: shares of a step, and values


class TraceLog:
    def __init__(self, problem: DiscreteProblem, after: float | None) -> None:
        """With `after`, it keeps the extremes of all stored quantities from that time on."""
        self.names, self._after = list(dict.fromkeys(problem.spec.output.trace)), after
        self.is_needed = bool(self.names) or after is not None
        followed = self.names if after is None else list(problem.units)
        self._rows = [list(problem.units).index(name) for name in followed]
        self._factors = np.array([from_si(problem.units[name]) for name in followed])[:, None]
        self._traced = [followed.index(name) for name in self.names]
        self._waiting: list[tuple[float, np.ndarray, np.ndarray, _Departures]] = []
        self._size = self.bytes_written = 0
        self._before: tuple[float, np.ndarray] | None = None  # the last step's time and unknowns
        self._last: tuple[float, np.ndarray] | None = None  # its time, and values by probe
        self.move_to(problem)

    def move_to(self, problem: DiscreteProblem) -> None:
        """Go on with another problem, after a flush."""
        self._problem, nodes = problem, problem.space.nodes
        self._weights = problem.layout.probes.weights(nodes.global_indices) if self._rows else []
        read = {node - nodes.start for weights in self._weights for node in weights}
        self.logged = sorted(node for node in read if 0 <= node < nodes.owned)
        self._ghosted = Ghosted(nodes, len(problem.system.variables))

    def begin(self, file: Rows, kept_bytes: int, extremes: dict[str, Any]) -> None:
        """Go on from what a checkpoint knew. In a new run that is nothing."""
        self._file, self.bytes_written, self._is_resumed = file, kept_bytes, bool(kept_bytes)
        self._before = self._last = None
        shape = len(self._weights), len(self._rows)
        self._low = np.array(extremes.get("min", np.full(shape, np.inf)))
        self._high = np.array(extremes.get("max", np.full(shape, -np.inf)))
        if self.names:
            on_root(self._problem.comm, lambda: file.cut_back(kept_bytes))

    @property
    def extremes(self) -> dict[str, Any]:
        """By probe and stored quantity, as the first rank knows them."""
        found = {"after": self._after, "min": self._low.tolist(), "max": self._high.tolist()}
        return {} if self._after is None else found

    def add(self, time: float, u: np.ndarray, own_steps: dict[int, OwnSteps]) -> None:
        """Note a step, and leave the controls as they are at its end."""
        problem, departures = self._problem, {}
        if self._before and time <= self._before[0]:  # a restart, perhaps in other unknowns
            self._before = min(time, self._before[0]), u.copy()
            return
        began = problem.forcing.set_time(-np.inf)  # the first moment of the present stretch
        if self._before and self._before[0] < began < time:  # what has just been switched jumps
            self._keep(began, self._before[1], {})
        problem.forcing.set_time(time)
        for node, (shares, unknowns, controls) in own_steps.items():
            values = problem.terms.observe_node(node, unknowns, controls)[self._rows]
            line = values[:, :1] + (values[:, -1:] - values[:, :1]) * shares
            departures[problem.space.nodes.start + node] = shares, values - line
            self._size += values.size
        self._keep(time, u, departures)
        self._before = max(time, began), u.copy()

    def _keep(self, time: float, u: np.ndarray, departures: _Departures) -> None:
        problem = self._problem
        self._ghosted.set(u)
        controls = problem.system.controls.values.copy()
        self._waiting.append((time, self._ghosted.array.copy(), controls, departures))
        self._size += 100 + len(problem.units) * problem.space.nodes.local
        if problem.space.nodes.largest(self._size) > _BATCH_VALUES:
            self.flush()

    def flush(self, durable: bool = False) -> None:
        problem, rows = self._problem, np.empty((0, 2 + len(self.names)))
        if self._waiting:
            times, unknowns, controls, departures = zip(*self._waiting, strict=True)
            self._waiting, self._size = [], 0
            problem.blank_out(fields := problem.stored(np.array(unknowns), np.array(controls)))
            values = problem.comm.reduce(problem.layout.probes.sampled(fields[self._rows]))
            by_rank = problem.comm.gather(departures)
            if by_rank and values is not None:
                joined = [dict(ChainMap(*step)) for step in zip(*by_rank, strict=True)]
                rows = self._rows_of(np.array(times), values, joined)
        if self.names:
            size = on_root(problem.comm, lambda: self._file.append(rows, durable))
            self.bytes_written = size

    def _rows_of(
        self, times: np.ndarray, values: np.ndarray, departures: list[_Departures]
    ) -> np.ndarray:
        """`values` is by quantity, common step and probe."""
        known = int(self._last is not None or self._is_resumed)  # the first step is not new
        if self._last:
            times, departures = np.append(self._last[0], times), [{}, *departures]
            values = np.concatenate([self._last[1][:, None], values], axis=1)
        self._last, rows = (times[-1], values[:, -1]), []
        for probe in range(len(self._weights)):
            at, course = self._course(probe, times, values[..., probe], departures)
            course *= self._factors
            if self._after is not None:
                self._note_extremes(probe, at, course)
            table = np.vstack([at, np.full(len(at), probe), course[self._traced]])
            rows.append(table.T[known:])
        return np.concatenate(rows)

    def _course(
        self, probe: int, times: np.ndarray, values: np.ndarray, departures: list[_Departures]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times of all steps around a probe, and each quantity at those."""
        weights, all_times, courses = self._weights[probe], [times], [values]
        for step in np.flatnonzero(list(map(bool, departures))[1:]) + 1:
            near = [(w, *departures[step][n]) for n, w in weights.items() if n in departures[step]]
            shares = np.unique(np.concatenate([[], *(own[1:-1] for _, own, _ in near)]))
            course = values[:, step - 1 : step + 1] @ np.array([1 - shares, shares])
            for weight, own, departure in near:
                course += weight * np.array([np.interp(shares, own, row) for row in departure])
            all_times.append(times[step] - (times[step] - times[step - 1]) * (1 - shares))
            courses.append(course)
        order = np.argsort(at := np.concatenate(all_times), kind="stable")
        at, course = at[order], np.concatenate(courses, axis=1)[:, order]
        is_new = np.diff(at, append=np.inf) > 0  # two nodes' times may differ by less than rounding
        return at[is_new], course[:, is_new]

    def _note_extremes(self, probe: int, times: np.ndarray, course: np.ndarray) -> None:
        assert self._after is not None
        if times[-1] >= self._after:
            counted = course[:, times >= self._after]  # that time itself is among the outputs
            self._low[probe] = np.fmin(self._low[probe], counted.min(axis=1))
            self._high[probe] = np.fmax(self._high[probe], counted.max(axis=1))
