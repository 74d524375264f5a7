"""Rewrite x / (exp(x / k) - 1) on a tape, so that it and its slope are right at x = 0."""

from functools import reduce
from itertools import product

from edfem._formulas.algebra import proportion
from edfem._model.nmodl.reader.facts import Facts
from edfem._model.nmodl.reader.tape import Slot, Tape

_MOST_FACTORS = 64  # a cap, since shared terms could expand into countless factors


def smoothed(facts: Facts, term: Slot) -> Slot:
    """Rewrite a term with exprel if a divisor is exp(u) - 1 and a factor cancels one of u's."""
    tape = facts.tape
    above, below = _factors(tape, term)
    for divisor in below:
        if not (found := _exponent(tape, divisor)):
            continue
        exponent, sign = found
        over, under = _factors(tape, exponent)
        for factor, partner in product(above, over):
            if ratio := proportion(facts.form(factor), facts.form(partner)):
                above.remove(factor)
                below.remove(divisor)
                over.remove(partner)
                first = tape.put(float(f"{sign * ratio:.13g}"))
                top = reduce(lambda a, b: tape.apply("*", a, b), [*above, *under], first)
                divisors = [tape.apply("exprel", exponent), *below, *over]
                return reduce(lambda a, b: tape.apply("/", a, b), divisors, top)
    return term


def _factors(tape: Tape, term: Slot) -> tuple[list[Slot], list[Slot]]:
    sides: tuple[list[Slot], list[Slot]] = [], []
    stack = [(term, 0)]
    while stack:
        term, side = stack.pop()
        has_room = len(stack) + len(sides[0]) + len(sides[1]) < _MOST_FACTORS
        match tape.entries[term]:
            case ("*" | "/" as operation, (left, right)) if has_room:
                stack += [(left, side), (right, side ^ (operation == "/"))]
            case ("negative", (operand,)) if has_room:
                stack += [(operand, side), (tape.put(-1.0), side)]
            case _:
                sides[side].append(term)
    return sides


def _exponent(tape: Tape, term: Slot) -> tuple[Slot, float] | None:
    """(u, sign) if the term is sign * (exp(u) - 1)."""
    match tape.entries[term]:
        case ("+" | "-" as operation, (left, right)):
            parts = [(left, 1.0), (right, 1.0 if operation == "+" else -1.0)]
        case _:
            return None
    for (power, sign), (other, other_sign) in (parts, parts[::-1]):
        match tape.entries[power]:
            case ("negative", (power,)):
                sign = -sign
        match tape.entries[power]:
            case ("exp", (exponent,)) if tape.entries[other] == -sign * other_sign:
                return exponent, sign
    return None
