"""List every way through the IFs that decide whether a variable keeps its earlier value.

A test compares a quantity with a threshold. A quantity's thresholds cut its axis into open
stretches and points. In each of those every test on it has one answer, and a case picks one of them
for each quantity.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import product

from edfem._formulas import algebra
from edfem._formulas.formula import COMPARISONS, numeric
from edfem._model.nmodl.reader.facts import Facts
from edfem._model.nmodl.reader.tape import Slot
from edfem._support import limits

type Branch = tuple[int, ...]  # for each axis: 2k is the stretch below point k, 2k + 1 that point


@dataclass
class Axis:
    is_time: bool
    is_fixed: bool = True  # the quantity does not change during a run
    # Each test's threshold, and whether its left side rises (1) or falls (-1) along the axis.
    tests: dict[Slot, tuple[float, float]] = field(default_factory=dict)

    @property
    def points(self) -> list[float]:
        return sorted({threshold for threshold, _ in self.tests.values()})


class Branching:
    def __init__(
        self, facts: Facts, root: Slot, past: Slot, is_fixed: Callable[[str], bool]
    ) -> None:
        """`is_fixed` says which inputs keep their value during a run."""
        self._tape, self._root = facts.tape, root
        self._decided: dict[Slot, Slot] = {}
        axes: dict[Hashable, Axis] = {}
        time = algebra.frozen(facts.form(facts.tape.put("t")))
        for test, (operation, (left, right)) in self._tests_around(past).items():
            gap = algebra.added(facts.form(left), facts.form(right), -1)
            offset = gap.pop((), 0.0)
            if not gap:
                self._decided[test] = self._tape.put(numeric(operation, [offset, 0.0]))
                continue
            slope = gap[max(gap)]
            quantity = algebra.frozen(algebra.added({}, gap, 1 / slope))
            axis = axes.setdefault(quantity, Axis(is_time=quantity == time))
            axis.tests[test] = float(f"{-offset / slope:.11e}"), math.copysign(1, slope)
            axis.is_fixed &= all(map(is_fixed, self._tape.inputs(test)))
        self.axes = list(axes.values())

    def _tests_around(self, past: Slot) -> dict[Slot, tuple[str, tuple[Slot, ...]]]:
        """The comparisons of each IF that has the earlier value, `past`, in one of its branches."""
        entries, tainted, stack = self._tape.entries, {past}, []
        for term in self._tape.needed([self._root]):
            match entries[term]:
                case (operation, operands) if tainted.intersection(operands):
                    tainted.add(term)
                    if operation == "where" and tainted.intersection(operands[1:]):
                        stack.append(operands[0])
        tests = {}
        for term in self._tape.needed(stack):
            match entries[term]:
                case (operation, operands) if operation in COMPARISONS:
                    tests[term] = operation, operands
        return tests

    def __iter__(self) -> Iterator[Branch]:
        return product(*(range(2 * len(axis.points) + 1) for axis in self.axes))

    @property
    def are_too_many(self) -> bool:
        return math.prod(2 * len(axis.points) + 1 for axis in self.axes) > limits.NMODL_COUNT

    def value(self, case: Branch) -> Slot:
        answers = dict(self._decided)
        for axis, place in zip(self.axes, case, strict=True):
            points = axis.points
            for test, (threshold, sense) in axis.tests.items():
                side = sense * (place - 2 * points.index(threshold) - 1)
                answers[test] = self._tape.put(numeric(self._parts(test)[0], [side, 0.0]))
        return self._tape.substitute(self._root, answers)

    def from_below(self) -> Slot:
        """The root term, with a changing quantity that is on a threshold taken as just below it."""
        others = {}
        for axis in (axis for axis in self.axes if not axis.is_fixed):
            for test, (_, sense) in axis.tests.items():
                operation, operands = self._parts(test)
                holds_below = (operation[0] == "<") == (sense > 0)
                others[test] = self._tape.apply(operation[0] + "=" * holds_below, *operands)
        return self._tape.substitute(self._root, others)

    def _parts(self, test: Slot) -> tuple[str, tuple[Slot, ...]]:
        entry = self._tape.entries[test]
        assert isinstance(entry, tuple)
        return entry
