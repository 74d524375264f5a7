"""Turn users' formulas into UFL."""

import ast
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import ufl
from ufl import classes

from edfem._formulas.formula import Formula, numeric
from edfem._numerics.lawset import Expr

_POINTWISE = (
    *(classes.Sum, classes.Product, classes.Division, classes.Power, classes.Abs),
    *(classes.MathFunction, classes.Atan2, classes.MinValue, classes.MaxValue),
    *(classes.Conditional, classes.Condition, classes.Zero, classes.RealValue),
    *(classes.Coefficient, classes.Constant),
)
_OPERATIONS = {
    classes.Sum: "+", classes.Product: "*", classes.Division: "/", classes.Power: "**",
    classes.Abs: "abs", classes.Conditional: "where", classes.MinValue: "min",
    classes.MaxValue: "max", classes.LT: "<", classes.LE: "<=", classes.GT: ">", classes.GE: ">=",
    classes.AndCondition: "and", classes.OrCondition: "or",
}  # fmt: skip


def exprel(x: Expr) -> Expr:
    """(exp(x) - 1) / x, with its series near zero so that the derivative is right there too."""
    near = ufl.lt(abs(x), 0.01)
    away = ufl.conditional(near, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6))))
    return ufl.conditional(near, series, (ufl.exp(away) - 1) / away)


def _indicator(relation: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    return lambda left, right: ufl.conditional(relation(left, right), 1.0, 0.0)


_UFL: dict[str, Callable[..., Expr]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "**": operator.pow, "negative": operator.neg, "abs": abs, "sign": ufl.sign,
    "exp": ufl.exp, "log": ufl.ln, "ln": ufl.ln, "sqrt": ufl.sqrt, "exprel": exprel,
    "sin": ufl.sin, "cos": ufl.cos, "tan": ufl.tan, "asin": ufl.asin, "acos": ufl.acos,
    "atan": ufl.atan, "sinh": ufl.sinh, "cosh": ufl.cosh, "tanh": ufl.tanh,
    "min": ufl.min_value, "max": ufl.max_value, "log10": lambda x: ufl.ln(x) / math.log(10),
    "<": _indicator(ufl.lt), "<=": _indicator(ufl.le),
    ">": _indicator(ufl.gt), ">=": _indicator(ufl.ge),
    "and": _indicator(lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": _indicator(lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "where": lambda test, a, b: ufl.conditional(ufl.ne(test, 0), a, b),
}  # fmt: skip


def operation_in_ufl(
    operation: str, operands: list[Expr], constant: Callable[[float], Expr]
) -> Expr:
    """Numbers become run-time constants, so that editing one compiles nothing."""
    if all(isinstance(operand, float) for operand in operands):
        return numeric(operation, operands)
    return _UFL[operation](*(constant(x) if isinstance(x, float) else x for x in operands))


def to_ufl(formula: Formula, lookup: Callable[[str], Expr], constant: Callable[..., Expr]) -> Expr:
    def apply(operation: str, operands: list[Expr], node: ast.AST) -> Expr:
        match node:
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() as power)) if power < 10:
                if not isinstance(operands[0], float):
                    return operands[0] ** power
        return operation_in_ufl(operation, operands, constant)

    fixed = {name: c for name, c in formula.constants.items() if name not in formula.parameters}
    value = replace(formula, constants=fixed).evaluate(lookup, apply)
    return constant(value) if isinstance(value, float) else value


def leaves(expression: Expr) -> Iterator[Expr]:
    """The symbols and numbers in it, each once, in an order that does not change between runs."""
    seen, stack = set(), [ufl.as_ufl(expression)]
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            if isinstance(node, classes.Terminal | classes.Variable):
                yield node
            else:
                stack += node.ufl_operands


def replaced(expression: Expr, symbols: Mapping[int, Expr]) -> Expr:
    """With other symbols in place of those that have these ids."""
    done = dict(symbols)

    def rebuilt(node: Expr) -> Expr:
        if id(node) not in done:
            given = () if isinstance(node, classes.Variable) else node.ufl_operands
            operands = list(map(rebuilt, given))
            is_same = all(new is old for new, old in zip(operands, given, strict=True))
            done[id(node)] = node if is_same else node._ufl_expr_reconstruct_(*operands)
        return done[id(node)]

    return rebuilt(expression)


def is_pointwise(expression: Expr) -> bool:
    """Whether it is built from symbols by scalar operations alone, which the kernels can print."""
    seen, stack = set(), [expression]
    while stack:
        if id(node := stack.pop()) not in seen and not isinstance(node, classes.Variable):
            seen.add(id(node))
            # In the weak form, a field is an entry of the function on the mixed space.
            is_symbol = isinstance(node, classes.Indexed) and not node.ufl_operands[0].ufl_operands
            if not (is_symbol or isinstance(node, _POINTWISE)):
                return False
            stack += [] if is_symbol else node.ufl_operands
    return True


def as_operation[T](node: Expr, operands: Sequence[T], apply: Callable[..., T]) -> T | None:
    """A node of UFL in the operations of formulas, or None if they have none for it."""
    match node:
        case _ if type(node) in _OPERATIONS:
            return apply(_OPERATIONS[type(node)], *operands)
        case classes.Erf():  # within 4e-4 of it
            (x,) = operands
            cubic = apply("+", 1.12838, apply("*", 0.10277, apply("**", x, 2.0)))
            return apply("tanh", apply("*", x, cubic))
        case classes.MathFunction():
            return apply(type(node).__name__.lower(), *operands)
        case classes.NE():
            return apply("where", apply("-", *operands), 1.0, 0.0)
        case classes.EQ():
            return apply("where", apply("-", *operands), 0.0, 1.0)
        case classes.NotCondition():
            return apply("where", operands[0], 0.0, 1.0)
    return None
