"""The one warning that a run has not resolved its fronts."""

from edfem._numerics.lawset import Kind
from edfem._simulation.diagnosis.feedback import Feedback
from edfem._simulation.diagnosis.pinning import Pinning
from edfem._simulation.diagnosis.steepness import Steepness
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import warn


class Fronts:
    def __init__(self, problem: DiscreteProblem) -> None:
        self._rank = problem.comm.rank
        self._checks: list[Steepness | Pinning | Feedback] = []
        # Sites that flare up here and there would look like a front, and have a check of their own.
        is_flaring = problem.forcing.may_jump and not problem.system.of_kind(Kind.STATE)
        if not (problem.space.adapts or is_flaring):
            self._checks += [Steepness(problem), Pinning(problem)]
        self._checks.append(Feedback(problem))

    def move_to(self, problem: DiscreteProblem) -> None:
        for check in self._checks:
            check.move_to(problem)

    def note(self, time: float) -> None:
        for check in self._checks:
            check.note(time)

    def advise(self) -> None:
        if finding := next(filter(None, (check.finding() for check in self._checks)), None):
            warn(self._rank, finding)
