"""The change of variables that the solver works in.

One millivolt of v_M is only 0.002 mM of net charge on top of 120 mM, so concentrations make poor
unknowns. In each compartment the most abundant ion is therefore no unknown. Its place goes to the
quantity that its charge fixes. In a cell that is v_M. Outside it is v_E under the potential
closure, and the departure from charge symmetry under the local one. The discrete solution is the
same.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS, compartment_key
from edfem._model.tissue.equations import membrane_charge
from edfem._model.tissue.tissue import LARGE, POTENTIAL, Tissue
from edfem._numerics.lawset import Solved
from edfem._numerics.system.variables import Unknown, Variables
from edfem._support.errors import CaseError

_STRIDE = 0.25  # of v_M's scale
# Among so few solutes, any may become the most abundant with no new compilation. The code for that
# grows with their square.
_INTERCHANGEABLE = 6


class FixedCharge(NamedTuple):
    """A field that counts in a compartment's charge like an immobile ion of valence 1."""

    field: str
    compartment: str
    factor: np.ndarray | None = None  # from the field to a concentration, if it is not one


class ChargeVariables(Variables):
    """The unknowns for the solutes and the potentials. Processes add those of their own fields."""

    def __init__(
        self,
        tissue: Tissue,
        fields: Sequence[Solved],
        abundance: Mapping[str, float],
        charges: Sequence[FixedCharge],
    ) -> None:
        super().__init__(fields, tissue.space.nodes.local)
        spec = self._spec = tissue.spec
        self._scales, self._abundance = {field.name: field.scale for field in fields}, abundance
        # A bath holds the displaced ion too, so there it balances nothing. With degree 2 it must,
        # or the mass matrix would put the rate of that charge into the equation of v_E nearby.
        is_exempt = not spec.closed and not spec.ecs.clamped and tissue.space.degree == 1
        self._unbathed = 1.0 * ~tissue.in_a_bath if is_exempt else None
        self._fixed = charges
        self.displaced: dict[str, str] = {}  # the ion that gave up its place, by compartment
        if not spec.ecs.clamped:
            self._add_outside(tissue)
        for n in spec.cells:
            self._add_cell(tissue, n)
        groups = [[f"{n}.{k}" for k in spec.solutes(n)] for n in spec.compartments]
        solutes = {k: group for group in groups if len(group) <= _INTERCHANGEABLE for k in group}
        self.alike = lambda name: solutes.get(name, [name])

    def _add_outside(self, tissue: Tissue) -> None:
        self._add_solutes(ECS, displace=tissue.closure != "none")
        all_charge = self._charge_of(self._spec.compartments)
        if tissue.closure == "local":
            self.add(Unknown("charge asymmetry", LARGE, is_invariant=True), all_charge)
            self._displace(ECS, 1.0)
        elif tissue.closure == "potential":
            scale, is_free = self._scales[POTENTIAL], self._spec.closed
            potential = Unknown(POTENTIAL, scale, is_free=is_free, is_global=True)
            self.add(potential, all_charge, algebraic=True)

    def _add_cell(self, tissue: Tissue, n: str) -> None:
        self._add_solutes(n, displace=True)
        materials = tissue.materials
        capacitance, density = materials.capacitance[n], materials.membrane_density[n]
        v_m = Unknown(f"{n}.v_m", self._scales[f"{n}.v_m"], stride=_STRIDE)
        self.add(v_m, self._charge_of([n]), algebraic=capacitance == 0)
        for side, sign in ((n, 1.0), (ECS, -1.0)):
            if side in self.displaced:
                per_farad = membrane_charge(1.0, density, 1.0) / FARADAY / materials.fractions[side]
                lent = (capacitance == 0) * per_farad
                self._displace_freely(side, sign, capacitance * per_farad, lent)

    def _charge_of(self, compartments: Collection[str]) -> dict[str, float]:
        """The weights with which laws sum to that of the charge in these compartments."""
        solutes = self._spec.solutes
        ions = {f"{n}.{k}": s.valence / LARGE for n in compartments for k, s in solutes(n).items()}
        return ions | {c.field: 1 / LARGE for c in self._fixed if c.compartment in compartments}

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
        for field, _, factor in (c for c in self._fixed if c.compartment == compartment):
            self.add(Unknown(field, self._scales[field]))
            self._displace_freely(compartment, -1.0, *([] if factor is None else [factor]))

    def _displace_freely(self, compartment: str, charge: float, *factors: np.ndarray) -> None:
        """Like `_displace`, for an unknown that goes on changing at the nodes of a bath."""
        if compartment == ECS and self._unbathed is not None:
            factors = tuple(factor * self._unbathed for factor in factors) or (self._unbathed,)
        self._displace(compartment, charge, *factors)

    def _displace(self, compartment: str, charge: float, *factors: np.ndarray) -> None:
        """Let the displaced ion supply this much charge per unit of the newest unknown."""
        ion = self.displaced[compartment]
        self.move(f"{compartment}.{ion}", charge / self._spec.ions[ion].valence, *factors)
