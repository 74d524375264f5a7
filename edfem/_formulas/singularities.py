"""Rewrite rates of the form x / (1 - exp(-x)) so that they are smooth at x = 0.

Such a rate is a product with a divisor exp(u) - 1 and a factor proportional to a factor of u.
The two cancel, and what is left of the divisor is exprel(u) = (exp(u) - 1) / u.
"""

import ast
from dataclasses import replace

from edfem._formulas.algebra import Algebra, Polynomial, number, proportion
from edfem._formulas.formula import Formula

type _Factors = tuple[list[ast.expr], list[ast.expr]]


def without_singularities(formula: Formula) -> Formula:
    class Rewriter(ast.NodeTransformer):
        def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
            self.generic_visit(node)
            return _cancelled(node, formula) or node

    before, tree = ast.dump(formula.tree), Rewriter().visit(formula.tree)
    # What has cancelled may do so only at the parameters' present values.
    kept = formula.parameters if ast.dump(tree) == before else frozenset()
    return replace(formula, tree=tree, parameters=kept)


def _cancelled(node: ast.expr, formula: Formula) -> ast.expr | None:
    above, below = _factors(node)
    for divisor in below:
        if not (found := _exponent(divisor)):
            continue
        exponent, sign = found
        exponent_above, exponent_below = _factors(exponent)
        for factor in above:
            for partner in exponent_above:
                if ratio := _ratio(factor, partner, formula):
                    above.remove(factor)
                    below.remove(divisor)
                    exponent_above.remove(partner)
                    exprel = ast.Call(ast.Name("exprel"), [exponent], [])
                    return _quotient(
                        [ast.Constant(sign * ratio), *above, *exponent_below],
                        [exprel, *below, *exponent_above],
                    )
    return None


def _factors(node: ast.expr) -> _Factors:
    match node:
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
            (above, below), other = _factors(left), _factors(right)
            up, down = other if isinstance(op, ast.Mult) else other[::-1]
            return above + up, below + down
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            above, below = _factors(operand)
            return [ast.Constant(-1.0), *above], below
    return [node], []


def _exponent(node: ast.expr) -> tuple[ast.expr, float] | None:
    """(u, sign) if the node is sign * (exp(u) - 1)."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)):
        return None
    terms = {}
    for side, sign in ((node.left, 1.0), (node.right, 1.0 if type(node.op) is ast.Add else -1.0)):
        if isinstance(side, ast.UnaryOp) and isinstance(side.op, ast.USub):
            side, sign = side.operand, -sign
        terms[sign] = side
    for sign in terms:
        match terms[sign], terms.get(-sign):
            case ast.Call(func=ast.Name(id="exp"), args=[exponent]), ast.Constant(value=1):
                return exponent, sign
    return None


def _ratio(factor: ast.expr, partner: ast.expr, formula: Formula) -> float | None:
    """The ratio of two varying terms, if it is the same whatever the variables are."""
    algebra = Algebra()

    def as_form(value: Polynomial | float) -> Polynomial:
        return value if isinstance(value, dict) else number(value)

    def apply(operation: str, operands: list[Polynomial | float], _: ast.AST) -> Polynomial:
        return algebra.apply(operation, list(map(as_form, operands)))

    trees = factor, partner
    return proportion(
        *(as_form(replace(formula, tree=t).evaluate(algebra.atom, apply)) for t in trees)
    )


def _quotient(above: list[ast.expr], below: list[ast.expr]) -> ast.expr:
    result = above[0]
    for factor in above[1:]:
        result = ast.BinOp(result, ast.Mult(), factor)
    for factor in below:
        result = ast.BinOp(result, ast.Div(), factor)
    return result
