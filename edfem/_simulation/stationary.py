"""A problem's steady state under its present controls."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from edfem._model.reactions.keys import Reaction
from edfem._numerics.time.steady import solve_steady
from edfem._simulation.diagnosis.causes import explained
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import RunError

_NO_DRIFT = 1e-9  # mM/s


class Stationary(NamedTuple):
    u: np.ndarray
    counts: dict[str, int]  # the solver's
    held: list[str]  # the ions that keep their start, though they would drift


def stationary(problem: DiscreteProblem, failure: str, is_the_task: bool) -> Stationary:
    """`failure` is how an error begins. The terms are left at the state."""

    def solved(fixed: list[str]) -> Stationary:
        terms = problem.terms
        terms.move_to(0.0)
        with held(problem, fixed), explained(problem.model, terms, failure):
            u, counts = solve_steady(
                problem.equations, problem.settings, is_the_task, problem.is_stable
            )
        if finding := problem.model.breakdown(terms):
            raise RunError(failure + finding)
        terms.tally(u)
        terms.sound_alarms()
        return Stationary(u, counts, fixed)

    if unread := _unread_ions(problem):
        with suppress(RunError):  # the search with all ions free then says why
            found = solved(unread)
            drains = problem.terms.drains()[:, [problem.system.columns[name] for name in unread]]
            if abs(problem.space.mean(drains.T)).max() > _NO_DRIFT:
                return found
    return solved([])


def _unread_ions(problem: DiscreteProblem) -> list[str]:
    """The ions of cells that no flux depends on, in a clamped space.

    That is a cell as NEURON has it, with fixed reversal potentials. Its currents flow on at rest,
    so these ions drift for ever, and change nothing by that.
    """
    spec, read, found = problem.spec, problem.terms.read, []
    reacting = {k for table in spec.tables_of(Reaction).values() for k in table.equation.change}
    for n in spec.cells if spec.ecs.clamped else ():
        ions = [
            f"{n}.{k}" for k, ion in spec.solutes(n).items() if ion.valence and k not in reacting
        ]
        # The ion that balances the charge takes up what the others are kept from.
        if f"{n}.{problem.model.variables.displaced[n]}" not in read:
            found += [name for name in ions if name not in read]
    return found


@contextmanager
def held(problem: DiscreteProblem, names: list[str]) -> Iterator[None]:
    system, before = problem.system, problem.system.held.copy()
    system.held |= [name in names for name in system.variables.names]
    try:
        yield
    finally:
        system.held[:] = before
