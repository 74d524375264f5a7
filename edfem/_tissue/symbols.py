"""The values behind the symbols in the equations."""

from collections.abc import Callable

import numpy as np

from edfem._case.values import Varying
from edfem._mesh.space import Space
from edfem._physics.equations import Expr


class SymbolTable:
    """Records what each symbol stands for. `make(kind, index)` gives the UFL for a new one."""

    def __init__(self, space: Space, make: Callable[[str, int], Expr]) -> None:
        self._space, self._make = space, make
        self._known: dict[tuple[str, object], Expr] = {}
        self._state_names = space.spec.state_names()
        self._columns: list[Callable[[np.ndarray, np.ndarray], np.ndarray]] = []
        self.constants: list[float] = []
        self.controls = ["t", *space.spec.timed]
        self.corrections: dict[str, int] = {}  # each one's column of the coefficients

    def constant(self, value: float) -> Expr:
        self.constants.append(value)
        return self._make("constants", len(self.constants) - 1)

    def control(self, key: str) -> Expr:
        if ("control", key) not in self._known:
            self._known["control", key] = self._make("controls", self.controls.index(key))
        return self._known["control", key]

    def _column(self, key: tuple[str, object], values: Callable[..., np.ndarray]) -> Expr:
        if key not in self._known:
            self._columns.append(values)
            self._known[key] = self._make("coefficients", len(self._columns) - 1)
        return self._known[key]

    def coefficient(self, key: str, value: Varying) -> Expr:
        space = self._space  # not through self: a cycle would keep the mesh after the run
        if value.uniform is not None and ("value", key) not in self._known:
            self._known["value", key] = self.constant(value.uniform)
        return self._column(("value", key), lambda *_: space.nodal(key, value))

    def position(self, axis: int) -> Expr:
        x = self._space.x
        return self._column(("position", axis), lambda *_: x[:, axis])

    def coverage(self, region: str) -> Expr:
        space = self._space
        return self._column(("region", region), lambda *_: space.coverage(region))

    def correction(self, key: str) -> Expr:
        self.corrections.setdefault(key, self.width)
        return self._column(("correction", key), lambda initial, _: np.zeros(len(initial)))

    def initial(self, name: str) -> Expr:
        compartment, _, entry = name.partition(".")
        given = self._space.spec.compartments[compartment].initial.get(entry)
        if given and given.uniform is not None:
            return self.coefficient(f"initial.{name}", given)
        index = self._state_names.index(name)
        return self._column(("initial", name), lambda initial, baseline: initial[:, index])

    def baseline(self, name: str) -> Expr:
        index = self._state_names.index(name)
        return self._column(("baseline", name), lambda initial, baseline: baseline[:, index])

    @property
    def width(self) -> int:
        return len(self._columns)

    def coefficients(self, initial: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        """A row for each local node."""
        columns = [values(initial, baseline) for values in self._columns]
        return np.column_stack([np.empty((len(initial), 0)), *columns])
