"""The parts of a case's formulas that depend on the place alone, such as the shape of a trigger."""

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from edfem._formulas.formula import COMPARISONS, INITIAL, Formula, numeric
from edfem._formulas.intervals import Bounds, bounds
from edfem._formulas.signal import CURVED, STATE, TIME, Step, leading_to
from edfem._formulas.varying import Varying
from edfem._model.keys.spec import TissueSpec
from edfem._model.protocol.tracing import terms_in_space
from edfem._model.tissue.symbols import CaseSymbols
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.lawset import FieldSymbols, LawSet
from edfem._support.errors import key_of

_AXES = (Step(TIME), Step(TIME), Step(TIME))


class Pattern(NamedTuple):
    key: str
    step: Step
    moves: bool = False  # time and place cannot be told apart in it, so it is taken at t = 0

    def bounds(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Within each cell, from corners in metres as (cell, corner, three axes)."""
        known = dict(
            zip(_AXES, map(Bounds, corners.min(axis=1).T, corners.max(axis=1).T), strict=True)
        )
        for step in leading_to(self.step):
            if step.operands:
                known[step] = bounds(step.operation, [known[own] for own in step.operands])
            elif step not in known:
                known[step] = Bounds(0.0, 0.0) if step.depends_on == TIME else step.bounds
        low, high = np.broadcast_arrays(*known[self.step])
        return low, high


def patterns_in_values(spec: TissueSpec) -> list[Pattern]:
    """Those of the values that follow a formula."""
    names = dict(zip("xyz", _AXES, strict=True)) | {"t": Step(TIME)}

    def apply(operation: str, operands: list[Any], node: ast.AST) -> Step | float:
        if all(isinstance(operand, float) for operand in operands):
            return numeric(operation, operands)
        steps = [Step(0, bounds=Bounds(o, o)) if isinstance(o, float) else o for o in operands]
        return Step(TIME, operation, tuple(steps))

    return [
        pattern
        for path, formula in _formulas_below(spec)
        if {*"xyz"} & {name.removeprefix(INITIAL) for name in formula.variables}
        for pattern in _patterns(
            key_of(path),
            formula.evaluate(
                lambda name: names.get(name.removeprefix(INITIAL), Step(STATE)), apply
            ),
        )
    ]


def patterns_in_laws(
    tissue: Tissue, laws: Callable[[CaseSymbols, FieldSymbols], LawSet]
) -> list[Pattern]:
    """Those of fluxes and rates, whether they were written as formulas or in Python."""
    return [
        found for key, root in terms_in_space(tissue, laws, _AXES) for found in _patterns(key, root)
    ]


def _formulas_below(value: object, *path: object) -> Iterator[tuple[tuple[object, ...], Formula]]:
    if isinstance(value, BaseModel | Mapping):
        for name, part in dict(value).items():
            yield from _formulas_below(part, *path, name)
    elif isinstance(value, Varying):
        for part in value.parts:
            entries = np.array([part], object).ravel()  # a tortuosity may be a tensor
            yield from ((path, entry) for entry in entries if isinstance(entry, Formula))


def _patterns(key: str, root: Step) -> Iterator[Pattern]:
    uses: dict[Step, set[str]] = {}
    for step in leading_to(root):
        if step.operands:
            uses[step] = set().union(*(uses[operand] for operand in step.operands))
        elif step.depends_on:
            is_clock = step.depends_on == TIME and not step.course
            uses[step] = {"place" if step in _AXES else "time" if is_clock else "more"}
        else:
            uses[step] = set()
    yield from _with_the_state(key, uses)
    stack, seen = [(root, True)], set()
    while stack:
        step, is_whole = stack.pop()
        if (step, is_whole) in seen or "place" not in uses[step] or not step.operands:
            continue
        seen.add((step, is_whole))
        if uses[step] == {"place"}:
            yield from [Pattern(key, step)] * is_whole
            # A weak spot beside a strong one is a small part of their range, so each counts alone.
            if step.operation in ("+", "-", "max", "where"):
                stack += [(part, True) for part in step.operands[2 * (step.operation == "where") :]]
            elif step.operation in ("*", "/") and not all(uses[part] for part in step.operands):
                stack += [(part, False) for part in step.operands]
        elif _moves(step, uses):
            yield Pattern(key, step, moves=True)
        else:
            stack += [(part, True) for part in step.operands]


def _with_the_state(key: str, uses: Mapping[Step, set[str]]) -> Iterator[Pattern]:
    """Where place and state meet inside a function, the start shows what shape to expect."""
    quotients = [step for step in uses if step.operation == "/"]
    # What is below a fraction's bar may be vast, and counts only as a part of that fraction.
    below = set(leading_to(*(step.operands[1] for step in quotients)))
    for step in uses:
        inner = step.operands[1] if step.operation == "/" else step
        is_bent = step.operation in (*COMPARISONS, *CURVED, "min", "max", "/")
        if is_bent and uses[inner] >= {"place", "more"} and step not in below:
            inputs = (own for own in leading_to(step) if uses[own] == {"more"} and not own.operands)
            if all(np.isfinite(own.bounds.low) for own in inputs):
                yield Pattern(key, step, moves="time" in uses[inner])


def _moves(step: Step, uses: Mapping[Step, set[str]]) -> bool:
    """Whether it is a function of a sum of time and place, as a travelling spot is."""
    if uses[step] != {"place", "time"}:
        return False
    return step.operation in COMPARISONS or (step.operation in CURVED and step.operation != "**")
