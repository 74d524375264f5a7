"""Whether a fixed mesh resolves the fronts that travel through it.

A front takes one place after another through the whole range of a field, while that range stays as
it is. Each time that has happened, the error estimator looks at where it has.
"""

import math
from typing import NamedTuple

import numpy as np

from edfem._numerics.adaptive.estimator import ErrorEstimator
from edfem._numerics.tolerances import least_resolved
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.roles import roles_in

# Of a field's range. With this error between the nodes, a front is about 2 % too slow.
_COARSE = 0.013
_PLACES = 3  # at which it must be seen, since diffusion too is steep where it starts
_EVERY = 4  # steps: a front takes more than that to pass a node
_SAME = 0.8  # the least ratio of a front's range at two looks


class _Sighting(NamedTuple):
    column: int
    error: float
    length: float  # of its edge, in metres
    x: list[float]


class Steepness:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._seen, self._steps = problem.terms.state.copy(), 0
        self._sightings: dict[int, list[_Sighting]] = {}
        self.move_to(problem)
        self._spans = self._widest = self._estimator.bounds(self._seen)[1]
        self._coarse = _COARSE * problem.space.degree**2

    def move_to(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._estimator = ErrorEstimator(problem.terms, problem.settings, roles_in(problem))
        self._spreads = np.array([f in problem.spreading_fields for f in problem.system.fields])

    def note(self, time: float) -> None:
        self._steps += 1
        if self._steps % _EVERY:
            return
        system, state = self._problem.system, self._problem.terms.state
        change = abs(state - self._seen)
        change *= self._spreads / (self._spans + least_resolved(system))
        if system.nodes.largest(change.max(initial=0)) < 1 / 2:
            return
        before, spans = self._spans, self._estimator.bounds(state)[1]
        self._seen[:], self._spans, self._widest = state, spans, np.maximum(self._widest, spans)
        is_kept = self._spreads & (np.minimum(before, spans) > _SAME * np.maximum(before, spans))
        if system.nodes.largest(change[:, is_kept].max(initial=0)) >= 1 / 2:
            self._look(state, (change > 1 / 8) & is_kept)

    def _look(self, state: np.ndarray, has_changed: np.ndarray) -> None:
        space, edges = self._problem.space, self._problem.system.graph.open_edges
        errors, lengths = self._estimator.field_misses(state, edges)[1]
        errors, found = has_changed * (errors - self._estimator.noise(self._spans)), []
        for column in np.flatnonzero(errors.max(axis=0, initial=0) > self._coarse * self._widest):
            node = errors[:, column].argmax()
            length = lengths[node, column] * space.domain.unit
            found.append(
                _Sighting(int(column), errors[node, column], length, space.x[node].tolist())
            )
        everyone = sorted(own for part in space.comm.allgather(found) for own in part)
        for new in {own.column: own for own in everyone}.values():
            known = self._sightings.setdefault(new.column, [])
            if all(math.dist(own.x, new.x) > new.length / 2 for own in known[-_PLACES:]):
                known.append(new)

    def finding(self) -> str | None:
        """A weak wave counts for nothing if a strong one has followed."""
        system, fronts = self._problem.system, []
        for column, sightings in self._sightings.items():
            coarse = self._coarse * self._widest[column]
            # Half the size that would just do, since the error levels off on very large cells.
            sizes = [
                own.length / 2 * (coarse / own.error) ** 0.5
                for own in sightings
                if own.error > coarse
            ]
            if len(sizes) >= _PLACES:
                fronts.append((system.space.degree * min(sizes), system.fields[column].name))
        if fronts:
            size, name = min(fronts)
            return (
                f"mesh: a front in {name} is too steep for the cells, so its speed may be off by "
                f"2 % or more; use cells of {float(f'{1e6 * size:.2g}'):g} um or less, or set "
                "mesh.adapt = true"
            )
        return None
