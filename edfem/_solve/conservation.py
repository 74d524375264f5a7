"""The paper's consistency checks, computed from the solved concentrations."""

import numpy as np

from edfem._case.schema import ECS
from edfem._case.units import FARADAY
from edfem._fem.space import Space
from edfem._physics import equations

# Errors are relative to the charge on the membranes, or to this if there is less, in C/m^3.
_LEAST_CHARGE = 0.02 * FARADAY


def membrane_charges(space: Space, state: np.ndarray) -> dict[str, np.ndarray]:
    """Each compartment's charge per volume of tissue that the state's v_M stand for."""
    names, charges = space.spec.state_names(), {ECS: np.zeros(len(state))}
    for n, membrane in space.membranes.items():
        charges[n] = equations.membrane_charge(*membrane, state[:, names.index(f"{n}.v_m")])
        charges[ECS] -= charges[n]
    return charges


class Conservation:
    """The largest errors so far. They are None where a reservoir or the closure voids a check."""

    def __init__(self, space: Space, origin: np.ndarray, symmetry_is_solved: bool) -> None:
        """`origin` is the state, as (node, name), that set the static charges."""
        self._space, self._origin, spec = space, origin.T, space.spec
        self._per_mole = FARADAY * np.array([ion.valence for ion in spec.ions.values()])
        self._owned, self._at_origin = slice(space.nodes.owned), membrane_charges(space, origin)
        per_volt = [
            equations.membrane_charge(*membrane, 1.0) for membrane in space.membranes.values()
        ]
        self._capacity = sum(per_volt, np.zeros(len(origin)))
        self.errors: dict[str, float | None] = dict.fromkeys(
            ("ions", "charge", "charge_symmetry", "v_m_mismatch_mV")
        )
        self._checks_charge = symmetry_is_solved
        self._largest_totals = np.zeros(len(spec.ions))

    def _raise_to(self, name: str, value: float) -> None:
        self.errors[name] = max(self.errors[name] or 0.0, self._space.nodes.largest(float(value)))

    def check(self, states: np.ndarray, imbalance: np.ndarray) -> None:
        """`states` is (name, time, node). `imbalance` is each ion's change less its supply."""
        space, count = self._space, len(self._per_mole)
        if not space.spec.closed:
            return
        totals, charges = np.zeros(count), []
        for index, (n, fraction) in enumerate(space.volume_fractions.items()):
            rows = slice(index * count, (index + 1) * count)
            totals += space.integral(states[rows, -1] * fraction)
            if self._checks_charge:
                change = np.tensordot(self._per_mole, states[rows] - self._origin[rows, None], 1)
                charges.append(fraction * change + self._at_origin[n])
        self._largest_totals = np.maximum(self._largest_totals, totals)
        self._raise_to("ions", (abs(imbalance) / np.maximum(self._largest_totals, 1e-300)).max())
        if self._checks_charge:
            net = sum(charges[1:], charges[0])
            gross = np.maximum(sum(map(abs, charges)), _LEAST_CHARGE)
            self._raise_to("charge", abs(space.integral(net) / space.integral(gross)).max())
            worst = abs(net[:, self._owned])
            self._raise_to("charge_symmetry", (worst / gross[:, self._owned]).max(initial=0))
            capacity = self._capacity[self._owned]
            if space.nodes.total(int(capacity.any())):
                volts = worst.max(axis=0)[capacity > 0] / capacity[capacity > 0]
                self._raise_to("v_m_mismatch_mV", 1e3 * volts.max(initial=0))
