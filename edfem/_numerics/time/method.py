"""What the controller asks of a method in time, and what outlives a method and its mesh."""

from __future__ import annotations

from collections import Counter, deque
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from edfem._numerics.system.interface import OwnSteps
from edfem._numerics.time.choice import Choice
from edfem._numerics.time.order import Order
from edfem._numerics.tolerances import Accuracy

FIRST_STEP = 1e-3  # seconds, after a switch; error control shortens it where it must
ATTEMPTS = 20  # the most at one step


class Unsuited(Exception):
    """The method cannot go on from its last step, though another may."""


@dataclass
class StepperState:
    """All that the steps so far have shown. A stepper on another mesh goes on from it."""

    time: float = 0.0
    counts: Counter[str] = field(default_factory=Counter)  # of the methods that are closed
    imbalance: np.ndarray | float = 0.0  # each total's change less its supply, up to a restart
    step: float = FIRST_STEP  # the size to try next
    switched_at: float | None = None  # when the laws last jumped, or None if they just have
    choice: Choice | None = None
    linear: str = "none"  # the last linear solver
    failures: int = 0  # of Newton's method
    marks: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=20))
    order: Order | None = None  # of BDF
    has_damped: bool = False  # whether a low order has damped an oscillation since the switch
    lenience: float = 1.0  # the factor on the splitting's allowed error


class Step(NamedTuple):
    """A step that the controller asks for."""

    start: float
    size: float
    allowed: float  # the size that it would have had, with no stop ahead
    is_bounded: bool  # whether the forcing or the user has set that size, and not the method
    after_corner: bool  # whether the forcing may change its slope at the start
    before_corner: bool
    before_switch: bool
    attempt: int


class Method(Protocol):
    linear: str  # the name of its linear solver
    interpolates: bool  # whether it knows the unknowns within a step, and so may pass an output
    shortest: float  # the least step that it resolves, as a share of the time
    longest: float  # the longest next step that is stable
    accuracy: Accuracy
    supplied: np.ndarray  # what the sources have added to this rank's part of each total

    def prepared(self) -> AbstractContextManager[None]:
        """Holds PETSc's objects."""

    def restart(self, u: np.ndarray, time: float, is_switch: bool) -> None:
        """Begin at these unknowns with no history, and solve for those that store nothing."""

    def step(self, step: Step) -> tuple[float, float]:
        """Returns the size taken, which is zero if it must be tried again, and the next size.

        After a step, the nodal terms are at its end, with their tally.
        """

    def unknowns_at(self, time: float) -> np.ndarray:
        """At a time within the last step. They are valid until the next call."""

    def own_steps(self) -> dict[int, OwnSteps]:
        """The steps that some nodes took on their own within the last step, by node."""

    def failure(self) -> Exception:
        """What to raise if the steps make no progress."""

    def counts(self) -> dict[str, int]: ...
