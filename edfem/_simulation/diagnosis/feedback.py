"""Whether a run resolves the place where a front feeds itself, in tissue with no gates.

A front's speed is what remains of its gains and losses. A mesh can fit its shape well and still
miss that remainder: if a release switches on at a threshold, if the front nearly stands still, or
if its far tail pulls it.
"""

from collections.abc import Iterator

import numpy as np

from edfem._numerics.adaptive.seeding import growth_over_spread
from edfem._numerics.lawset import Kind
from edfem._numerics.tolerances import least_resolved
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.roles import roles_in

# With these a front's speed is off by about 2 %. The cells' figure is the share of the gain that is
# missed, or a tail's growth while a cell spreads it. The steps' is that growth during one of them.
_COARSE = {"cells": 0.25, "steps": 0.4}
_SMOOTH = 1 / 8  # of a smooth gain's rise along an edge: the rest cancels between the edges
# Of a field's range: such a gap between two nodes can hold a front, at a switch and elsewhere.
_HOLDS = 0.02, 0.25
_LOOKS = 2  # at which it must be seen, since a start is steep too


class Feedback:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._steps, self._began, self._last = 0, np.nan, np.nan
        self._due = np.inf if problem.system.of_kind(Kind.STATE) else 4.0
        # By field and by "cells" or "steps": the seconds since the look before, and the coarseness.
        self._sightings: dict[tuple[str, str], list[tuple[float, float]]] = {}
        self.move_to(problem)

    def move_to(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._before: tuple[float, np.ndarray] | None = None

    def note(self, time: float) -> None:
        """See a step. A look needs two in a row, and the looks get rarer as the run goes on."""
        if not self._steps:
            self._began = self._last = time
        self._steps += 1
        if self._steps < self._due:
            return
        state = self._problem.terms.state.copy()
        if not self._before:
            self._before = time, state
            return
        step, problem = time - self._before[0], self._problem
        fronts = list(self._fronts(state, (state - self._before[1]) / step, time - self._began))
        if fronts:
            tail = growth_over_spread(problem.equations, problem.settings, roles_in(problem))
            pulled = problem.space.nodes.largest(tail.max(initial=0))
        for name, missed, growth in fronts:
            cells = max(missed, 0 if problem.space.adapts else pulled)
            for what, own in ("cells", cells), ("steps", growth * step * bool(pulled)):
                self._sightings.setdefault((name, what), []).append((time - self._last, own))
        self._due, self._before, self._last = 1.3 * self._steps, None, time

    def _fronts(
        self, state: np.ndarray, rate: np.ndarray, age: float
    ) -> Iterator[tuple[str, float, float]]:
        """Each field that feeds itself, the share of its gain that is missed, and its growth."""
        problem, system, terms = self._problem, self._problem.system, self._problem.terms
        nodes, owned, least = system.nodes, slice(system.nodes.owned), least_resolved(system)
        gains = -terms.drains()
        if not nodes.total(int(gains.any())):
            return
        rows = np.ascontiguousarray(state.T)
        ends = [-rows.min(axis=1, initial=np.inf), rows.max(axis=1, initial=-np.inf)]
        low, high = nodes.largest_of_each(np.array(ends)) * [[-1], [1]]
        edges = terms.on_cells(system.graph.open_edges)
        heights, speeds = state - low, edges.spread(abs(rate))[owned]
        gaps = (edges.spread(heights) - heights)[owned].clip(0)  # up to the highest neighbour
        for name in (f.name for f in problem.spreading_fields if f.name in system.variables.plain):
            k = system.columns[name]
            gap, span = gaps[:, k], high[k] - low[k]
            rise = (self._gains(name, gap) - gains[:, k]).clip(0) * (gap > least[k])
            if not nodes.total(int(rise.any())):
                continue
            bend = abs(2 * (self._gains(name, gap / 2) - gains[:, k]) - rise)
            is_held = (gains[:, k] < 0) & (gains[:, k] + rise > 0)
            is_held &= gap > np.where(bend > rise / 2, *_HOLDS) * span
            weights = rise * (is_held | (speeds[:, k] * age > span))
            middle = heights[owned, k] + gap / 2
            missed = (bend + _SMOOTH * rise) * gap / (np.minimum(middle, span - middle) + least[k])
            missed, made = nodes.total(np.array([missed, speeds[:, k]]) @ weights)
            if missed:
                growth = nodes.largest((weights / (gap + least[k])).max(initial=0))
                yield name, missed / (made + 1e-300), growth

    def _gains(self, name: str, more: np.ndarray) -> np.ndarray:
        """The field's rate from each node's own terms, if it were higher by so much."""
        terms, system = self._problem.terms, self._problem.system
        u, slot = terms.u[: system.nodes.owned].copy(), system.variables.plain[name]
        moved = u.copy()
        moved[:, slot] += more * ~system.held[: len(u), slot] / system.field(name).scale
        terms.move_to(moved.ravel())
        gains = -terms.drains()[:, system.columns[name]]
        terms.move_to(u.ravel())
        return np.nan_to_num(gains, posinf=0, neginf=0)

    def finding(self) -> str | None:
        """A front counts if it was too coarse for a quarter of its time."""
        for (name, what), sightings in self._sightings.items():
            seconds, coarseness = np.transpose(sightings)
            is_coarse = coarseness > _COARSE[what]
            if is_coarse.sum() >= _LOOKS and seconds @ is_coarse > seconds.sum() / 4:
                key, remedy = "time.tolerance", "lower this key"
                if what == "cells" and not (adapt := self._problem.spec.mesh.adapt):
                    key, remedy = "mesh", "use smaller cells"
                elif what == "cells" and adapt and adapt.finest:
                    key, remedy = "mesh.adapt.finest", "lower this key, and time.tolerance"
                return (
                    f"{key}: the {what} are too large for the place where a front in {name} feeds "
                    f"itself, so its speed may be off by 2 % or more; {remedy}"
                )
        return None
