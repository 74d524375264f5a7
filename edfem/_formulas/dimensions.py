"""Check a formula's names and dimensions."""

import ast
import math
from collections.abc import Mapping
from typing import NamedTuple

from edfem._formulas import units
from edfem._formulas.definitions import Trees, written_out
from edfem._formulas.formula import (
    COMPARISONS,
    INITIAL,
    Formula,
    dotted,
    fold,
    numeric,
    parse,
    term,
)
from edfem._formulas.singularities import without_singularities
from edfem._formulas.units import Dimension, describe
from edfem._support.errors import unknown

_SPELLED = {"s": "second", "m": "metre", "h": "hour", "S": "siemens", "V": "volt", "M": "molar"}


class Term(NamedTuple):
    dimension: Dimension
    value: float | None = None  # None if the term varies
    is_parameter: bool = False


def variable(like: str) -> Term:
    return Term(units.unit(like).dimension)


def position() -> dict[str, Term]:
    return dict.fromkeys("xyz", variable("m"))


def check(
    text: object, names: Mapping[str, Term], like: str | None, definitions: Trees | None = None
) -> tuple[Formula, Dimension]:
    """Parse a formula over `names`, which must come out in the unit `like` if one is given."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise ValueError("expected a formula in quotes")
    try:
        tree = parse(str(text))
    except ValueError as error:
        return _quantity(text, like, error)
    tree = written_out(tree, definitions or {})
    if "V" not in names:
        _require_volt_is_meant(tree)
    known = {
        "F": Term(units.unit("C/mol").dimension, units.FARADAY),
        "R": Term(units.unit("J/mol/K").dimension, units.GAS_CONSTANT),
        "pi": Term(units.unit("").dimension, math.pi),
        **names,
    }
    constants, variables = {}, set()

    def leaf(name: str | float) -> Term:
        if isinstance(name, float):
            if not math.isfinite(name):
                raise ValueError("a number in the formula is not finite")
            return Term(units.unit("").dimension, name)
        bare = name.removeprefix(INITIAL)
        found = known.get(bare) or _unit(bare, known)
        if found.value is None:
            variables.add(name)
        else:
            constants[bare] = found.value
        return found

    try:
        result = fold(tree, leaf, _apply)
    except ValueError as error:
        raise ValueError("; ".join([str(error), *_hidden_units(tree, names)])) from None
    if like is not None and not _agree(result, variable(like)):
        raise ValueError(
            f"{term(tree)} has {describe(result.dimension)}, but "
            f"{describe(variable(like).dimension)} is needed; "
            + (
                "; ".join(_hidden_units(tree, names))
                or _likely_cause(result, like, set(constants) - set(known), variables)
            )
        )
    parameters = (name for name in constants if name in known and known[name].is_parameter)
    formula = Formula(tree, constants, frozenset(variables), frozenset(parameters))
    return without_singularities(formula), result.dimension


def _quantity(text: object, like: str | None, error: ValueError) -> tuple[Formula, Dimension]:
    """Read text such as '2 ms', which is not a formula but is how other keys are written."""
    try:
        value, dimension = units.quantity(text)
    except ValueError:
        raise error from None
    value = value if like is None else units.magnitude(text, like)
    return Formula(ast.Constant(value), {}, frozenset()), dimension


def _require_volt_is_meant(tree: ast.expr) -> None:
    """Refuse a V that may be meant as the membrane potential: the units alone would not show it."""
    volts = {node for node in ast.walk(tree) if dotted(node) == "V"}
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.Div(), right=unit):
                volts.discard(unit)
            case ast.BinOp(
                op=ast.Mult(), right=unit, left=ast.Constant() | ast.UnaryOp(operand=ast.Constant())
            ):
                volts.discard(unit)
    if volts:
        raise ValueError("V is the volt; write v_m for the membrane potential, or 1*V for the unit")


def _hidden_units(tree: ast.expr, names: Mapping[str, Term]) -> list[str]:
    """An error hint for each declared name, such as s or m, that seems to be meant as a unit."""
    divisors = set()
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(
                op=ast.Div(), right=ast.Name(id=name) | ast.BinOp(left=ast.Name(id=name))
            ):
                divisors.add(name)
            case ast.BinOp(op=ast.Mult(), left=ast.Constant(), right=ast.Name(id="s")):
                divisors.add("s")
    return [
        f"the name {name} hides the unit here, so write that as {_SPELLED[name]}, or rename it"
        for name in sorted(divisors & set(names) & set(_SPELLED))
    ]


def _likely_cause(result: Term, like: str, unit_names: set[str], variables: set[str]) -> str:
    if _agree(result, Term(variable(like).dimension * variable("C/mol").dimension)):
        return "this is a current, so divide it by the valence times F"
    notes = [f"{name} is read as a unit" for name in sorted(unit_names) if len(name) == 1]
    notes += ["z is a coordinate"] * ("z" in variables) + ["m is not the metre"] * (
        "m" in variables
    )
    return "look for a missing factor or unit" + (f" (here {', '.join(notes)})" if notes else "")


def _unit(name: str, known: Mapping[str, Term]) -> Term:
    try:
        if name.isalpha():
            scale, dimension = units.unit(name)
            return Term(dimension, scale)
    except ValueError:
        pass
    raise ValueError(unknown("name", name, [*known, "mM", "mV", "ms", "um"]))


def _agree(left: Term, right: Term) -> bool:
    # A bare zero fits any unit, as in max(v_m, 0).
    if any(side.value == 0 and not side.dimension for side in (left, right)):
        return True
    return all(abs(power) < 1e-9 for power in (left.dimension / right.dimension).values())


def _apply(operation: str, operands: list[Term], node: ast.AST) -> Term:
    value = None
    if all(operand.value is not None for operand in operands):
        value = numeric(operation, [operand.value for operand in operands], node)
        if not math.isfinite(value):
            raise ValueError(f"{term(node)} is not a finite number")
    elif operation == "/" and operands[1].value == 0:
        raise ValueError(f"{term(node)} divides by zero")
    return Term(_dimension(operation, operands, node), value)


def _dimension(operation: str, operands: list[Term], node: ast.AST) -> Dimension:
    none = variable("")
    first, last = operands[0], operands[-1]

    def common(left: Term, right: Term) -> Dimension:
        if not _agree(left, right):
            raise ValueError(
                f"in {term(node)}: one side has {describe(left.dimension)} and the other has "
                f"{describe(right.dimension)}; give both the same"
            )
        return left.dimension or right.dimension

    def pure(*arguments: Term) -> Dimension:
        for argument in arguments:
            if not _agree(argument, none):
                raise ValueError(
                    f"in {term(node)}: {operation} needs a plain number but gets "
                    f"{describe(argument.dimension)}; divide by a unit"
                )
        return none.dimension

    match operation:
        case "+" | "-" | "min" | "max":
            return common(first, last)
        case "*":
            return first.dimension * last.dimension
        case "/":
            return first.dimension / last.dimension
        case "**":
            pure(last)
            return first.dimension**last.value if last.value and first.dimension else pure(first)
        case "sqrt":
            return first.dimension**0.5
        case "abs" | "negative":
            return first.dimension
        case "where":
            pure(first)
            return common(operands[1], last)
        case _ if operation in (*COMPARISONS, "sign"):
            common(first, last)
            return none.dimension
    return pure(*operands)
