"""The model's terms as signals in time, read from its UFL.

A formula, a parameter, a file, Python and NMODL all end as UFL, so a pulse is found in the same
way however it was written.
"""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl import classes

from edfem._formulas.formula import numeric
from edfem._formulas.intervals import Bounds
from edfem._formulas.signal import (
    PLACE,
    STATE,
    TIME,
    Rows,
    Signal,
    Step,
    leading_to,
    places_that_matter,
)
from edfem._model.tissue.expressions import as_operation
from edfem._model.tissue.symbols import CaseSymbols
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.lawset import Expr, FieldSymbols, LawSet, Solved, TimedTerm
from edfem._numerics.placeholder import Placeholder

# A value that follows neither time nor the state is a number, or an array over the nodes.
type _Value = float | np.ndarray | Step


def signals_of(
    tissue: Tissue, fields: Sequence[Solved], laws: Callable[[CaseSymbols, FieldSymbols], LawSet]
) -> list[Signal]:
    spec = tissue.spec
    if not (any(spec.in_time()) or any(t.may_read_the_time for t in spec.tables.values())):
        return []
    inputs = _Inputs(tissue, [field.name for field in fields if field.settles])
    state = {name: inputs.field(values) for name, values in tissue.initial.items()}
    terms = laws(_AwayFromBaths(tissue, inputs), state).terms
    exact, frozen = _Reader(tissue, inputs.values), _Reader(tissue, inputs.values | inputs.starts)
    signals = []
    for term in terms:
        if signal := exact.signal(term):
            signals.append(signal)
            # Where time and state meet inside a function, the start shows what pulses to expect.
            mixed = (s for s in signal.steps if s.depends_on & TIME and s.depends_on & STATE)
            if any(s.is_curved for s in mixed) and (guess := frozen.signal(term)):
                guess.is_guess = True
                signals.append(guess)
    return signals


def terms_in_space(
    tissue: Tissue, laws: Callable[[CaseSymbols, FieldSymbols], LawSet], axes: Sequence[Step]
) -> list[tuple[str, Step]]:
    """The terms that follow time or the coordinates, with their keys.

    `axes` stand for the coordinates. They must be marked as TIME, so that the reading keeps them.
    The bounds of an input that follows the state are its value at the start, where that is known.
    """
    inputs = _Inputs(tissue, [])

    class Symbols(CaseSymbols):
        def position(self, axis: int) -> Expr:
            return inputs.symbol(axes[axis])

    state = {
        name: inputs.symbol(_starting_at(_typical(tissue, values)))
        for name, values in tissue.initial.items()
    }
    terms, reader = laws(Symbols(tissue, inputs), state).terms, _AtTheStart(tissue, inputs.values)
    roots = [(term.key, reader.value(ufl.as_ufl(term.value))) for term in terms]
    return [(key, root) for key, root in roots if isinstance(root, Step)]


class _AwayFromBaths(CaseSymbols):
    """A bath's values are signals of their own, and need no search within every other term."""

    def bathed(self, on: np.ndarray) -> Expr:
        return self.constant(0.0)


class _Inputs:
    """Meets `Symbols`, and keeps what each symbol stands for."""

    def __init__(self, tissue: Tissue, settling: list[str]) -> None:
        """The fields in `settling` start at a steady state, which is not known yet."""
        self._settling = settling
        self._tissue, self._clock = tissue, Step(TIME)
        self._courses = {key: Step(TIME, course=c) for key, c in tissue.spec.recorded.items()}
        self.values: dict[int, _Value] = {}
        self.starts: dict[int, _Value] = {}  # of the fields

    def symbol(self, value: _Value) -> Expr:
        self.values[len(self.values)] = value
        return Placeholder(len(self.values) - 1)

    def field(self, start: np.ndarray) -> Expr:
        self.starts[len(self.values)] = start
        return self.symbol(Step(STATE))

    def constant(self, value: float, name: str = "") -> Expr:
        return self.symbol(float(value))

    def nodal(self, values: np.ndarray, name: str = "") -> Expr:
        tissue = self._tissue
        unsettled = [tissue.initial[name] for name in self._settling]
        for name, baseline in tissue.baseline.items():
            is_known = tissue.spec.time.start == "initial"
            values = tissue.initial[name] if values is baseline and is_known else values
            unsettled.append(baseline)
        return self.symbol(values + np.nan if any(values is a for a in unsettled) else values)

    def control(self, key: str) -> Expr:
        return self.symbol(self._clock if key == "t" else self._courses.get(key, Step(STATE)))

    def gradient(self, *given: object) -> Expr:
        return self.symbol(Step(STATE))

    carry = advect = gradient


class _Reader:
    def __init__(self, tissue: Tissue, inputs: dict[int, _Value]) -> None:
        self._space, self._inputs = tissue.space, inputs
        self._read: dict[int, tuple[Expr, _Value]] = {}
        self._at_nodes: dict[Step, np.ndarray] = {}

    def signal(self, term: TimedTerm) -> Signal | None:
        root = self.value(ufl.as_ufl(term.value))
        if not (isinstance(root, Step) and root.depends_on & TIME):
            return None
        steps = list(leading_to(root))
        of_edges, of_curves = map(self._rows, places_that_matter(steps))
        return Signal(term.key, term.is_switched, steps, of_edges, of_curves)

    def _rows(self, places: list[Step]) -> Rows:
        if not places:
            return Rows([], np.empty((1, 0)))
        mine = _distinct(np.column_stack([self._at_nodes[place] for place in places]))
        return Rows(places, _distinct(np.concatenate(self._space.comm.allgather(mine))))

    def value(self, root: Expr) -> _Value:
        stack = [root]
        while stack:
            if pending := [node for node in stack[-1].ufl_operands if id(node) not in self._read]:
                stack += pending
            elif id(node := stack.pop()) not in self._read:
                operands = [self._read[id(operand)][1] for operand in node.ufl_operands]
                self._read[id(node)] = node, self._of_node(node, operands)
        return self._read[id(root)][1]

    def _of_node(self, node: Expr, operands: list[_Value]) -> _Value:
        match node:
            case classes.Coefficient():
                return self._inputs.get(node.count(), Step(STATE))
            case classes.Zero() | classes.RealValue():
                return float(node)
            case classes.Erf():  # which has its shape, and only the shape counts here
                return self._apply("tanh", *operands)
            case classes.NE():  # a test holds if it is not zero
                return self._apply("-", *operands)
            case classes.Atan2():
                return self._apply("atan", self._apply("/", *operands))
        if (found := as_operation(node, operands, self._apply)) is not None:
            return found
        return operands[0] if operands else Step(STATE)

    def _apply(self, operation: str, *operands: _Value) -> _Value:
        if operation == "where" and isinstance(operands[0], float):
            return operands[1] if operands[0] else operands[2]
        if operation == "-" and isinstance(operands[1], float) and not operands[1]:
            return operands[0]
        steps = _steps(operands)
        if not steps:
            given = [operand for operand in operands if not isinstance(operand, Step)]
            value = numeric(operation, given)
            unknown = map(np.isnan, given[:1] if operation == "where" else given)
            return np.where(sum(unknown), np.nan, value) if np.ndim(value) else value
        if not any(step.depends_on & TIME for step in steps):
            return Step(STATE)
        steps = list(map(self._step, operands))
        return Step(int(np.bitwise_or.reduce([s.depends_on for s in steps])), operation, (*steps,))

    def _step(self, value: _Value) -> Step:
        if isinstance(value, Step):
            return value
        low, high = (
            (
                sign * self._space.nodes.largest(np.max(sign * value, initial=-np.inf))
                for sign in (-1, 1)
            )
            if np.ndim(value)
            else (value, value)
        )
        if low == high:
            return Step(0, bounds=Bounds(float(low), float(high)))
        step = Step(PLACE, bounds=Bounds(low, high) if low < high else Bounds(-np.inf, np.inf))
        self._at_nodes[step] = np.broadcast_to(value, self._space.nodes.local)
        return step


class _AtTheStart(_Reader):
    """Keeps, for what follows the state alone, the value that it has in the typical start."""

    def __init__(self, tissue: Tissue, inputs: dict[int, _Value]) -> None:
        super().__init__(tissue, inputs)
        self._tissue = tissue

    def _apply(self, operation: str, *operands: _Value) -> _Value:
        found = super()._apply(operation, *operands)
        if not isinstance(found, Step) or found.depends_on != STATE or found in _steps(operands):
            return found
        with np.errstate(all="ignore"):
            return _starting_at(float(numeric(operation, list(map(self._start, operands)))))

    def _start(self, value: _Value) -> float:
        if not isinstance(value, Step):
            return _typical(self._tissue, value) if np.ndim(value) else float(value)
        return float(value.bounds.low) if value.bounds.low == value.bounds.high else np.nan


def _steps(values: Sequence[_Value]) -> list[Step]:
    return [value for value in values if isinstance(value, Step)]


def _typical(tissue: Tissue, values: np.ndarray | float) -> float:
    return float(tissue.space.mean(np.broadcast_to(values, tissue.space.nodes.local)))


def _starting_at(value: float) -> Step:
    return Step(STATE, bounds=Bounds(value, value)) if np.isfinite(value) else Step(STATE)


def _distinct(rows: np.ndarray) -> np.ndarray:
    """Rows that differ by rounding alone, as the nodes of a grid's plane do, are one."""
    mantissas, exponents = np.frexp(rows)
    rounded = np.nan_to_num(np.ldexp(mantissas.round(13), exponents), nan=np.inf)
    return rows[np.unique(rounded, axis=0, return_index=True)[1]]
