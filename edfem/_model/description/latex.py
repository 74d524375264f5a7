"""UFL expressions as LaTeX."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import ufl
from ufl import classes

from edfem._formulas.units import FARADAY, GAS_CONSTANT
from edfem._numerics.lawset import Expr

_NAMED = {FARADAY: "F", GAS_CONSTANT: "R", GAS_CONSTANT / FARADAY: r"\frac{R}{F}", math.pi: r"\pi"}
_RELATIONS = {"<": "<", ">": ">", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_RELATIONS |= {"&&": r"\text{ and }", "||": r"\text{ or }"}
_ESCAPES = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "µ": r"$\mu$", "°": r"$^\circ$",
    "⁺": "$^+$", "⁻": "$^-$", "²": "$^2$", "³": "$^3$", "–": "--", "−": "$-$", "’": "'",
}  # fmt: skip
_GREEK = re.compile(r"GREEK SMALL LETTER (?!OMICRON|FINAL)(\w+)")


def escaped(text: str) -> str:
    """Users' text as text. A sign that plain pdfLaTeX lacks is given by its number."""

    def one(sign: str) -> str:
        if sign in _ESCAPES or sign.isspace():
            return _ESCAPES.get(sign, " ")
        if greek := _GREEK.fullmatch(unicodedata.name(sign, "")):
            return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
        is_latin = " " <= sign <= "~" or ("À" <= sign <= "ÿ" and sign not in "ÐÞðþ×÷")
        return sign if is_latin else f"(U+{ord(sign):04X})"

    return "".join(map(one, text))


def word(name: str) -> str:
    """A name within mathematics. Case files allow only letters, digits, spaces, _, + and -."""
    plain = "".join(own if own.isascii() else f"u{ord(own):x}" for own in name)
    return r"\mathrm{" + re.sub(r"[^A-Za-z0-9.+-]+", r"\\,", plain) + "}"


def number(value: float) -> str:
    as_written = float(f"{value:.10g}") == value
    digits, _, power = f"{value:.{10 if as_written else 6}g}".partition("e")
    if not power:
        return digits
    return (f"{digits} \\cdot " * (digits != "1")) + f"10^{{{int(power)}}}"


def _product(factors: list[str]) -> str:
    signs = (r" \cdot " if own[0].isdigit() else r"\," for own in factors[1:])
    return "".join(factors[:1] + [sign + own for sign, own in zip(signs, factors[1:], strict=True)])


class _Term(NamedTuple):
    factor: float
    above: list[Expr]
    below: list[Expr]


class Typesetter:
    """`names` has the LaTeX of each symbol, and of any expression that has a name. `values` has
    the symbols that stand for plain numbers, and `used` gets the names that have been set."""

    def __init__(self) -> None:
        self.names, self.values, self.used = dict[Expr, str](), dict[Expr, float](), set[str]()

    def _number(self, node: Expr) -> float | None:
        return (
            float(node)
            if isinstance(node, classes.Zero | classes.RealValue)
            else self.values.get(node)
        )

    def _plain(self, node: Expr) -> Expr:
        """Without the test that keeps a term from being evaluated where it is off."""
        while isinstance(node, classes.Conditional) and isinstance(
            node.ufl_operands[0], classes.NE
        ):
            test, term, otherwise = node.ufl_operands
            if self._number(otherwise) != 0 or test.ufl_operands[0] not in term.ufl_operands:
                break
            node = term
        return node

    def _term(self, node: Expr) -> _Term:
        if (value := self._number(node := self._plain(node))) is not None:
            for constant in _NAMED:
                if value and (count := value / constant) == round(count) and abs(count) <= 10:
                    return _Term(count, [ufl.as_ufl(constant)], [])
            return _Term(value, [], [])
        if node in self.names or not isinstance(node, classes.Product | classes.Division):
            return _Term(1.0, [node], [])
        first, second = map(self._term, node.ufl_operands)
        if isinstance(node, classes.Division):
            second = _Term(1 / second.factor, second.below, second.above)
        above, below = first.above + second.above, first.below + second.below
        for shared in [own for own in above if own in below]:
            if shared in below:
                above.remove(shared)
                below.remove(shared)
        return _Term(first.factor * second.factor, above, below)

    def _terms(self, node: Expr, factor: float = 1.0) -> Iterator[_Term]:
        term = self._term(node)
        only = term.above[0] if len(term.above) == 1 and not term.below else None
        if isinstance(only, classes.Sum) and only not in self.names and abs(term.factor) == 1:
            for operand in only.ufl_operands:
                yield from self._terms(operand, factor * term.factor)
        elif term.factor:
            yield term._replace(factor=factor * term.factor)

    def __call__(self, node: Expr) -> str:
        terms, text = sorted(self._terms(ufl.as_ufl(node)), key=lambda own: own.factor < 0), ""
        for factor, above, below in terms:
            size, inverse = (
                [number(abs(factor))] * (number(abs(factor)) != "1"),
                number(1 / abs(factor)),
            )
            is_exact = abs(float(f"{1 / factor:.6g}") * factor - 1) < 1e-12  # as it was written
            divisor = [inverse] if size and is_exact and len(inverse) + 2 < len(size[0]) else []
            size = [] if divisor else size
            # Brackets and gradients read best at the end.
            parts = sorted(
                map(self._factor, above),
                key=lambda own: ("nabla" in own, "(" in own, own[:2] in ("c_", "v^"), own),
            )
            product = _product(size + parts) or "1"
            if below or divisor:
                is_alone = not size and len(above) == 1
                under = _product([*divisor, *map(self._factor, below)])
                under = self(below[0]) if len(below) == 1 and not divisor else under
                product = rf"\frac{{{self(above[0]) if is_alone else product}}}{{{under}}}"
            text += (" - " if factor < 0 else " + ") + product
        return text.removeprefix(" + ").strip() or "0"

    def _factor(self, node: Expr) -> str:
        operands = node.ufl_operands
        match node:
            case _ if node in self.names:
                self.used.add(self.names[node])
                return self.names[node]
            case classes.RealValue():
                return _NAMED[float(node)]
            case classes.Power():
                base = self(operands[0])
                is_bare = re.fullmatch(r"[\w.]+", base)
                return (base if is_bare else rf"\left({base}\right)") + f"^{{{self(operands[1])}}}"
            case classes.Sqrt():
                return rf"\sqrt{{{self(operands[0])}}}"
            case classes.Abs():
                return rf"\left|{self(operands[0])}\right|"
            case classes.MathFunction() | classes.MinValue() | classes.MaxValue() | classes.Atan2():
                name = type(node).__name__.lower().removesuffix("value")
                return rf"\mathrm{{{name}}}\left({', '.join(map(self, operands))}\right)"
            case classes.Conditional():
                return self._choice(*operands)
            case classes.Sum():
                return rf"\left({self(node)}\right)"
        return r"\left(\ldots\right)"

    def _choice(self, test: Expr, first: Expr, second: Expr) -> str:
        inner = test.ufl_operands[0]
        if isinstance(inner, classes.Abs) and isinstance(second, classes.Division):
            away = second.ufl_operands[1]  # as expressions.exprel builds it
            if isinstance(away, classes.Conditional) and away.ufl_operands[0] == test:
                self.used.add("exprel")
                return rf"\mathrm{{exprel}}\left({self(inner.ufl_operands[0])}\right)"
        if (self._number(first), self._number(second)) == (1, 0):
            return rf"\left[{self._test(test)}\right]"
        rows = rf"{self(first)} & \text{{if }} {self._test(test)} \\ "
        rows += rf"{self(second)} & \text{{otherwise}}"
        return rf"\left\{{\begin{{array}}{{ll}} {rows} \end{{array}}\right\}}"

    def _test(self, test: Expr) -> str:
        if isinstance(test, classes.NotCondition):
            return rf"\text{{not }} ({self._test(test.ufl_operands[0])})"
        left, right = test.ufl_operands
        is_chosen = isinstance(test, classes.NE) and isinstance(left, classes.Conditional)
        if is_chosen and [*map(self._number, (*left.ufl_operands[1:], right))] == [1, 0, 0]:
            return self._test(left.ufl_operands[0])
        sides = (
            f"({self._test(s)})" if isinstance(s, classes.Condition) else self(s)
            for s in (left, right)
        )
        return f" {_RELATIONS[test._name]} ".join(sides)  # noqa: SLF001 (UFL has no public name)
