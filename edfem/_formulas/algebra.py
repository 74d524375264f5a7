"""Expressions in a normal form, in which sums and products that are equal look the same.

A form is a sum of monomials, each a product of powers of atoms. An atom is a name, or a part that
is not multiplied out, such as an exponential. Equal forms prove that two expressions are equal for
all values. Forms that differ prove nothing, so a caller then does what is safe.
"""

import math
from collections.abc import Hashable, Sequence

from edfem._formulas.formula import numeric

type Monomial = tuple[tuple[int, int], ...]  # pairs of an atom's number and its power, sorted
type Polynomial = dict[Monomial, float]

_MOST_TERMS = 64  # a longer product keeps its factors as atoms
_ROUNDING = 1e-12


def number(value: float) -> Polynomial:
    return {(): value} if value else {}


def as_number(form: Polynomial) -> float | None:
    return None if any(form) else form.get((), 0.0)


def added(left: Polynomial, right: Polynomial, factor: float = 1.0) -> Polynomial:
    total = dict(left)
    for monomial, weight in right.items():
        value = total.pop(monomial, 0.0) + factor * weight
        if not abs(value) <= _ROUNDING * abs(factor * weight) < math.inf:
            total[monomial] = value
    return total


def proportion(top: Polynomial, bottom: Polynomial) -> float | None:
    """The number top / bottom if both forms vary and their ratio does not, or else None."""
    if not any(bottom) or top.keys() != bottom.keys():
        return None
    ratio = top[max(top)] / bottom[max(top)]
    return None if added(top, bottom, -ratio) else ratio


def frozen(form: Polynomial) -> Hashable:
    return tuple(sorted((monomial, f"{weight:.11e}") for monomial, weight in form.items()))


def _multiplied(left: Polynomial, right: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for monomial, weight in min(left, right, key=len).items():
        others = max(right, left, key=len).items()
        product = added(product, {_joined(monomial, m): w for m, w in others}, weight)
    return product


def _joined(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for atom, power in right:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def _inverse(monomial: Monomial, weight: float) -> Polynomial:
    return {tuple((atom, -power) for atom, power in monomial): 1 / weight}


class Algebra:
    """Builds normal forms. Each instance numbers its own atoms, so compare only its own forms."""

    def __init__(self) -> None:
        self._atoms: dict[Hashable, int] = {}

    def atom(self, key: Hashable) -> Polynomial:
        return {((self._atoms.setdefault(key, len(self._atoms)), 1),): 1.0}

    def apply(self, operation: str, operands: Sequence[Polynomial]) -> Polynomial:
        first, last, numbers = operands[0], operands[-1], list(map(as_number, operands))
        if None not in numbers:
            return number(numeric(operation, numbers))
        match operation:
            case "+" | "-":
                return added(first, last, 1 if operation == "+" else -1)
            case "negative":
                return added({}, first, -1)
            case "*":
                return self._product(first, last)
            case "/" if last:
                return self._quotient(first, last)
            case "**" if numbers[1] in (1, 2, 3, 4):
                lower = self.apply("**", [first, added(last, number(1), -1)])
                return self._product(first, lower)
            case "**" if not last:
                return number(1.0)
            case "where" if numbers[0] is not None:
                return operands[1] if first else last
            case "where" if not added(operands[1], last, -1):
                return last
        return self.atom((operation, *map(frozen, operands)))

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_TERMS:
            left, right = self._whole(left), self._whole(right)
        return _multiplied(left, right)

    def _quotient(self, top: Polynomial, bottom: Polynomial) -> Polynomial:
        if 1 < len(top) == len(bottom) <= _MOST_TERMS:  # as in m (a + b) / (a + b)
            inverse = _inverse(*max(bottom.items()))
            for monomial, weight in top.items():
                factor = _multiplied({monomial: weight}, inverse)
                if not added(top, _multiplied(factor, bottom), -1):
                    return factor
        return _multiplied(top, _inverse(*max(self._whole(bottom).items())))

    def _whole(self, form: Polynomial) -> Polynomial:
        """The form as one monomial, in which a sum of several terms becomes a single atom."""
        if len(form) == 1:
            return form
        leading = form[max(form)]
        return added({}, self.atom(frozen(added({}, form, 1 / leading))), leading)
