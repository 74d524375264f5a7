"""The paper's consistency checks, computed from the solved concentrations."""

import numpy as np

from edfem._case.schema import ECS
from edfem._case.sources import FormulaSource
from edfem._mesh.space import Space
from edfem._physics import equations
from edfem._text.units import FARADAY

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
        # What a formula of the state supplies is known only to the tolerance. So the check is on
        # the totals that it leaves alone, such as free plus bound calcium.
        moves = [
            [source.ions.get(k, 0.0) for k in spec.ions]
            for source in spec.sources.values()
            if isinstance(source, FormulaSource) and source.feeds_back and not source.out_of
        ]
        self._turnover = np.array([m for m in moves if any(m)]).reshape(-1, len(spec.ions)).T

    def _raise_to(self, name: str, value: float) -> None:
        self.errors[name] = max(self.errors[name] or 0.0, self._space.nodes.largest(float(value)))

    def check(self, c: np.ndarray, imbalance: np.ndarray) -> None:
        """`c` is (concentration, node). `imbalance` is each ion's change less its supply."""
        space, owned = self._space, self._owned
        if not space.spec.closed:
            return
        fractions = np.array(list(space.volume_fractions.values()))
        shape = (len(fractions), len(self._per_mole), c.shape[1])
        totals = space.integral((fractions[:, None] * c.reshape(shape)).sum(axis=0))
        self._largest_totals = np.maximum(self._largest_totals, totals)
        sizes = np.maximum(self._largest_totals, 1e-300)
        error, turnover = imbalance / sizes, self._turnover / np.maximum(sizes, 1e-12)[:, None]
        if turnover.size:
            turnover /= np.linalg.norm(turnover, axis=0)
            error -= turnover @ np.linalg.lstsq(turnover, error)[0]
        if np.linalg.matrix_rank(self._turnover) < len(error):
            self._raise_to("ions", abs(error).max())
        if not self._checks_charge:
            return
        change = self._per_mole @ (c - self._origin[: len(c)]).reshape(shape)
        charges = fractions * change + list(self._at_origin.values())
        net, gross = charges.sum(axis=0), np.maximum(abs(charges).sum(axis=0), _LEAST_CHARGE)
        self._raise_to("charge", abs(space.integral(net) / space.integral(gross)))
        self._raise_to("charge_symmetry", abs(net / gross)[owned].max(initial=0))
        charged = self._capacity[owned] > 0
        if space.nodes.total(int(charged.any())):
            volts = net[owned][charged] / self._capacity[owned][charged]
            self._raise_to("v_m_mismatch_mV", 1e3 * abs(volts).max(initial=0))
