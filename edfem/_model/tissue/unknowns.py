"""The change of variables that the solver works in.

One millivolt of v_M is 0.002 mM of net charge on top of 120 mM, so concentrations make poor
unknowns. In each compartment the most abundant ion gives its place to the quantity that its
charge fixes: v_M in a cell; and outside, v_E under the potential closure or the departure from
charge symmetry under the local one. The discrete solution is the same.

Likewise the extracellular volume is what the cells leave over, and its place goes to the pressure,
whose equation is the sum of the laws of water.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.model import LARGE, POTENTIAL, SURFACE_CHARGE, Model
from edfem._model.tissue import equations
from edfem._model.tissue.materials import Materials
from edfem._model.water.laws import PRESSURE
from edfem._numerics.lawset import Solved
from edfem._numerics.system.variables import Unknown, Variables
from edfem._support.errors import CaseError

_STRIDE = 0.25  # of v_M's scale
_LEFT_OVER = f"{ECS}.{FRACTION}"


class ChargeVariables(Variables):
    def __init__(
        self,
        model: Model,
        fields: Sequence[Solved],
        abundance: Mapping[str, float],
        materials: Materials,
        in_a_bath: np.ndarray,
    ) -> None:
        super().__init__(fields, len(materials.fractions[ECS]))
        spec = self._spec = model.spec
        self._scales, self._abundance = {field.name: field.scale for field in fields}, abundance
        # A bath holds the displaced ion too, so there it balances nothing. With degree 2 it must,
        # or the mass matrix would put the rate of that charge into the equation of v_E nearby.
        self._unbathed = 1.0 * ~in_a_bath if spec.baths and spec.mesh.degree == 1 else None
        self.displaced: dict[str, str] = {}  # the ion that gave its place, by compartment
        if not spec.ecs.clamped:
            self._add_solutes(ECS, displace=model.closure != "none")
            all_charge = self._charge_of(spec.compartments)
            if spec.recordings:  # the ions balance it, as they would an immobile one of valence 1
                self.add(Unknown(SURFACE_CHARGE, self._scales[SURFACE_CHARGE]))
                self._displace_freely(ECS, -1.0)
                all_charge[SURFACE_CHARGE] = 1 / LARGE
            if model.closure == "local":
                self.add(Unknown("charge asymmetry", LARGE, is_invariant=True), all_charge)
                self._displace(ECS, 1.0)
            elif model.closure == "potential":
                potential = Unknown(
                    POTENTIAL, self._scales[POTENTIAL], is_free=spec.closed, is_global=True
                )
                self.add(potential, all_charge, algebraic=True)
        fractions = {f"{n}.{FRACTION}": 1 / self._scales[f"{n}.{FRACTION}"] for n in spec.swelling}
        if PRESSURE in self._scales:
            pressure = Unknown(
                PRESSURE, self._scales[PRESSURE], is_free=spec.closed, is_global=True
            )
            self.add(pressure, fractions, algebraic=True)
        fixed = [f"{ECS}.{k}" for k, solute in spec.ions.items() if solute.immobile]
        self.bathed = [
            name for name in self.names if name not in (*fixed, SURFACE_CHARGE)
        ]  # those that a bath holds
        for n in spec.cells:
            self._add_solutes(n, displace=True)
            capacitance, density = materials.capacitance[n], materials.membrane_density[n]
            v_m = Unknown(f"{n}.v_m", self._scales[f"{n}.v_m"], stride=_STRIDE)
            self.add(v_m, self._charge_of([n]), algebraic=capacitance == 0)
            for side, sign in ((n, 1.0), (ECS, -1.0)):
                if side in self.displaced:
                    per_farad = equations.membrane_charge(1.0, density, 1.0) / FARADAY
                    per_farad /= materials.fractions[side]
                    self._displace_freely(
                        side, sign, capacitance * per_farad, (capacitance == 0) * per_farad
                    )
        groups = [[f"{n}.{k}" for k in spec.solutes(n)] for n in spec.compartments]
        solutes = {name: group for group in groups for name in group}
        self.alike = lambda name: solutes.get(name, [name])
        for field in fields:
            if field.name not in (*solutes, _LEFT_OVER, SURFACE_CHARGE) and not field.is_potential:
                self.add(Unknown(field.name, field.scale))
                if field.name in fractions:
                    self.move(_LEFT_OVER, -1.0)

    def _charge_of(self, compartments: Iterable[str]) -> dict[str, float]:
        solutes = self._spec.solutes
        return {f"{n}.{k}": s.valence / LARGE for n in compartments for k, s in solutes(n).items()}

    def _add_solutes(self, compartment: str, displace: bool) -> None:
        ions = self._spec.solutes(compartment)
        charges = {
            k: abs(ion.valence) * self._abundance[f"{compartment}.{k}"] for k, ion in ions.items()
        }
        if displace:
            charges = {k: charge for k, charge in charges.items() if not ions[k].immobile}
            if not any(charges.values()):
                key = f"{compartment_key(compartment)}.initial"
                raise CaseError(
                    f"{key}: no mobile ion is there to carry charge; raise one above zero"
                )
            self.displaced[compartment] = max(charges, key=charges.__getitem__)
        for k, ion in ions.items():
            if k != self.displaced.get(compartment):
                self.add(Unknown(f"{compartment}.{k}", self._scales[f"{compartment}.{k}"]))
                if displace and ion.valence:
                    balance = self._displace_freely if ion.immobile else self._displace
                    balance(compartment, -ion.valence)

    def _displace_freely(self, compartment: str, charge: float, *factors: np.ndarray) -> None:
        """For an unknown that goes on changing in a bath."""
        if compartment == ECS and self._unbathed is not None:
            factors = tuple(factor * self._unbathed for factor in factors) or (self._unbathed,)
        self._displace(compartment, charge, *factors)

    def _displace(self, compartment: str, charge: float, *factors: np.ndarray) -> None:
        """Let the displaced ion supply this much charge per unit of the newest unknown."""
        ion = self.displaced[compartment]
        self.move(f"{compartment}.{ion}", charge / self._spec.ions[ion].valence, *factors)
