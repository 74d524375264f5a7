"""A result's quantities on the meshes that an adaptive run was solved on, one for each output."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from edfem._model.tissue.quantities import Derivation
from edfem._numerics.grid import Grid
from edfem._results.fieldfile import FieldReader
from edfem._results.stages import Stages

type _Named = Mapping[str, Derivation]
_ONLY = np.array([0])  # the one time in such a file


class FineMeshes:
    def __init__(self, reader: FieldReader, given: _Named) -> None:
        """`given` has the quantities on the user's mesh."""
        self._given = given
        # A figure goes back and forth between the start and one other time.
        self._file = lru_cache(2)(lambda index: (own := reader.fine(index), Stages(own)))

    def grid(self, index: int) -> Grid:
        return self._file(index)[0].grid

    def at_points(self, points: np.ndarray) -> dict[str, Derivation]:
        located = lru_cache(2)(lambda index: self._file(index)[1].at_points(points))
        return self._joined(located, lambda: located(0))

    def at_nodes(self, index: int) -> dict[str, Derivation]:
        """Those of one output's mesh, whatever time is asked for."""
        first = lru_cache(1)(lambda: self._file(0)[1].at_points(self.grid(index).points))
        return self._joined(lambda _: self._file(index)[1].at_nodes, first)

    def _joined(
        self, at: Callable[[int], _Named], first: Callable[[], _Named]
    ) -> dict[str, Derivation]:
        def one(name: str, index: int) -> np.ndarray:
            own = at(index)

            def change(base: str) -> np.ndarray:
                return own[base].compute(_ONLY) - first()[base].compute(_ONLY)

            if base := own[name].deviation_of:  # a file knows nothing of the start
                return change(base)
            compartment, _, last = name.partition(".")
            if last == "unit_charge" and (counter := f"{compartment}.counter_charge") in own:
                fraction = own[f"{compartment}.volume_fraction"].compute(_ONLY)
                return own[name].compute(_ONLY) + change(counter) / fraction
            return own[name].compute(_ONLY)

        def compute(name: str, times: np.ndarray) -> np.ndarray:
            return np.concatenate([one(name, int(index)) for index in times] or [one(name, 0)[:0]])

        return {name: replace(q, compute=partial(compute, name)) for name, q in self._given.items()}
