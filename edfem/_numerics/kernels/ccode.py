"""Print scalar UFL expressions, and their derivatives, as C."""

from collections.abc import Mapping, Sequence
from functools import cache

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from edfem._numerics.lawset import Expr
from edfem._numerics.placeholder import Placeholder
from edfem._support.errors import CaseError

_FORMATS = {
    classes.Sum: "{} + {}",
    classes.Product: "{} * {}",
    classes.Division: "{} / {}",
    classes.Power: "pow({}, {})",
    classes.Abs: "fabs({})",
    classes.Exp: "bounded_exp({})",
    classes.Ln: "log({})",
    classes.Atan2: "atan2({}, {})",
    classes.Conditional: "{} ? {} : {}",
    classes.MinValue: "{0} > {1} ? {1} : {0}",
    classes.MaxValue: "{0} < {1} ? {1} : {0}",
    classes.EQ: "{} == {}",
    classes.NE: "{} != {}",
    classes.LT: "{} < {}",
    classes.LE: "{} <= {}",
    classes.GT: "{} > {}",
    classes.GE: "{} >= {}",
    classes.AndCondition: "{} && {}",
    classes.OrCondition: "{} || {}",
    classes.NotCondition: "!{}",
    classes.Conj: "{}",
    classes.Real: "{}",
}


class Printer:
    """Hands out UFL symbols that stand for C expressions, and prints what is built from them."""

    def __init__(self) -> None:
        self._texts: list[str] = []
        self._symbols: dict[str, Expr] = {}

    def symbol(self, text: str) -> Expr:
        if text not in self._symbols:
            # UFL orders operands by these counts, so fixed counts give the same code in every run.
            count = len(self._texts)
            self._texts.append(text)
            self._symbols[text] = classes.Variable(Placeholder(count), classes.Label(count))
        return self._symbols[text]

    def assignments(self, targets: Mapping[str, Expr]) -> str:
        """Statements that set each target. A repeated subexpression is computed once."""
        by_text: dict[str, str] = {}
        by_node: dict[int, str] = {}
        stack = [ufl.as_ufl(value) for value in targets.values()]
        roots = list(stack)
        while stack:
            node = stack[-1]
            operands = () if isinstance(node, classes.Variable) else node.ufl_operands
            if pending := [operand for operand in operands if id(operand) not in by_node]:
                stack += pending
                continue
            text = self._text(stack.pop(), [by_node[id(operand)] for operand in operands])
            by_node[id(node)] = by_text.setdefault(text, f"s{len(by_text)}")
        lines = [f"  const double {name} = {text};" for text, name in by_text.items()]
        lines += [f"  {t} = {by_node[id(root)]};" for t, root in zip(targets, roots, strict=True)]
        return "\n".join(lines)

    def _text(self, node: Expr, operands: list[str]) -> str:
        match node:
            case classes.Variable() if isinstance(node.ufl_operands[0], classes.Coefficient):
                return self._texts[node.ufl_operands[0].count()]
            case classes.Zero() | classes.RealValue():
                return repr(float(node))
            case classes.Power(ufl_operands=(_, classes.IntValue() as power)) if (
                0 < int(power) < 10
            ):
                return " * ".join(operands[:1] * int(power))
            case _ if type(node) in _FORMATS:
                return _FORMATS[type(node)].format(*operands)
            case classes.MathFunction():
                return f"{type(node).__name__.lower()}({operands[0]})"
        raise CaseError(
            f"cells: a Python mechanism uses UFL's {type(node).__name__}; build its flux from the "
            "membrane's values with arithmetic, conditionals and scalar functions"
        )


class _SafeTanh(MultiFunction):
    """UFL's slope of a steep tanh is inf / inf. Beyond 20, the function is 1 to rounding."""

    expr = MultiFunction.reuse_if_untouched

    def tanh(self, node: Expr, argument: Expr) -> Expr:
        return ufl.tanh(ufl.min_value(ufl.max_value(argument, -20), 20))


def present(expression: Expr, variables: Sequence[Expr]) -> list[int]:
    """The indices of those variables that appear in the expression."""
    found = set(ufl.algorithms.extract_coefficients(expression))
    return [i for i, variable in enumerate(variables) if variable.ufl_operands[0] in found]


def derivatives(
    expressions: Sequence[Expr], variables: Sequence[Expr]
) -> dict[tuple[int, int], Expr]:
    """The non-zero entries of a Jacobian, by row and column."""

    @cache
    def slopes(node: Expr) -> dict[int, Expr]:
        """UFL walks a whole sum for each variable, which is quadratic in a cell's channels."""
        if not isinstance(node, classes.Sum | classes.Product | classes.Division):
            own = present(node, variables)
            return {k: apply_derivatives(ufl.diff(node, variables[k])) for k in own}
        a, b = node.ufl_operands
        of_a, of_b = slopes(a), slopes(b)
        pairs = {k: (of_a.get(k, 0), of_b.get(k, 0)) for k in sorted({*of_a, *of_b})}
        if isinstance(node, classes.Sum):
            return {k: da + db for k, (da, db) in pairs.items()}
        if isinstance(node, classes.Product):
            return {k: da * b + a * db for k, (da, db) in pairs.items()}
        return {k: (da - node * db) / b for k, (da, db) in pairs.items()}

    entries: dict[tuple[int, int], Expr] = {}
    for row, expression in enumerate(expressions):
        lowered = map_expr_dag(_SafeTanh(), apply_algebra_lowering(ufl.as_ufl(expression)))
        entries |= {(row, column): slope for column, slope in slopes(lowered).items()}
    return entries


def changes(
    expressions: Sequence[Expr], variables: Sequence[Expr], direction: Sequence[Expr]
) -> list[Expr]:
    """The expressions' derivatives in one direction."""
    coefficients = tuple(variable.ufl_operands[0] for variable in variables)
    return [
        apply_derivatives(ufl.derivative(ufl.as_ufl(expression), coefficients, tuple(direction)))
        for expression in expressions
    ]
