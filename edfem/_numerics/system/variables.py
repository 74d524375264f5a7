"""The unknowns that the solver works in, as a linear change of the fields.

    state = start + expansion(unknowns)        equations = combination(laws)

The unknowns are scaled so that one tolerance serves them all. A model may also let an unknown
move several fields, and sum several laws into its equation, where that conditions it better.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from edfem._numerics.lawset import Solved


class Entry(NamedTuple):
    """An entry of a sparse matrix. At each node it is scaled by a column of `Variables.factors`."""

    row: int
    column: int
    value: float
    factor: int = 0


class Unknown(NamedTuple):
    name: str
    scale: float
    is_free: bool = False  # only its gradient matters, so its mean is kept at zero
    stride: float = math.inf  # the most that it may move in one step while its start is solved for
    is_global: bool = False  # transport alone determines it, so a node cannot
    is_invariant: bool = False  # its equation only says that it does not change


class Variables:
    def __init__(self, fields: Sequence[Solved], nodes: int) -> None:
        self.columns = {field.name: index for index, field in enumerate(fields)}
        self.unknowns: list[Unknown] = []
        self.expansion: list[Entry] = []
        self.combination: list[Entry] = []
        self.plain: dict[str, int] = {}  # the fields that are unknowns, with their own laws
        self.factors, self._lent = np.ones((nodes, 1)), np.zeros((nodes, 1))
        self.algebraic = np.zeros((nodes, 0), bool)  # where an equation has no time derivative
        # Gives the fields that could take a field's place with other starting values; see `padded`.
        self.alike: Callable[[str], Sequence[str]] = lambda name: [name]

    @classmethod
    def one_each(cls, fields: Sequence[Solved], nodes: int) -> Self:
        variables = cls(fields, nodes)
        for field in fields:
            variables.add(Unknown(field.name, field.scale))
        return variables

    def __len__(self) -> int:
        return len(self.unknowns)

    @property
    def names(self) -> list[str]:
        return [unknown.name for unknown in self.unknowns]

    def add(
        self,
        unknown: Unknown,
        equation: Mapping[str, float] | None = None,
        algebraic: np.ndarray | bool = False,
    ) -> None:
        """Add an unknown, whose `equation` gives the weight of each field's law.

        By default the equation is the law of the field with the unknown's name.
        """
        slot, name = len(self), unknown.name
        self.unknowns.append(unknown)
        column = np.broadcast_to(algebraic, len(self.factors))
        self.algebraic = np.column_stack([self.algebraic, column])
        if name in self.columns:
            self.move(name, 1.0)
        if equation is None:
            self.plain[name], equation = slot, {name: 1 / unknown.scale}
        self.combination += [Entry(slot, self.columns[n], w) for n, w in equation.items()]

    def move(
        self,
        name: str,
        amount: float,
        factor: np.ndarray | None = None,
        lent: np.ndarray | None = None,
    ) -> None:
        """Let a field change by `amount` times `factor` for each SI unit of the newest unknown.

        Where the factor is zero the unknown stores nothing, and `lend` puts `lent` in its place.
        """
        if factor is not None:
            self.factors = np.column_stack([self.factors, factor])
            self._lent = np.column_stack([self._lent, 0 * factor if lent is None else lent])
        index = 0 if factor is None else self.factors.shape[1] - 1
        value = amount * self.unknowns[-1].scale
        self.expansion.append(Entry(self.columns[name], len(self) - 1, value, index))

    def only(self, slots: Sequence[int]) -> Self:
        """A copy with only the unknowns in `slots` and their equations, in that order."""
        part, places = copy.copy(self), {slot: place for place, slot in enumerate(slots)}
        part.unknowns, part.algebraic = [self.unknowns[s] for s in slots], self.algebraic[:, slots]
        part.plain = {name: places[slot] for name, slot in self.plain.items() if slot in places}
        part.expansion = [
            e._replace(column=places[e.column]) for e in self.expansion if e.column in places
        ]
        part.combination = [
            e._replace(row=places[e.row]) for e in self.combination if e.row in places
        ]
        return part

    def lend(self, storage: float) -> None:
        np.copyto(self.factors, storage * self._lent, where=self._lent > 0)

    def pinned(self, held: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """`held`, plus the free unknowns at global node 0, without which LU would be singular."""
        return held | np.outer(numbers == 0, [unknown.is_free for unknown in self.unknowns])

    def padded(self) -> tuple[list[Entry], list[Entry]]:
        """The expansion and the combination, with zeros where other starts would put an entry.

        Their pattern is compiled, and editing a starting value should not cause a compilation.
        """
        alike = [[self.columns[other] for other in self.alike(name)] for name in self.columns]
        expansion = [(s, e.column, e.factor) for e in self.expansion for s in alike[e.row]]
        combination = [(e.row, s, e.factor) for e in self.combination for s in alike[e.column]]
        return _at(expansion, self.expansion), _at(combination, self.combination)

    def combination_matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self), len(self.columns)))
        for row, column, value, _ in self.combination:
            matrix[row, column] += value
        return matrix


def _at(places: list[tuple[int, int, int]], entries: list[Entry]) -> list[Entry]:
    values = {(e.row, e.column, e.factor): e.value for e in entries}
    return [Entry(r, c, values.get((r, c, f), 0.0), f) for r, c, f in sorted(set(places))]
