"""The parts of a case's formulas that depend on the place alone, such as the shape of a trigger."""

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from edfem._formulas.formula import COMPARISONS, INITIAL, Formula, numeric
from edfem._formulas.intervals import Bounds, bounds, size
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
    factors: tuple[Step, ...] = ()  # it has no effect where one of these is zero at all times

    def bounds(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Within each cell, from corners in metres as (cell, corner, three axes)."""
        low, high = _bounds_of(self.step, corners, at_the_start=True)
        for factor in self.factors:
            weights = size(_bounds_of(factor, corners, at_the_start=False)).high
            # A factor that has no bound tells only where it is zero.
            weights = weights if np.isfinite(weights).all() else 1.0 * (weights > 0)
            with np.errstate(invalid="ignore"):
                low, high = (np.where(weights, weights * end, 0) for end in (low, high))
        return np.asarray(low), np.asarray(high)


def _bounds_of(root: Step, corners: np.ndarray, at_the_start: bool) -> Bounds:
    known = dict(zip(_AXES, map(Bounds, corners.min(axis=1).T, corners.max(axis=1).T), strict=True))
    for step in leading_to(root):
        if step.operands:
            known[step] = bounds(step.operation, [known[own] for own in step.operands])
        elif step.depends_on and not at_the_start:
            known.setdefault(step, Bounds(-np.inf, np.inf))
        elif step not in known:
            known[step] = Bounds(0.0, 0.0) if step.depends_on == TIME else step.bounds
    return Bounds(*np.broadcast_arrays(*known[root], corners[:, 0, 0])[:2])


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
    stack: list[tuple[Step, bool, tuple[Step, ...]]] = [(root, True, ())]
    seen: dict[tuple[Step, bool], tuple[Step, ...]] = {}
    while stack:
        step, is_whole, factors = stack.pop()
        if "place" not in uses[step] or not step.operands:
            continue
        if (before := seen.get((step, is_whole))) is not None:  # it is used in two ways
            factors = tuple(own for own in before if own in factors)
        if factors == before:
            continue
        seen[step, is_whole], parts = factors, _with_their_factors(step, factors, uses)
        if uses[step] == {"place"}:
            yield from [Pattern(key, step, factors=factors)] * is_whole
            # A weak spot beside a strong one is a small part of their range, so each counts alone.
            if step.operation in ("+", "-", "max", "where"):
                stack += [
                    (part, True, own) for part, own in parts[2 * (step.operation == "where") :]
                ]
            elif step.operation in ("*", "/") and not all(uses[part] for part in step.operands):
                stack += [(part, False, own) for part, own in parts]
        elif _moves(step, uses):
            yield Pattern(key, step, True, factors)
        else:
            stack += [(part, True, own) for part, own in parts]


def _with_their_factors(
    step: Step, factors: tuple[Step, ...], uses: Mapping[Step, set[str]]
) -> list[tuple[Step, tuple[Step, ...]]]:
    """Each operand, with what decides where in space it has an effect."""
    first, *others = step.operands
    more: list[Step | None] = [None] * len(step.operands)
    if step.operation == "where" and "place" in uses[first]:
        zero, one = (Step(0, bounds=Bounds(value, value)) for value in (0.0, 1.0))
        more[1:] = (Step(TIME, "where", (first, *own)) for own in ((one, zero), (zero, one)))
    elif step.operation == "*":
        more = [own if "place" in uses[own] else None for own in (*others, first)]
    pairs = zip(step.operands, more, strict=True)
    return [(part, (*factors, own) if own else factors) for part, own in pairs]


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
