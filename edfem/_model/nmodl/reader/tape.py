"""Expressions as a list of operations, in which each term stands once however often it is used."""

from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import numpy as np

from edfem._formulas.formula import COMPARISONS, numeric
from edfem._support import limits

type Slot = int  # a place on the tape

CURRENT = "current."  # how the name of an input begins that is the cell's whole current of an ion
_FLAT = (*COMPARISONS, "and", "or", "sign")


class TooLong(Exception):
    pass


class Tape:
    """A list of terms. Each is an operation with its operands, a number, or an input's name."""

    def __init__(self) -> None:
        self.entries: list[tuple[str, tuple[Slot, ...]] | float | str] = []
        self._places: dict[object, Slot] = {}
        self.zero, self.one = self.put(0.0), self.put(1.0)

    def put(self, entry: tuple[str, tuple[Slot, ...]] | float | str) -> Slot:
        if entry not in self._places:
            if len(self.entries) > limits.NMODL_WORK:
                raise TooLong
            self._places[entry] = len(self.entries)
            self.entries.append(entry)
        return self._places[entry]

    def apply(self, operation: str, *operands: Slot) -> Slot:
        values = [self.entries[operand] for operand in operands]
        if all(isinstance(value, float) for value in values):
            return self.put(numeric(operation, values))
        if operation == "where" and (isinstance(values[0], float) or operands[1] == operands[2]):
            return operands[1] if values[0] else operands[2]
        if operation in ("and", "or") and any(isinstance(value, float) for value in values):
            settles = any(isinstance(v, float) and bool(v) == (operation == "or") for v in values)
            if settles:
                return self.one if operation == "or" else self.zero
        if operation in ("*", "/") and operands[0] == self.zero:
            return self.zero
        if operation == "*" and operands[1] == self.zero:
            return self.zero
        if operation in ("+", "*") and operands[0] == (self.zero if operation == "+" else self.one):
            return operands[1]
        neutral = {"+": self.zero, "-": self.zero, "*": self.one, "/": self.one, "**": self.one}
        if operands[-1] == neutral.get(operation):
            return operands[0]
        return self.put((operation, operands))

    def operands(self, term: Slot) -> tuple[Slot, ...]:
        return entry[1] if isinstance(entry := self.entries[term], tuple) else ()

    def scaled(self, term: Slot, factor: float) -> Slot:
        return self.apply("*", self.put(factor), term)

    def needed(self, roots: Iterable[Slot], without: Container[Slot] = ()) -> list[Slot]:
        """The terms that lead to the roots, each after its operands."""
        found, stack = set(), list(roots)
        while stack:
            if (term := stack.pop()) not in found and term not in without:
                found.add(term)
                stack += entry[1] if isinstance(entry := self.entries[term], tuple) else ()
        return sorted(found)

    def inputs(self, *roots: Slot) -> list[str]:
        return [entry for t in self.needed(roots) if isinstance(entry := self.entries[t], str)]

    def evaluate(
        self,
        roots: Iterable[Slot],
        lookup: Callable[[str], Any],
        apply: Callable[[str, list[Any]], Any] = numeric,
        number: Callable[[float], Any] = float,
        known: dict[Slot, Any] | None = None,
    ) -> list[Any]:
        """Evaluate the roots, with a function each for inputs, operations and numbers."""
        values, roots = {} if known is None else known, list(roots)  # calls may share `known`
        for term in self.needed(roots, without=values):
            match self.entries[term]:
                case str(name):
                    values[term] = lookup(name)
                case (operation, operands):
                    values[term] = apply(operation, [values[operand] for operand in operands])
                case float(constant):
                    values[term] = number(constant)
        return [values[root] for root in roots]

    def replace(
        self,
        roots: Iterable[Slot],
        inputs: Mapping[str, Slot],
        rewrite: Callable[[Slot], Slot] = int,
    ) -> list[Slot]:
        return self.evaluate(
            roots,
            lambda name: inputs[name] if name in inputs else self.put(name),
            lambda operation, operands: rewrite(self.apply(operation, *operands)),
            self.put,
        )

    def substitute(self, root: Slot, terms: Mapping[Slot, Slot]) -> Slot:
        """The root term, with each key of `terms` replaced by its value."""
        new = dict(terms)
        for term in self.needed([root], without=terms):
            entry = self.entries[term]
            new[term] = term
            if isinstance(entry, tuple):
                new[term] = self.apply(entry[0], *(new[operand] for operand in entry[1]))
        return new[root]

    def slope(self, root: Slot, name: str) -> Slot:
        """The derivative of the root term with respect to the input `name`."""
        op, zero, one = self.apply, self.zero, self.one
        unknown = self.put(np.nan)  # where there is no rule, the slope still depends on the input

        def chain(operation: str, pairs: list[tuple[Slot, Slot]]) -> tuple[Slot, Slot]:
            (a, da), (b, db) = pairs[0], pairs[-1]
            value = op(operation, *(pair[0] for pair in pairs))
            if operation in _FLAT or all(pair[1] == zero for pair in pairs):
                return value, zero
            rules: dict[str, Callable[[], Slot]] = {
                "+": lambda: op("+", da, db),
                "-": lambda: op("-", da, db),
                "negative": lambda: op("negative", da),
                "*": lambda: op("+", op("*", da, b), op("*", a, db)),
                "/": lambda: op("/", op("-", da, op("*", value, db)), b),
                "exp": lambda: op("*", value, da),
                "abs": lambda: op("*", op("sign", a), da),
                "where": lambda: op("where", a, pairs[1][1], db),
                "min": lambda: op("where", op("<", a, b), da, db),
                "max": lambda: op("where", op(">", a, b), da, db),
                "**": lambda: op(
                    "+",
                    op("*", op("*", b, da), op("**", a, op("-", b, one))),
                    op("*", db, op("*", value, op("log", a))),
                ),
            }
            return value, rules[operation]() if operation in rules else op("*", unknown, value)

        def pair(entry: float | str) -> tuple[Slot, Slot]:
            return self.put(entry), one if entry == name else zero

        return self.evaluate([root], pair, chain, pair)[0][1]
