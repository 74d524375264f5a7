"""Interval arithmetic: bounds on what each operation of a formula gives over a range of inputs.

Sampling a formula can miss a narrow pulse. Bounds cannot: if t lies in [0, 1000] s, then
abs(t - 503.3*s) lies in [0, 503.3] s, so it may be under a millisecond somewhere in there.
"""

from typing import NamedTuple

import numpy as np

from edfem._formulas.formula import numeric

type Values = np.ndarray | float


class Bounds(NamedTuple):
    low: Values
    high: Values


_RISING = {
    **dict.fromkeys(("exp", "atan", "sinh", "tanh", "sign", "exprel"), Bounds(-np.inf, np.inf)),
    **dict.fromkeys(("log", "ln", "log10", "sqrt"), Bounds(0, np.inf)),
    "asin": Bounds(-1, 1),
}


def bounds(operation: str, operands: list[Bounds]) -> Bounds:
    """Bounds on an operation's result, given bounds on its operands.

    Outside its domain a function takes its value at the domain's edge. A comparison gives 0 or 1.
    """
    with np.errstate(all="ignore"):
        low, high = _bounds(operation, *operands)
    return Bounds(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))


def _bounds(operation: str, a: Bounds, *others: Bounds) -> tuple[Values, Values]:
    b = others[0] if others else a

    def ends(first: list[Values], second: list[Values]) -> Bounds:
        return Bounds(numeric(operation, first), numeric(operation, second))

    match operation:
        case _ if operation in _RISING:
            low, high = (np.clip(end, *_RISING[operation]) for end in a)
            return ends([low], [high])
        case "+" | "min" | "max":
            return ends([a.low, b.low], [a.high, b.high])
        case "-" | ">" | ">=":
            return ends([a.low, b.high], [a.high, b.low])
        case "<" | "<=":
            return ends([a.high, b.low], [a.low, b.high])
        case "negative":
            return -a.high, -a.low
        case "acos":
            return np.arccos(np.clip(a.high, -1, 1)), np.arccos(np.clip(a.low, -1, 1))
        case "abs" | "cosh":
            return ends(*([end] for end in size(a)))
        case "and" | "or":
            return ends(*map(list, zip(size(a), size(b), strict=True)))
        case "*":
            return _product(a, b)
        case "/":
            return _quotient(a, b)
        case "**":
            return _power(a, b)
        case "sin" | "cos":
            return _wave(ends([a.low], [a.high]), a, np.pi / 2 * (operation == "sin"))
        case "tan":
            pole = branch(a.low) != branch(a.high)
            return np.where(pole, np.nan, np.tan(a.low)), np.where(pole, np.nan, np.tan(a.high))
    test, (yes, no) = size(a), others  # where
    low = np.where(test.low > 0, yes.low, np.minimum(yes.low, no.low))
    high = np.where(test.low > 0, yes.high, np.maximum(yes.high, no.high))
    return np.where(test.high > 0, low, no.low), np.where(test.high > 0, high, no.high)


def size(a: Bounds) -> Bounds:
    """Bounds on the absolute value of `a`."""
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def branch(angle: Values) -> Values:
    """Which of the tangent's branches an angle is on."""
    return np.floor(angle / np.pi + 0.5)


def _product(a: Bounds, b: Bounds) -> Bounds:
    corners = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return Bounds(np.min(corners, axis=0), np.max(corners, axis=0))


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    pole = (b.low < 0) & (b.high > 0)
    low = np.where(pole | (b.high == 0), -np.inf, np.divide(1, b.high))
    high = np.where(pole | (b.low == 0), np.inf, np.divide(1, b.low))
    return _product(a, Bounds(low, high))


def _power(a: Bounds, b: Bounds) -> Bounds:
    if np.ndim(b.low) or b.low != b.high:
        return bounds("exp", [_product(b, bounds("log", [a]))])
    power = float(b.low)
    if power < 0:
        return _quotient(Bounds(1.0, 1.0), _power(a, Bounds(-power, -power)))
    if power % 1:
        a = Bounds(np.maximum(a.low, 0), np.maximum(a.high, 0))
    low, high = a if power % 2 else size(a)
    return Bounds(np.power(low, power), np.power(high, power))


def _wave(at_ends: Bounds, angle: Bounds, crest: float) -> Bounds:
    def passes(phase: float) -> Values:
        return np.ceil((angle.low - phase) / (2 * np.pi)) <= (angle.high - phase) / (2 * np.pi)

    return Bounds(
        np.where(passes(crest + np.pi), -1, np.minimum(*at_ends)),
        np.where(passes(crest), 1, np.maximum(*at_ends)),
    )
