"""The change of variables that the solver works in.

One millivolt of v_M is 0.002 mM of net charge on top of 120 mM, so concentrations make poor
unknowns. In each compartment the most abundant ion gives its place to the quantity that its
charge fixes: v_M in a cell; and outside, v_E under the potential closure or the departure from
charge symmetry under the local one. The discrete solution is the same.

    state = start + expansion(unknowns)        equations = combination(balances)
"""

from typing import NamedTuple

import numpy as np

from edfem._case.schema import ECS, compartment_key
from edfem._errors import CaseError
from edfem._mesh.space import Space
from edfem._physics import equations
from edfem._physics.model import Closure
from edfem._text.units import FARADAY

# What a tolerance is relative to: a concentration up to LARGE, a potential or a gate always.
LARGE, _POTENTIAL, _GATE = 10.0, 0.02, 1.0
TRACE = 1.0  # mM; below this a concentration can change many times over in a few steps
_ABSENT = 1e-4  # mM, the scale of an ion that is absent at the start


class Entry(NamedTuple):
    """An entry of a sparse matrix, to be multiplied at each node by one of its `factors`."""

    row: int
    column: int
    value: float
    factor: int = 0


class Unknowns:
    def __init__(self, space: Space, closure: Closure, initial: np.ndarray) -> None:
        spec = self._spec = space.spec
        self._state_names = spec.state_names()
        self._peaks = np.max(space.comm.allgather(initial.max(axis=0, initial=0)), axis=0)
        peaks = self._peaks[: spec.concentration_count]
        self.concentration_scales = np.where(peaks > 0, np.minimum(peaks, LARGE), _ABSENT)
        self.names: list[str] = []
        self.scales: list[float] = []
        self.expansion: list[Entry] = []
        self.combination: list[Entry] = []
        self.concentrations: list[tuple[int, int]] = []  # (unknown, state) where they are one
        self.displaced: dict[str, str] = {}
        self.outer: list[int] = []  # the unknowns of the extracellular space
        factors = [np.ones(space.nodes.local)]
        per_farad = [0 * factors[0]]  # where a membrane has no capacitance

        if not spec.ecs.clamped:
            self._add_ions(ECS, displace=closure != "none")
            if closure == "local":
                self._add("charge asymmetry", LARGE, list(spec.compartments))
                self._displace(ECS, 1.0)
            elif closure == "potential":
                self._add(f"{ECS}.potential", _POTENTIAL, list(spec.compartments))
            self.outer = list(range(len(self.names)))
        for n in spec.cells:
            self._add_ions(n, displace=True)
            self._add(f"{n}.v_m", _POTENTIAL, [n])
            per_volt = equations.membrane_charge(*space.membranes[n], 1.0) / FARADAY
            for side, sign in ((n, 1.0), (ECS, -1.0)):
                if side in self.displaced:
                    self._displace(side, sign, len(factors))
                    factors.append(per_volt / space.volume_fractions[side])
                    capacitance, density = space.membranes[n]
                    bare = (capacitance == 0) * density / FARADAY
                    per_farad.append(bare / space.volume_fractions[side])
        for gate in self._state_names[self._state(f"{ECS}.potential") + 1 + len(spec.cells) :]:
            self._add(gate, _GATE)

        self.factors, self._per_farad = np.column_stack(factors), np.column_stack(per_farad)
        self.potential = self.names.index(f"{ECS}.potential") if closure == "potential" else None
        self.algebraic = np.zeros((space.nodes.local, len(self.names)), bool)
        for n, (capacitance, _) in space.membranes.items():
            self.algebraic[:, self.names.index(f"{n}.v_m")] = capacitance == 0
        if self.potential is not None:
            self.algebraic[:, self.potential] = True

    def __len__(self) -> int:
        return len(self.names)

    def lend_capacitance(self, capacitance: float) -> None:
        """Give it to the membranes that have none of their own."""
        np.copyto(self.factors, capacitance * self._per_farad, where=self._per_farad > 0)

    def _state(self, name: str) -> int:
        return self._state_names.index(name)

    def _add(self, name: str, scale: float, charge_of: list[str] | None = None) -> None:
        """An unknown, whose equation is its own balance or that of some compartments' charge."""
        slot = len(self.names)
        self.names.append(name)
        self.scales.append(scale)
        if name in self._state_names:
            self.expansion.append(Entry(self._state(name), slot, scale))
        if charge_of is None:
            self.combination.append(Entry(slot, self._state(name), 1 / scale))
        for n in charge_of or ():
            for k, ion in self._spec.ions.items():
                self.combination.append(Entry(slot, self._state(f"{n}.{k}"), ion.valence / LARGE))

    def _add_ions(self, compartment: str, displace: bool) -> None:
        ions = self._spec.ions
        peaks = {k: self._peaks[self._state(f"{compartment}.{k}")] for k in ions}
        if displace:
            chosen = max(ions, key=lambda k: abs(ions[k].valence) * peaks[k])
            if not ions[chosen].valence * peaks[chosen]:
                key = f"{compartment_key(compartment)}.initial"
                raise CaseError(f"{key}: no ion is there to carry charge; raise one above zero")
            self.displaced[compartment] = chosen
        for k, ion in ions.items():
            if k != self.displaced.get(compartment):
                name = f"{compartment}.{k}"
                self.concentrations.append((len(self.names), self._state(name)))
                self._add(name, self.concentration_scales[self._state(name)])
                if displace and ion.valence:
                    self._displace(compartment, -ion.valence)

    def _displace(self, compartment: str, charge: float, factor: int = 0) -> None:
        """Let the displaced ion supply this much charge per unit of the newest unknown."""
        ion = self.displaced[compartment]
        value = charge * self.scales[-1] / self._spec.ions[ion].valence
        row = self._state(f"{compartment}.{ion}")
        self.expansion.append(Entry(row, len(self.names) - 1, value, factor))

    def padded(self) -> tuple[list[Entry], list[Entry]]:
        """Both matrices, with zeros wherever displacing another ion would put an entry.

        Their pattern is compiled, and must not depend on the initial values.
        """
        ions = len(self._spec.ions)

        def alike(state: int) -> range:
            if state >= self._spec.concentration_count:
                return range(state, state + 1)
            return range(state - state % ions, state - state % ions + ions)

        expansion = [(s, e.column, e.factor) for e in self.expansion for s in alike(e.row)]
        combination = [(e.row, s, e.factor) for e in self.combination for s in alike(e.column)]
        return _at(expansion, self.expansion), _at(combination, self.combination)

    def combination_matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self), len(self._state_names)))
        for row, column, value, _ in self.combination:
            matrix[row, column] += value
        return matrix


def _at(places: list[tuple[int, int, int]], entries: list[Entry]) -> list[Entry]:
    values = {(e.row, e.column, e.factor): e.value for e in entries}
    return [Entry(r, c, values.get((r, c, f), 0.0), f) for r, c, f in sorted(set(places))]
