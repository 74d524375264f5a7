"""The parts of a term that depend on the place alone, read from its UFL.

A formula, a parameter, Python and NMODL all end as UFL, so a thin feature is found in the same way
however it was written.
"""

from typing import NamedTuple

import ufl
from ufl import classes

from edfem._formulas.profile import Profile, applied
from edfem._model.tissue.expressions import as_operation
from edfem._numerics.lawset import Expr

_PLACE, _MORE = 1, 2  # what a part depends on
_LINEAR = (classes.Sum, classes.Product, classes.Conditional)


class _Read(NamedTuple):
    node: Expr
    uses: int
    profile: Profile | None  # with the state as it typically starts, or None if that is not known


class Shapes:
    def __init__(self) -> None:
        self._read: dict[int, _Read] = {}
        self._has_place = False

    def known(self, symbol: Expr, profile: Profile) -> Expr:
        """Note what a symbol stands for, and return it."""
        uses = 0 if isinstance(profile, float) else _MORE if profile == "t" else _PLACE
        self._read[id(symbol)] = _Read(symbol, uses, profile)
        self._has_place |= uses == _PLACE
        return symbol

    def starts_at(self, field: Expr, value: float) -> None:
        self._read[id(field)] = _Read(field, _MORE, value)

    def within(self, term: Expr) -> tuple[list[tuple[Expr, Profile]], list[Profile]]:
        """Its largest parts that depend on the place alone, and the parts in which the place and
        the time or the state meet within a function."""
        shapes, mixed, seen = [], [], set()
        stack = [ufl.as_ufl(term)] if self._has_place else []
        while stack:
            if id(node := stack.pop()) not in seen:
                seen.add(id(node))
                _, uses, profile = self._of(node)
                if uses == _PLACE and profile is not None:
                    shapes.append((node, profile))
                elif uses & _PLACE:
                    stack += node.ufl_operands
                    inner = node.ufl_operands[isinstance(node, classes.Division) :]
                    meet = isinstance(node, classes.Condition) or any(
                        self._of(own).uses == uses for own in inner
                    )
                    if meet and profile is not None and not isinstance(node, _LINEAR):
                        mixed.append(profile)
        return shapes, mixed

    def factors(self, term: Expr) -> tuple[Profile, Expr] | None:
        """A function of the place and the rest, if the term is their product."""
        _, uses, profile = self._of(term := ufl.as_ufl(term))
        if not uses & _PLACE:
            return 1.0, term
        if uses == _PLACE and profile is not None:
            return profile, 1.0
        if isinstance(term, classes.Product | classes.Division):
            first, second = map(self.factors, term.ufl_operands)
            if first and second:
                if isinstance(term, classes.Product):
                    return applied("*", [first[0], second[0]]), first[1] * second[1]
                return applied("/", [first[0], second[0]]), first[1] / second[1]
        return None

    def _of(self, root: Expr) -> _Read:
        read, stack = self._read, [root]
        while stack:
            node = stack[-1]
            below = () if isinstance(node, classes.Variable) else node.ufl_operands
            if id(node) in read:
                stack.pop()
            elif pending := [operand for operand in below if id(operand) not in read]:
                stack += pending
            elif isinstance(node, classes.Zero | classes.RealValue):
                read[id(node)] = _Read(node, 0, float(node))
            else:
                read[id(node)] = self._joined(node, [read[id(operand)] for operand in below])
        return read[id(root)]

    def _joined(self, node: Expr, operands: list[_Read]) -> _Read:
        uses, profiles = 0, [own.profile for own in operands if own.profile is not None]
        for own in operands:
            uses |= own.uses
        profile = None
        if operands and len(profiles) == len(operands):
            profile = as_operation(node, profiles, lambda name, *given: applied(name, [*given]))
        return _Read(node, uses | _MORE * (profile is None), profile)
