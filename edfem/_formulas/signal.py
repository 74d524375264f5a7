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
    """One operation of a formula, applied to earlier steps. A step with no operands is an input.

    An input is the time, a course, or something that does not follow time and lies within bounds.
    """

    depends_on: int
    operation: str = ""
    operands: tuple["Step", ...] = ()
    course: Course | None = None
    bounds: Bounds = field(default=Bounds(-np.inf, np.inf))

    @property
    def tested(self) -> tuple["Step", ...]:
        """The operands that decide on which side of its jump or kink this step is."""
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
    """Yield the roots and every step that they depend on, each once and after its operands."""
    done, stack = set(), list(roots)
    while stack:
        if pending := [operand for operand in stack[-1].operands if operand not in done]:
            stack += pending
        elif (step := stack.pop()) not in done:
            done.add(step)
            yield step


@dataclass
class Rows:
    """The distinct combinations of values that some inputs take across the mesh."""

    inputs: list[Step]
    values: np.ndarray  # (row, input); NaN where a value is not known before the run


@dataclass
class Signal:
    key: str  # the key of the case's table that the term comes from
    is_switched: bool  # the term acts only while that table is on
    steps: list[Step]  # the last is the term itself
    of_edges: Rows  # the inputs that move the term's jumps and kinks in time
    of_curves: Rows  # those inputs, and the ones that shape the term between its edges
    is_guess: bool = False  # the state is taken to stay as it starts

    @property
    def uses_the_clock(self) -> bool:
        return any(s.depends_on == TIME and not (s.operands or s.course) for s in self.steps)


def places_that_matter(steps: list[Step]) -> tuple[list[Step], list[Step]]:
    """The inputs that vary in space and belong in `Signal.of_edges` and `Signal.of_curves`."""

    def places(roots: list[Step]) -> list[Step]:
        return [s for s in leading_to(*roots) if s.depends_on == PLACE]

    def follows(group: tuple[Step, ...]) -> bool:
        return np.bitwise_or.reduce([0, *(s.depends_on for s in group)]) == TIME | PLACE

    tested = [operand for s in steps if follows(s.tested) for operand in _deciding(s.tested)]
    curved = [s for s in steps if s.is_curved and follows((s,))]
    return places(tested), places(tested + curved)


def _deciding(tested: tuple[Step, ...]) -> Iterator[Step]:
    """The tested operands, without comparisons, `and` and `or`, whose edges count separately."""
    return (step for step in tested if step.operation not in (*COMPARISONS, "and", "or"))
