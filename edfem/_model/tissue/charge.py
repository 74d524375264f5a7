"""The paper's checks of charge symmetry, computed from the solved concentrations."""

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS
from edfem._model.tissue import equations
from edfem._model.tissue.initial import Nodal, counter_charge, net_charge
from edfem._model.tissue.tissue import Tissue

CHECKS = ("charge", "charge_symmetry", "v_m_mismatch_mV")
# Errors are relative to the charge on the membranes, or to this if there is less, in C/m^3.
_LEAST_CHARGE = 0.02 * FARADAY


class Charges:
    def __init__(self, tissue: Tissue, origin: Nodal) -> None:
        """`origin` has the values that set the static charges."""
        self._tissue, self.origin, materials = tissue, origin, tissue.materials
        self._capacity = np.zeros(tissue.space.nodes.local)
        self._at_origin = {ECS: self._capacity.copy()}  # per volume of tissue
        for n, capacitance in materials.capacitance.items():
            per_volt = equations.membrane_charge(capacitance, materials.membrane_density[n], 1.0)
            self._capacity += per_volt * ~materials.absent(n)
            self._at_origin[n] = per_volt * origin[f"{n}.v_m"]
            self._at_origin[ECS] -= self._at_origin[n]

    def static(self, n: str) -> np.ndarray:
        """A compartment's static charge in mM, at its volume in the origin."""
        spec, fraction = self._tissue.spec, self._tissue.materials.fraction(n, self.origin)
        mobile = net_charge(spec, {k: self.origin[f"{n}.{k}"] for k in spec.solutes(n)})
        return self._at_origin[n] / (FARADAY * fraction) - mobile

    def errors(self, values: Nodal) -> dict[str, float]:
        spec, space, origin = self._tissue.spec, self._tissue.space, self.origin
        charges = []
        for n in spec.compartments:
            now, before = (self._tissue.materials.fraction(n, v) for v in (values, origin))
            change = {
                k: values[f"{n}.{k}"] * (now / before) - origin[f"{n}.{k}"] for k in spec.solutes(n)
            }
            gained = before * net_charge(spec, change)
            if (name := counter_charge(n)) in values:
                gained += values[name] - origin[name]
            charges.append(FARADAY * gained + self._at_origin[n])
        net, gross = np.sum(charges, axis=0), np.maximum(np.abs(charges).sum(axis=0), _LEAST_CHARGE)
        errors = [abs(space.integral(net) / space.integral(gross)), abs(net / gross).max(initial=0)]
        charged = self._capacity > 1e-3 * space.nodes.largest(self._capacity.max(initial=0))
        if space.nodes.total(int(charged.any())):
            errors.append(1e3 * abs(net[charged] / self._capacity[charged]).max(initial=0))
        return {
            name: space.nodes.largest(float(e)) for name, e in zip(CHECKS, errors, strict=False)
        }
