"""The volume fractions as fields. Each obeys

    da/dt + div(a u) = the water that crosses membranes

Where a compartment swells, the state holds c a / a(0) in place of each concentration c. That is an
amount, so the solutes' laws and the membranes' charge stay linear in the state. Where a cell type
fills only a part of a node's tissue, the state holds its volume fraction within that part.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from edfem._formulas import units
from edfem._formulas.units import GAS_CONSTANT
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import Description, TissueProcess, Uniform
from edfem._model.tissue.site import Site
from edfem._model.tissue.tissue import Tissue
from edfem._model.tissue.unknowns import ChargeVariables
from edfem._model.water import equations
from edfem._model.water.flow import SIZES, Flow
from edfem._model.water.keys import flowing, fluids
from edfem._numerics.lawset import Balance, Expr, Kind, Observable, Solved, Total
from edfem._numerics.mesh.operators import Conductance
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import System
from edfem._numerics.system.variables import Unknown
from edfem._support.errors import CaseError

_PRESSURE, _LEFT_OVER = f"{ECS}.pressure", f"{ECS}.{FRACTION}"
_FRACTION_SCALE, _PRESSURE_SCALE = 0.1, 1e4  # the second in Pa
_CLOSED = 1e-3  # a volume fraction at which a space has closed up, unless it began that small
_NEEDS_FLOW = dict.fromkeys(("osmotic_flow", "electroosmotic_mobility"), "hydraulic_conductivity")
_NEEDS_SWELLING = dict.fromkeys(
    ("stiffness", "turgor", "impermeant"), "a cell's water_permeability"
)


def impermeant_key(compartment: str) -> str:
    return f"{compartment_key(compartment)}.impermeant"


class Water(TissueProcess):
    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue)
        self._fluids, self._swelling = fluids(self.spec), self.spec.swelling
        self._flows = {n: Flow(tissue, n, self._fluids[n]) for n in flowing(self.spec)}
        self._fillings = {n: own.filling for n, own in tissue.materials.patchy.items()}
        self._has_pressure = bool(self._flows) and not self.spec.ecs.clamped
        self._impermeants = self._initial_impermeants()
        tissue.arrays |= {impermeant_key(n): own for n, own in self._impermeants.items()}
        for n in tissue.materials.among(self._flows) if ECS not in self._flows else ():
            if self._has_pressure and set(self._flows) <= set(tissue.materials.patchy):
                raise CaseError(
                    f"ecs.hydraulic_conductivity: fluid flows along {n}, which is absent in "
                    "places, and nothing sets the pressure there; give this key a value"
                )

    def _initial_impermeants(self) -> Nodal:
        """X / a at the start. In a cell the default is what keeps water from crossing then."""
        spec, materials, initial = self.spec, self.tissue.materials, self.tissue.initial
        found = {n: materials.nodal(n, "impermeant", spec.per_volume(n)) for n in self._swelling}
        solutes = {n: sum(initial[f"{n}.{k}"] for k in spec.solutes(n)) for n in found}
        for n in (n for n in found if n != ECS and not self._fluids[n].impermeant):
            turgor = materials.nodal(n, "turgor", spec.presence(n))
            found[n] = solutes[ECS] + found[ECS] - solutes[n]
            found[n] += turgor / (GAS_CONSTANT * spec.temperature)
            found[n][materials.absent(n)] = 0
            if (lack := self.tissue.space.nodes.largest(-found[n].min(initial=0))) > 1e-9:
                raise CaseError(
                    f"cells.{n}.impermeant: to balance the water at the start it would be "
                    f"{-lack:.4g} mM; give it a value, or raise ecs.impermeant"
                )
        return found

    def initial_values(self) -> Nodal:
        return {f"{n}.{FRACTION}": self.tissue.materials.fractions[n] for n in self._swelling}

    def fields(self) -> list[Solved]:
        scale = _FRACTION_SCALE
        pressure = Solved(_PRESSURE, "Pa", _PRESSURE_SCALE, is_potential=True)
        return [pressure] * self._has_pressure + [
            Solved(f"{n}.{FRACTION}", "1", scale, Kind.VOLUME_FRACTION, n, relative_up_to=scale)
            for n in self._swelling
        ]

    def add_unknowns(self, variables: ChargeVariables) -> None:
        """The ecs has the volume that the cells leave over, so that is no unknown.

        Its place goes to the pressure, whose equation is the sum of the laws of water.
        """
        weights = dict.fromkeys(self.initial_values(), 1 / _FRACTION_SCALE)
        if self._has_pressure:
            pressure = Unknown(_PRESSURE, _PRESSURE_SCALE, is_free=self.spec.closed, is_global=True)
            variables.add(pressure, weights, algebraic=True)
        for n in (n for n in self._swelling if n != ECS):
            variables.add(Unknown(f"{n}.{FRACTION}", _FRACTION_SCALE))
            variables.move(_LEFT_OVER, -1.0, self._fillings.get(n))

    def totals(self) -> list[Total]:
        fractions = tuple(self.initial_values())
        return [Total("water", fractions, "water", is_imposed=True)] if fractions else []

    def media(self) -> dict[str, Conductance]:
        return {name: m for flow in self._flows.values() for name, m in flow.media.items()}

    def prepare(self, site: Site) -> None:
        """Turn the state's amounts into concentrations. A bath holds concentrations already."""
        for n in self._swelling:
            if (filling := site.symbols.material(n, "filling")) is not None:
                site.values[f"{n}.{FRACTION}"] *= filling
                site.laws.of[f"{n}.{FRACTION}"] = Balance(filling)
            ratio = held = self._concentrating(site, n)
            if n == ECS and not (self.spec.closed or self.spec.ecs.clamped):
                is_bathed = ufl.gt(site.symbols.bathed(self.tissue.in_a_bath), 0.5)
                held = ufl.conditional(is_bathed, 1.0, ratio)
            for k, solute in self.spec.solutes(n).items():
                site.values[f"{n}.{k}"] *= ratio if solute.immobile else held

    def to_state(self, values: Nodal) -> None:
        for n in self._swelling:
            swollen = values[f"{n}.{FRACTION}"] / self.tissue.materials.fractions[n]
            values[f"{n}.{FRACTION}"] = values[f"{n}.{FRACTION}"] / self._fillings.get(n, 1.0)
            self._scale_solutes(values, n, swollen, slice(None))

    def to_values(self, state: Nodal, nodes: np.ndarray | slice) -> None:
        for n in self._swelling:
            if n in self._fillings:
                state[f"{n}.{FRACTION}"] = state[f"{n}.{FRACTION}"] * self._fillings[n][nodes]
            first = self.tissue.materials.fractions[n][nodes]
            self._scale_solutes(state, n, first / state[f"{n}.{FRACTION}"], nodes)

    def _scale_solutes(
        self, values: Nodal, n: str, factor: np.ndarray, nodes: np.ndarray | slice
    ) -> None:
        for k, solute in self.spec.solutes(n).items():
            is_held = self.tissue.in_a_bath[nodes] & (not solute.immobile) | self.spec.ecs.clamped
            values[f"{n}.{k}"] = values[f"{n}.{k}"] * np.where(is_held & (n == ECS), 1, factor)

    def _concentrating(self, site: Site, n: str) -> Expr:
        """a(0) / a, by which a fixed amount is concentrated. A clamped ecs is a reservoir."""
        if n == ECS and self.spec.ecs.clamped:
            return 1.0
        return site.value_of(n, FRACTION) / site.fraction(n)

    def add_laws(self, site: Site) -> None:
        outputs, osmolarity = site.laws.outputs, {}
        for n in self._swelling:
            site.add(f"{n}.{FRACTION}")
            impermeant = site.symbols.array(impermeant_key(n)) * self._concentrating(site, n)
            osmolarity[n] = sum(site.values[f"{n}.{k}"] for k in site.ions[n]) + impermeant
            outputs[f"{n}.osmolarity"] = Observable(osmolarity[n], "mM")
            pressure = site.values.get(_PRESSURE, 0.0)
            if n != ECS:
                stretch = site.own(n, site.fraction(n) - site.value_of(n, FRACTION))
                turgor, stiffness = (
                    site.value_of(n, key, self.spec.presence(n)) for key in ("turgor", "stiffness")
                )
                excess = equations.excess_pressure(turgor, stiffness, stretch)
                pressure = pressure + excess
            if f"{n}.pressure" not in site.values:
                outputs[f"{n}.pressure"] = Observable(pressure, "Pa")
            if n != ECS:
                self._add_osmosis(site, n, excess, osmolarity[n] - osmolarity[ECS])
            if n in self._flows:
                self._flows[n].add_laws(site, pressure, impermeant)

    def _add_osmosis(self, site: Site, n: str, pressure: Expr, osmolarity: Expr) -> None:
        flux = 0.0
        if getattr(self._fluids[n], "water_permeability", None):
            permeability = site.value_of(n, "water_permeability", self.spec.per_area(n))
            flux = equations.membrane_water_flux(permeability, pressure, osmolarity, site.psi)
            flux = site.where_present(flux, Extent(compartments=(n,)))
        site.laws.outputs[f"{n}.water.membrane_flux"] = Observable(flux, "um/s")
        site.add(f"{n}.{FRACTION}", -site.membrane_density(n) * flux)
        site.add(_LEFT_OVER, site.membrane_density(n) * flux)

    def begin(self, values: Nodal, system: System) -> None:
        """A bath holds the pressure at zero."""
        materials = self.tissue.materials
        for n in materials.among(self._swelling):
            np.copyto(values[f"{n}.{FRACTION}"], materials.fractions[n], where=materials.absent(n))
        if self._has_pressure:
            values[_PRESSURE][self.tissue.in_a_bath] = 0
            system.held[self.tissue.in_a_bath, system.variables.names.index(_PRESSURE)] = True

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterator[str]:
        for n, fluid in self._fluids.items():
            idle = {} if n in self._flows else _NEEDS_FLOW
            idle = idle | ({} if n in self._swelling else _NEEDS_SWELLING)
            for key in sorted(fluid.model_fields_set & set(idle)):
                if (value := getattr(fluid, key)) and getattr(value, "uniform", None) != 0:
                    yield f"{compartment_key(n)}.{key}: it has no effect without {idle[key]}"

    def note(self, saved: Nodal, system: System) -> None:
        for flow in self._flows.values():
            flow.note(saved, system.graph.ends)

    def findings(self, system: System) -> Iterator[str]:
        return (f"mesh: {own}" for flow in self._flows.values() for own in flow.findings())

    def describe(self, description: Description) -> None:
        for n in self._flows:
            description.model["flowing"][n] = {"osmotic": self._fluids[n].osmotic_flow}
            for key in SIZES:
                description.properties[f"{n}.{key}"] = self.tissue.materials.nodal(n, key)[None]
                if getattr(self._fluids[n], key):
                    description.by_cell[f"{n}.{key}"] = self.tissue.materials.by_cell(n, key)

    def breakdown(self, terms: NodalTerms) -> str | None:
        space = self.tissue.space
        for n in self._swelling:
            fraction = terms.state[:, terms.system.columns[f"{n}.{FRACTION}"]]
            first = self.tissue.materials.fractions[n] / self._fillings.get(n, 1.0)
            is_closed = fraction < np.minimum(_CLOSED, 0.01 * first)
            if space.nodes.total(int(is_closed.any())):
                here = space.where(space.x[is_closed.argmax()]) if is_closed.any() else ""
                remedy = "stiffer cells, or ecs.impermeant" if n == ECS else f"cells.{n}.impermeant"
                return (
                    f"{n}.{FRACTION} has fallen to zero at {max(space.comm.allgather(here))}: that "
                    f"space has closed up. Hold water in it with {remedy}, or weaken what drains it"
                )
        return None

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        """Keys that refer to the initial volume must move with it."""
        changes, nodal = {}, self.tissue.materials.nodal
        for n in self._swelling:
            fraction, before = rest[f"{n}.{FRACTION}"], self.tissue.materials.fractions[n]
            diluted = 1.0 if n == ECS and self.spec.ecs.clamped else before / fraction
            found = {
                FRACTION: (fraction, "1"),
                "impermeant": (self._impermeants[n] * diluted, "mM"),
            }
            if n != ECS:
                turgor, stiffness = nodal(n, "turgor"), nodal(n, "stiffness")
                found["turgor"] = (
                    equations.excess_pressure(turgor, stiffness, fraction - before),
                    "Pa",
                )
            for name, (values, unit) in found.items():
                value = uniform(f"{n}.{name}", values)
                changes[f"{compartment_key(n)}.{name}"] = units.written(value, unit, digits=12)
        return changes
