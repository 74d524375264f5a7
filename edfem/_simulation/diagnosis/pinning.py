"""A front that the cells of the mesh hold still, since it is narrower than one of them.

It shows as a jump that stays on one edge, while values between its two sides would run away.
"""

import numpy as np

from edfem._numerics.lawset import Kind
from edfem._simulation.discretisation import DiscreteProblem

_JUMP = 0.4  # of the field's range over the tissue
_FOLDS = 3  # of growth: a front that is free crosses a cell sooner
_NOISE = 1e-5  # of a field's size: a smaller range over the tissue is no front
_SHARES = np.linspace(0, 1, 9)


class Pinning:
    def __init__(self, problem: DiscreteProblem) -> None:
        system, self._terms, self._space = problem.system, problem.terms, problem.space
        self._names = [field.name for field in problem.spreading_fields]
        self._columns = [system.columns[name] for name in self._names]
        ends = system.graph.open_edges
        ends = np.where(ends[:, :1] < system.nodes.owned, ends, ends[:, ::-1])
        self._ends = ends[ends[:, 0] < system.nodes.owned]
        self._has_gates = bool(system.of_kind(Kind.STATE))
        self._steps, self._due = 0, 4.0
        self._since = np.full((len(self._ends), len(self._names)), np.inf, np.float32)
        self._widest, self._now = np.zeros(len(self._names)), 0.0
        self._found: dict[int, tuple[float, float]] = {}  # by field: a jump, and its cell's size

    def move_to(self, problem: DiscreteProblem) -> None:
        self._terms = problem.terms

    def note(self, time: float) -> None:
        """See a step. A look costs as much as one, so the looks get rarer as the run goes on."""
        self._steps, self._now = self._steps + 1, time
        if self._steps >= self._due:
            self._due *= 1.3
            self._look()

    def _look(self) -> None:
        if not self._names:
            return
        comm, values = self._space.comm, self._terms.state[:, self._columns]
        own = [(sign * values).max(axis=0, initial=-np.inf) for sign in (-1, 1)]
        spans = self._space.nodes.largest_of_each(np.array(own)).sum(axis=0)
        noise = _NOISE * self._terms.system.ranges.highest[self._columns]
        self._widest = np.maximum(self._widest, np.maximum(spans, noise))
        gaps = values[self._ends[:, 1]] - values[self._ends[:, 0]]
        jumps = abs(gaps) > _JUMP * np.maximum(spans, _JUMP * self._widest)
        self._since = np.where(jumps, np.minimum(self._since, np.float32(self._now)), np.inf)
        edges, fields = np.nonzero(self._since < np.float32(self._now))
        if not self._space.nodes.total(len(edges)):
            return
        rates = self._growth(self._ends[edges], np.take(self._columns, fields), gaps[edges, fields])
        held = np.flatnonzero(rates * (self._now - self._since[edges, fields]) > _FOLDS)
        lengths = np.linalg.norm(np.diff(self._space.x[self._ends[edges[held]]], axis=1), axis=2)
        sizes = zip(abs(gaps[edges[held], fields[held]]), lengths.ravel(), strict=True)
        found = dict(sorted(zip(fields[held].tolist(), sizes, strict=True)))
        for field, own in (pair for part in comm.allgather(found) for pair in part.items()):
            self._found[field] = max(own, self._found.get(field, own))

    def _growth(self, ends: np.ndarray, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """How fast each field would run away at an edge's first node, on its way to the second."""
        terms, system = self._terms, self._terms.system
        u, state, nodes = terms.u[: system.nodes.owned].copy(), terms.state.copy(), ends[:, 0]
        gains = []
        for share in _SHARES:
            moved = u.copy()
            for name, slot in system.variables.plain.items():
                own = state[:, system.columns[name]] / system.field(name).scale
                moved[nodes, slot] += share * (own[ends[:, 1]] - own[nodes])
            terms.move_to(moved.ravel())
            gains.append(-terms.drains()[nodes, columns] / gaps)
        terms.move_to(u.ravel())
        slopes = np.nan_to_num(np.diff(gains, axis=0)) / _SHARES[1]
        # In a front, each side's own terms hold it away from the other, and weaken towards it.
        # Gates hold a side for a while without that, and lag behind the values tried here.
        is_front = (gains[0] < 0) & (gains[-1] > 0) | self._has_gates
        return is_front * np.minimum(slopes.max(axis=0), -10 * slopes[[0, -1]].min(axis=0))

    def finding(self) -> str | None:
        self._look()
        # A jump counts for nothing if the field has gone on to a far wider range.
        if held := [
            (self._names[field], length)
            for field, (jump, length) in self._found.items()
            if jump > _JUMP**2 * self._widest[field]
        ]:
            name, length = min(held)
            return (
                f"mesh: a front in {name} is narrower than the cells of {1e6 * length:.3g} um, "
                "which slow it or hold it still; unless a barrier stops it there, use far smaller "
                "cells, or set mesh.adapt = true"
            )
        return None
