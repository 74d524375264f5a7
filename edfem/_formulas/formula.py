"""Formulas: Python's grammar, cut down to arithmetic and walked node by node, never executed."""

import ast
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from edfem._formulas.units import plain
from edfem._support import limits
from edfem._support.errors import brief, unknown

INITIAL = "initial "  # prefix of a name that stands inside initial(...)

# A formula is evaluated over numbers, arrays, dimensions, intervals or UFL, hence `Any` below.
type Apply = Callable[[str, list[Any], ast.AST], Any]

_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.And: "and", ast.Or: "or",
}  # fmt: skip
COMPARISONS = ("<", "<=", ">", ">=")


def _exprel(x: Any) -> Any:
    safe = np.where(x == 0, 1.0, x)
    return np.where(x == 0, 1.0, np.expm1(safe) / safe)


_UNARY: dict[str, Callable[..., Any]] = {
    "exp": np.exp, "log": np.log, "ln": np.log, "log10": np.log10, "sqrt": np.sqrt, "abs": np.abs,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos,
    "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "sign": np.sign,
    "exprel": _exprel,
}  # fmt: skip
_ARGUMENTS = dict.fromkeys(_UNARY, 1) | {"initial": 1, "min": 2, "max": 2, "where": 3}
_NUMPY: dict[str, Callable[..., Any]] = _UNARY | {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "and": np.logical_and, "or": np.logical_or, "negative": np.negative,
    "min": np.minimum, "max": np.maximum, "where": np.where,
}  # fmt: skip


def numeric(operation: str, operands: list[Any], node: ast.AST | None = None) -> Any:
    """Apply an operation to floats or arrays. A comparison gives 0 or 1."""
    with np.errstate(all="ignore"):
        value = np.asarray(_NUMPY[operation](*operands), dtype=float)
    return value if value.ndim else float(value)


@dataclass(frozen=True, eq=False)
class Formula:
    """A checked formula. `constants` holds the SI value of each name that never changes."""

    tree: ast.expr
    constants: Mapping[str, float]
    variables: frozenset[str]
    parameters: frozenset[str] = frozenset()  # the constants for which the tree holds at any value

    def evaluate(self, lookup: Callable[[str], Any], apply: Apply = numeric) -> Any:
        def leaf(name: str | float) -> Any:
            if isinstance(name, float):
                return name
            constant = self.constants.get(name.removeprefix(INITIAL))
            return lookup(name) if constant is None else constant

        return fold(self.tree, leaf, apply)


def parse(text: str) -> ast.expr:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ValueError(f"a formula may have {limits.FORMULA_CHARACTERS} characters; shorten it")
    too_deep = ValueError(f"a formula may be nested {limits.FORMULA_DEPTH} deep; simplify it")
    if "#" in text:
        raise ValueError("a formula cannot hold a comment; remove the '#' and what follows it")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(plain(text), mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise too_deep from None
        start = max((getattr(error, "offset", None) or 1) - 8, 0)
        raise ValueError(
            f"cannot read the formula near {plain(text)[start : start + 24]!r}; "
            "check the brackets, and write products with *, as in 3*mM"
        ) from None
    level: list[ast.AST] = [tree]
    for _ in range(limits.FORMULA_DEPTH + 1):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


def dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted(node.value)):
        return f"{owner}.{node.attr}"
    return None


def term(node: ast.AST) -> str:
    try:
        return brief(ast.unparse(node))
    except ValueError:  # an integer too long to print
        return "a term"


def fold(node: ast.AST, leaf: Callable[[Any], Any], apply: Apply, prefix: str = "") -> Any:
    """Evaluate a tree from its leaves up. Any syntax that is not listed here is refused."""

    def of(*children: ast.AST) -> list[Any]:
        return [fold(child, leaf, apply, prefix) for child in children]

    def chain(operation: str, operands: list[Any]) -> Any:
        return reduce(lambda left, right: apply(operation, [left, right], node), operands)

    if name := dotted(node):
        return leaf(prefix + name)
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return leaf(float(number) if abs(number) < 1e308 else np.inf)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], of(left, right), node)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return apply("negative", of(operand), node)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return of(operand)[0]
        case ast.BoolOp(op=op, values=values) if len(values) <= limits.FORMULA_DEPTH:
            return chain(_OPERATORS[type(op)], of(*values))
        case ast.Compare(ops=ops) if len(ops) < 4 and all(type(op) in _OPERATORS for op in ops):
            sides = of(node.left, *node.comparators)
            tests = [
                apply(_OPERATORS[type(op)], sides[i : i + 2], node) for i, op in enumerate(ops)
            ]
            return chain("and", tests)
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return apply("where", of(test, body, otherwise), node)
        case ast.Call(func=ast.Name(id=function), args=arguments, keywords=[]):
            if function not in _ARGUMENTS:
                raise ValueError(unknown("function", function, _ARGUMENTS))
            if len(arguments) != _ARGUMENTS[function]:
                raise ValueError(f"in {term(node)}: {function} takes {_ARGUMENTS[function]} values")
            if function == "initial":
                return fold(arguments[0], leaf, apply, INITIAL)
            return apply(function, of(*arguments), node)
    raise ValueError(f"{term(node)} is not allowed; a formula has numbers, names and + - * / **")
