"""A term of the model as a function of time, however it was written."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from edfem._formulas.course import Course
from edfem._formulas.formula import COMPARISONS
from edfem._formulas.intervals import Bounds

TIME, PLACE, STATE = 1, 2, 4  # what a step depends on
CURVED = (
    *("exp", "log", "ln", "log10", "sqrt", "exprel", "**"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)


@dataclass(frozen=True, eq=False)
class Step:
    """An operation of formulas on earlier steps, or with no operands one of the inputs.

    An input is the time, a course, or something that does not follow time and lies within bounds.
    """

    depends_on: int
    operation: str = ""
    operands: tuple["Step", ...] = ()
    course: Course | None = None
    bounds: Bounds = field(default=Bounds(-np.inf, np.inf))

    @property
    def tested(self) -> tuple["Step", ...]:
        """The operands whose value decides on which side of an edge it is."""
        if self.operation in (*COMPARISONS, "min", "max"):
            return self.operands
        return self.operands[:1] if self.operation in ("abs", "where") else ()

    @property
    def is_curved(self) -> bool:
        timed = [bool(operand.depends_on & TIME) for operand in self.operands]
        if self.operation in ("*", "/"):
            return timed[1] and (timed[0] or self.operation == "/")
        return self.operation in CURVED


def leading_to(*roots: Step) -> Iterator[Step]:
    """Each step once, after its operands."""
    done, stack = set(), list(roots)
    while stack:
        if pending := [operand for operand in stack[-1].operands if operand not in done]:
            stack += pending
        elif (step := stack.pop()) not in done:
            done.add(step)
            yield step


@dataclass
class Rows:
    """The distinct sets of values that some inputs take, from one place to another."""

    inputs: list[Step]
    values: np.ndarray  # (row, input); NaN where it is not known before the run


@dataclass
class Signal:
    key: str  # of its table
    is_switched: bool  # it acts only while that table is on
    steps: list[Step]  # the last is the term itself
    of_edges: Rows  # the inputs that move its edges
    of_curves: Rows  # those, and the ones that shape it in between
    is_guess: bool = False  # the state is taken to stay as it starts

    @property
    def uses_the_clock(self) -> bool:
        return any(s.depends_on == TIME and not (s.operands or s.course) for s in self.steps)


def places_that_matter(steps: list[Step]) -> tuple[list[Step], list[Step]]:
    """The inputs for `Signal.of_edges` and `Signal.of_curves`."""

    def places(roots: list[Step]) -> list[Step]:
        return [s for s in leading_to(*roots) if s.depends_on == PLACE]

    def follows(group: tuple[Step, ...]) -> bool:
        return np.bitwise_or.reduce([0, *(s.depends_on for s in group)]) == TIME | PLACE

    tested = [operand for s in steps if follows(s.tested) for operand in _deciding(s.tested)]
    curved = [s for s in steps if s.is_curved and follows((s,))]
    return places(tested), places(tested + curved)


def _deciding(tested: tuple[Step, ...]) -> Iterator[Step]:
    """Of tests joined by `and` or `or`, those that follow time have edges of their own."""
    return (step for step in tested if step.operation not in (*COMPARISONS, "and", "or"))
