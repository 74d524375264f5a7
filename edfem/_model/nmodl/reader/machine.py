"""Go through an NMODL file's statements with terms in place of numbers.

Both sides of an IF are followed and then merged, calls and loops are written out, and what edfem
cannot honour becomes a `doubt`: an input that is refused only if it reaches a current.
"""

import math
import re
from collections.abc import Callable, Mapping

import numpy as np
from lark import Token, Tree

from edfem._model.nmodl.reader.declarations import Declarations, c_code, statements_of_c
from edfem._model.nmodl.reader.facts import Facts
from edfem._model.nmodl.reader.function_tables import interpolated
from edfem._model.nmodl.reader.syntax import TABLE, Refusal, line_of, number
from edfem._model.nmodl.reader.tape import Slot, Tape, TooLong
from edfem._support import limits

DOUBT = "doubt "
_UNARY = (
    *("exp", "log", "log10", "sqrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
_FUNCTIONS = {name: (name, 1) for name in _UNARY} | {
    "fabs": ("abs", 1), "pow": ("**", 2), "fmin": ("min", 2), "fmax": ("max", 2),
}  # fmt: skip
_OPERATORS = {"^": "**", "&&": "and", "||": "or"}

type Frame = dict[str, Slot]


class Machine:
    """Runs statements on terms. `frames` has the file's variables, then each open block's."""

    def __init__(self, declared: Declarations, tape: Tape, known: Mapping[str, float]) -> None:
        self.declared, self.tape, self.facts = declared, tape, Facts(tape, known)
        self.frames: list[Frame] = [{}]
        self.lines: dict[str, int] = {}  # where each of the file's variables was last set
        self.solves: list[Tree] = []
        self.on_solve: Callable[[Tree], None] = self.solves.append
        self.in_counts: set[str] = set()  # the inputs of indices and of loops' bounds
        self.tables: Mapping[str, np.ndarray] = {}  # the points of each FUNCTION_TABLE
        self.uses_tables = False  # whether a TABLE's argument is kept within its range
        self.tabulated: list[tuple[int, Slot, Slot, Slot]] = []  # the line, argument and two ends
        self._work, self._depth = 0, 0

    def doubt(self, line: int, reason: str) -> Slot:
        return self.tape.put(f"{DOUBT}{Refusal(line, reason)}")

    def run(self, node: Tree) -> None:
        if (work := self._work + 1) > limits.NMODL_WORK:
            raise TooLong
        self._work = work
        getattr(self, f"_{node.data}")(node)

    def enter(self, line: int, body: Tree, own: Frame) -> Frame:
        """Run a routine, which sees its own variables and the file's."""
        if self._depth >= limits.NMODL_NESTING:
            raise Refusal(
                line, f"calls may be nested {limits.NMODL_NESTING} deep, and not for ever"
            )
        outer, self.frames, self._depth = self.frames, [self.frames[0], own], self._depth + 1
        self._body(body, is_routine=True)
        outer[0], own, self.frames, self._depth = *self.frames, outer, self._depth - 1
        return own

    def fixed(self, node: Tree) -> int:
        return self._whole(self.value(node, is_whole=node.data in ("sum", "product")), node)

    def _whole(self, term: Slot, node: Tree) -> int:
        if (value := self.facts.number(term)) is None or not math.isfinite(value):
            raise Refusal(line_of(node), "an index, or a loop's end, must be a fixed number")
        self.in_counts.update(name for name in self.tape.inputs(term) if name in self.facts.known)
        return int(value)

    def name_of(self, name: Token, index: Tree | None) -> str:
        return str(name) if index is None else f"{name}[{self.fixed(index)}]"

    def frame_of(self, name: str, line: int) -> Frame:
        for frame in reversed(self.frames):
            if name in frame:
                return frame
        raise Refusal(line, f"{name} is not declared; add it under PARAMETER or ASSIGNED")

    def set(self, name: str, term: Slot, line: int) -> None:
        frame = self.frame_of(name, line)
        frame[name] = term
        if frame is self.frames[0]:
            self.lines[name] = line

    def value(self, node: Tree, is_whole: bool = False) -> Slot:
        """In an index or a loop's end, NEURON divides as with whole numbers."""
        tape, parts = self.tape, node.children
        match node.data:
            case "number":
                return tape.put(number(parts[0]))
            case "string":
                return tape.zero
            case "variable":
                name = self.name_of(*parts)
                return self.frame_of(name, line_of(node))[name]
            case "call":
                return self._call(node)
            case "unary":
                operand = self.value(parts[1])
                if parts[0] == "!":
                    return tape.apply("where", operand, tape.zero, tape.one)
                return tape.apply("negative", operand) if parts[0] == "-" else operand
        result, *others = (self.value(part, is_whole) for part in parts[::2])
        for sign, right in zip(parts[1::2], others, strict=True):
            if sign in ("==", "!="):
                differs = tape.apply(
                    "or", tape.apply("<", result, right), tape.apply(">", result, right)
                )
                result = differs if sign == "!=" else tape.apply("-", tape.one, differs)
            else:
                result = tape.apply(_OPERATORS.get(sign, str(sign)), result, right)
            if is_whole and sign == "/":
                result = tape.put(float(self._whole(result, node)))
        return result

    def _call(self, node: Tree) -> Slot:
        (name, *given), line = node.children, line_of(node)
        arguments = list(map(self.value, given))
        if name == TABLE:
            return self.tape.zero
        if name in self.declared.routines:
            _, names, body = self.declared.routines[name]
            if len(names) != len(arguments):
                raise Refusal(line, f"{name} takes {len(names)} values")
            arguments = self._as_tabulated(body, arguments)
            own = {str(name): self.tape.zero} | dict(zip(names, arguments, strict=True))
            return self.enter(line, body, own)[name]
        if name in self.declared.tables:
            if self.declared.tables[name] != 1 or len(arguments) != 1:
                return self.doubt(line, f"edfem reads tables of one argument, and {name} is none")
            if name not in self.tables:
                remedy = f'name its file, as in tables.{name} = {{ file = "{name}.csv" }}'
                return self.doubt(line, f"FUNCTION_TABLE {name} is filled from outside; {remedy}")
            return interpolated(self.tape, self.tables[name], arguments[0])
        if name in _FUNCTIONS and len(arguments) == _FUNCTIONS[name][1]:
            return self.tape.apply(_FUNCTIONS[name][0], *arguments)
        return self.doubt(line, f"edfem has no function {name}; write it with those of formulas")

    def _as_tabulated(self, body: Tree, arguments: list[Slot]) -> list[Slot]:
        """Beyond the range of a routine's TABLE, NEURON gives the first or the last row."""
        tables = [s for s in body.children if s.data == "call" and s.children[0] == TABLE]
        if not tables or len(arguments) != 1:
            return arguments
        outer, self.frames = self.frames, self.frames[:1]
        low, high = map(self.value, tables[0].children[1:])
        self.frames = outer
        self.tabulated.append((line_of(tables[0]), arguments[0], low, high))
        if not self.uses_tables:
            return arguments
        return [self.tape.apply("min", self.tape.apply("max", arguments[0], low), high)]

    def _body(self, node: Tree, is_routine: bool = False) -> None:
        self.frames.append({})
        for statement in node.children:
            if statement.data == "call" and statement.children[0] not in (
                *self.declared.routines,
                *_FUNCTIONS,
                TABLE,
                "printf",
                "at_time",
            ):
                raise Refusal(line_of(statement), f"edfem has no procedure {statement.children[0]}")
            code = "".join(statements_of_c(statement)) if statement.data == "verbatim" else ""
            if is_routine and re.fullmatch(r"return( 0)?", code):
                break
            self.run(statement)
        self.frames.pop()

    def _verbatim(self, node: Tree) -> None:
        """Accept VERBATIM only where it copies an ion's value, which can be done without C."""
        for statement in statements_of_c(node):
            if not (copied := re.fullmatch(r"(\w+) ?= ?_ion_(\w+)", statement)):
                raise c_code(node)
            self.set(copied[1], self.frame_of(copied[2], line_of(node))[copied[2]], line_of(node))

    def _assign(self, node: Tree) -> None:
        target, expression = node.children
        self.set(self.name_of(*target.children), self.value(expression), line_of(node))

    def _local(self, node: Tree) -> None:
        for entry in node.children:
            unset = self.tape.zero
            self.frames[-1] |= dict.fromkeys(self.declared.entries(*entry.children), unset)
            self._work += len(self.frames[-1])

    def _branch(self, node: Tree) -> None:
        test, (_, *sides), before, after = (
            self.value(node.children[0]),
            node.children,
            self.frames,
            [],
        )
        if isinstance(constant := self.tape.entries[test], float):
            sides = [sides[not constant]] * 2
        for side in sides[: 1 if isinstance(constant, float) else 2]:
            self.frames = [dict(frame) for frame in before]
            self._work += len(before[0]) // 50
            if side:
                self.run(side)
            after.append(self.frames)
        self.frames = before
        for frame, one, other in zip(before, after[0], after[-1], strict=True):
            for name in one | other:
                either = (side.get(name, self.tape.zero) for side in (one, other))
                frame[name] = self.tape.apply("where", test, *either)

    def _loop(self, node: Tree) -> None:
        name, first, last, stride, body = node.children
        turns = range(self.fixed(first), self.fixed(last) + 1, (stride and self.fixed(stride)) or 1)
        if turns[limits.NMODL_COUNT :]:
            raise Refusal(line_of(node), f"a loop may have {limits.NMODL_COUNT} turns")
        for turn in turns:
            self.frames.append({str(name): self.tape.put(float(turn))})
            self.run(body)
            self.frames.pop()

    def _repeat(self, node: Tree) -> None:
        for _ in range(limits.NMODL_COUNT):
            if not self.fixed(node.children[0]):
                return
            self.run(node.children[1])
        raise Refusal(line_of(node), f"a loop may have {limits.NMODL_COUNT} turns")

    def _solve(self, node: Tree) -> None:
        if node.children[0] not in self.declared.routines:
            raise Refusal(line_of(node), f"there is no block {node.children[0]} to SOLVE")
        self.on_solve(node)

    def _hint(self, node: Tree) -> None:
        """Ignore CONDUCTANCE, which only helps NEURON's solver."""
