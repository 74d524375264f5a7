"""A field that has fallen to the level of rounding, and would grow back from there."""

import numpy as np

from edfem._numerics.tolerances import least_resolved
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import warn


class Regrowth:
    """When such a field comes back depends on a value that the run has lost."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._time, self._folds = np.nan, 0.0  # of growth, since it was lost
        self._found: tuple[str, float] | None = None
        self.move_to(problem)

    def move_to(self, problem: DiscreteProblem) -> None:
        self._terms, system = problem.terms, problem.system
        own = [(system.columns[name], slot) for name, slot in system.variables.plain.items()]
        own = [
            (c, s) for c, s in own if system.fields[c].relative_up_to or system.fields[c].may_vanish
        ]
        self._columns, self._slots = np.reshape(own, (-1, 2)).astype(int).T

    def note(self, time: float) -> None:
        """See a step. The terms must be at its end."""
        system, taken, self._time = self._terms.system, time - self._time, time
        ranges, least = system.ranges, least_resolved(system)
        lost = ((ranges.peak < least) & (ranges.highest > least))[self._columns]
        if self._found or not np.count_nonzero(lost) or not taken > 0:
            return
        self._folds = max(self._folds + taken * self._growth(lost, least[self._columns][lost]), 0.0)
        if self._folds > 1:
            self._found = system.fields[self._columns[lost][0]].name, time

    def _growth(self, lost: np.ndarray, traces: np.ndarray) -> float:
        """The fastest rate at which traces of the lost fields would multiply at a node."""
        terms, system, owned = self._terms, self._terms.system, self._terms.system.nodes.owned
        slots, columns, u = self._slots[lost], self._columns[lost], terms.u[:owned].copy()
        # The laws read a value below zero as zero, and would show no growth there.
        seeded, scales = u.copy(), [system.fields[column].scale for column in columns]
        seeded[:, slots] = (traces - system.start[:owned, columns]) / scales
        terms.move_to(seeded.ravel())
        part = terms.linearise(system.held)
        rates = -part.reaction[:owned, slots][..., slots] / part.storage[:owned, slots, None]
        terms.move_to(u.ravel())
        fastest = np.linalg.eigvals(np.nan_to_num(rates)).real.max(initial=-np.inf)
        return system.nodes.largest(float(fastest))

    def advise(self) -> None:
        if self._found:
            name, time = self._found
            warn(
                self._terms.system.nodes.comm.rank,
                f"{name} has fallen so low that only rounding is left of it, and by t = {time:.3g} "
                "s it would grow again. When it comes back, if it does, is not known; give it a "
                "small steady source, as real tissue has",
            )
