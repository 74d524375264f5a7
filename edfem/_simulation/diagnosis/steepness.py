"""Whether the mesh resolves the fronts that travel through it.

A front takes neighbouring nodes through the same change at the same pace, one after the other.
Plain diffusion does not, since its pace falls with distance. If the front has the shape of
tanh(2 x / w), the two ends of an edge of length h differ at most by tanh(h / w) of the change. In
the bistable equation and in spreading depression, the speed is about 2 % low at h / w = 0.2.
"""

import numpy as np

from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import warn

_COARSE, _FINE = 0.23, 0.14  # h / w: where it warns, and what it advises
_EDGES = 0, 250, 2000, 2000  # on each rank, by dimension. A front that crosses three is seen
_BATCH = 100_000  # values, which stay in the cache
_ALIKE = 0.75  # the least ratio of the two ends' changes, and of their paces
_ACROSS = 0.85  # a quantile of the edges, since only some of them point the front's way


class Steepness:
    def __init__(self, problem: DiscreteProblem) -> None:
        system, self._space, self._terms = problem.system, problem.space, problem.terms
        self._fields = problem.spreading_fields
        ends = system.graph.ends[(system.graph.weights > 0).any(axis=1)]
        self._ends = ends[
            np.random.default_rng(0).permutation(len(ends))[: _EDGES[self._space.cell_dimension]]
        ]
        columns = np.array([system.columns[field.name] for field in self._fields], int)
        self._places = self._ends.T[:, None] * len(system.fields) + columns[:, None]
        self._first = system.start.take(self._places)  # (end, field, edge)
        steps = _BATCH // max(self._places.size, _BATCH // 64) + 4
        self._values, self._times = np.empty((steps, *self._places.shape)), list[float]()
        self._change, self._pace = np.zeros((2, *self._places.shape))
        self._gap, self._when = np.zeros((2, *self._places.shape[1:]))

    def move_to(self, problem: DiscreteProblem) -> None:
        self._terms = problem.terms

    def note(self, time: float) -> None:
        self._terms.state.take(self._places, out=self._values[len(self._times)], mode="clip")
        self._times.append(time)
        if len(self._times) == len(self._values):
            self._digest()

    def _digest(self) -> None:
        if len(self._times) < 2:
            return
        times, values = np.array(self._times), self._values[: len(self._times)]
        change = np.maximum(values.max(axis=0) - self._first, self._first - values.min(axis=0))
        self._change = np.maximum(self._change, change)
        paces = np.abs(values[1:] - values[:-1])
        paces *= 1 / np.maximum(np.diff(times), 1e-300)[:, None, None, None]
        self._pace = np.maximum(self._pace, paces.max(axis=0))
        gaps = abs(values[:, 0] - values[:, 1] - (self._first[0] - self._first[1]))
        is_wider = (widest := gaps.max(axis=0)) > self._gap
        self._when[is_wider] = times[gaps[:, is_wider].argmax(axis=0)]
        self._gap = np.maximum(self._gap, widest)
        self._values[0], self._times = self._values[len(times) - 1], self._times[-1:]

    def advise(self) -> None:
        self._digest()
        space, change, pace = self._space, self._change.max(axis=0), self._pace.max(axis=0)
        largest = np.max(space.comm.allgather(change.max(axis=1, initial=0)), axis=0)
        noticed = np.maximum(0.3 * largest, [0.05 * field.scale for field in self._fields])
        is_front = (change > noticed[:, None]) & (self._change.min(axis=0) > _ALIKE * change)
        is_front &= self._pace.min(axis=0) > _ALIKE * pace
        lengths = np.linalg.norm(np.diff(space.x[self._ends], axis=1)[:, 0], axis=1)
        rows = np.array(np.broadcast_arrays(self._gap, change, pace, self._when, lengths))
        parts = space.comm.allgather([rows[:, index, own] for index, own in enumerate(is_front)])
        found = [
            (size, field.name)
            for field, *edges in zip(self._fields, *parts, strict=True)
            if (size := _needed(np.hstack(edges), space.degree))
        ]
        if found:
            size, name = min(found)
            warn(
                space.comm.rank,
                f"mesh: a front in {name} is too steep for the cells, so its speed may be off by "
                f"2 % or more; use cells of {float(f'{1e6 * size:.2g}'):g} um or less, or set "
                "mesh.adapt = true",
            )


def _needed(edges: np.ndarray, degree: int) -> float | None:
    """The cell size that would resolve a field's front, if these edges do not."""
    gap, change, pace, when, length = edges
    steepness = np.arctanh(np.minimum(gap / change, 0.999))
    is_coarse = steepness > _COARSE * degree
    if is_coarse.sum() <= (1 - _ACROSS) * len(gap):
        return None
    transit = np.median((steepness * change / pace)[is_coarse])
    # A front keeps its height as it travels, where a disturbance that only spreads dies away.
    height = np.quantile(change[is_coarse], 0.5, method="nearest")
    is_as_high = abs(np.log(change / height)) < -np.log(_ALIKE) / 2
    if len(np.unique(when[is_coarse & is_as_high] // (transit / 2))) < 3:
        return None
    return float(_FINE * degree * np.quantile(length[is_coarse] / steepness[is_coarse], 0.25))
