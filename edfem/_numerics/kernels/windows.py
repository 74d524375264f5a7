"""The levels whose zeros mark where a term may switch, or peak, as the state moves."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import ufl
from ufl import classes

from edfem._numerics.lawset import Expr

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)
_SIGMOIDS = (classes.Exp, classes.Tanh, classes.Erf, classes.Atan, classes.Cosh, classes.Abs)


class Windows(NamedTuple):
    terms: list[Expr]  # those that have any level
    sharp: list[Expr]  # the levels at which a term jumps or has a kink
    smooth: list[Expr]  # those at the middle of a sigmoid or a bump


def windows_in(terms: Iterable[Expr], state: Sequence[Expr]) -> Windows:
    found, follows = Windows([], [], []), {id(field): True for field in state}
    has_levels: dict[int, bool] = dict.fromkeys(follows, False)
    for term in (roots := [ufl.as_ufl(term) for term in terms]):
        for node in _upwards(term, follows):
            below = () if isinstance(node, classes.Variable) else node.ufl_operands
            follows[id(node)] = any(follows[id(operand)] for operand in below)
            levels = _levels(node, state) if follows[id(node)] else []
            levels = [level for level in levels if follows.get(id(level), True)]
            (found.sharp if isinstance(node, _COMPARISONS) else found.smooth).extend(levels)
            has_levels[id(node)] = bool(levels) or any(has_levels[id(part)] for part in below)
    found.terms.extend(term for term in roots if has_levels[id(term)])
    return found


def _upwards(root: Expr, done: dict[int, bool]) -> Iterator[Expr]:
    """Each node after its operands. The caller puts a node into `done` before taking the next."""
    stack = [root]
    while stack:
        below = () if isinstance(stack[-1], classes.Variable) else stack[-1].ufl_operands
        if pending := [operand for operand in below if id(operand) not in done]:
            stack += pending
        elif id(node := stack.pop()) not in done:
            yield node


def _levels(node: Expr, state: Sequence[Expr]) -> list[Expr]:
    first, last = node.ufl_operands[0], node.ufl_operands[-1]
    if isinstance(node, _COMPARISONS):
        # A field against a plain zero is a guard against undershoot.
        is_guard = any(first is field for field in state) and isinstance(last, classes.Zero)
        return [] if is_guard else [first - last]
    if isinstance(node, _SIGMOIDS):
        return _factors(first)  # so that a square counts, however it is written
    if isinstance(node, classes.Sin | classes.Cos):
        return [ufl.sin(first), ufl.cos(first)]
    if isinstance(node, classes.Power):
        return [own for own in _factors(first) if isinstance(own, classes.Sum | classes.Ln)]
    return []


def _factors(node: Expr) -> list[Expr]:
    """The parts of a product that can make it zero."""
    if isinstance(node, classes.Product):
        return [factor for operand in node.ufl_operands for factor in _factors(operand)]
    return _factors(node.ufl_operands[0]) if isinstance(node, classes.Division) else [node]
