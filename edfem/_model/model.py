"""The model: its fields, their laws and what they conserve, for any solutes and compartments.

In each compartment, with volume fraction a, the solutes and the water obey

    d(a c)/dt + div(a j) = membrane + reactions + sources
    da/dt + div(a u) = membrane

and each gate or state has an equation of its own at every point. The potentials and the pressure
have no laws: they keep the sums of charge and of volume, by the change of variables in
`_model/tissue/unknowns.py`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from edfem._case.schema import Spec
from edfem._files.npz import CAPACITIVE
from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.keys.spec import Closure
from edfem._model.membranes.laws import Membrane
from edfem._model.sources.keys import Decay, FormulaSource
from edfem._model.sources.laws import reaction_rate, source_flux
from edfem._model.tissue.scope import TissueSymbols
from edfem._model.tissue.site import Site
from edfem._model.transport.laws import along_the_tissue
from edfem._model.water import laws as water
from edfem._numerics.lawset import Balance, Expr, FieldSymbols, LawSet, Observable, Solved, Total

LARGE = 10.0  # mM; a concentration's error is relative up to this, and absolute above it
_ABSENT = 1e-4  # mM, the scale of a solute that is absent at the start
_POTENTIAL = 0.02  # V, the scale of a potential
_FRACTION, _PRESSURE = 0.1, 1e4  # the scales of a volume fraction, and of a pressure in Pa
SURFACE_CHARGE = f"{ECS}.capacitive_charge"
POTENTIAL, NET_CHARGE, GROSS_CHARGE = f"{ECS}.potential", "net charge", "gross charge"


class Model:
    def __init__(self, spec: Spec, closure: Closure) -> None:
        self.spec, self.closure = spec, closure

    def fields(self, peaks: Mapping[str, float]) -> list[Solved]:
        """`peaks` has the largest initial value of each concentration."""
        spec = self.spec
        concentrations = [
            Solved(
                f"{n}.{k}",
                "mM",
                scale=min(peaks[f"{n}.{k}"], LARGE) or _ABSENT,
                relative_up_to=LARGE,
            )
            for n, compartment in spec.compartments.items()
            for k, solute in spec.solutes(n).items()
        ]
        potentials = [
            Solved(name, "mV", _POTENTIAL, is_potential=True)
            for name in (POTENTIAL, *(f"{n}.v_m" for n in spec.cells))
        ]
        states = [
            Solved(
                f"{n}.{name}.{own}",
                state.unit,
                state.scale,
                bounds=(0, 1) if state.is_gate else (-math.inf, math.inf),
                may_grow=not state.is_gate,
                settles=state.initial is None and not state.is_from_file,
            )
            for n, name, table in spec.mechanisms()
            for own, state in table.local_states.items()
        ]
        fractions = [
            Solved(
                f"{n}.{FRACTION}",
                "1",
                _FRACTION,
                relative_up_to=_FRACTION,
            )
            for n in spec.swelling
        ]
        if spec.flowing and not spec.ecs.clamped:
            potentials.append(Solved(water.PRESSURE, "Pa", _PRESSURE, is_potential=True))
        # What recorded capacitive currents have put on the outside of their membranes, over F.
        charge = [Solved(SURFACE_CHARGE, "mM", LARGE)] if spec.recordings else []
        return [*concentrations, *potentials, *states, *fractions, *charge]

    def totals(self) -> list[Total]:
        spec = self.spec
        totals = [
            Total(k, tuple(f"{n}.{k}" for n in spec.compartments if k in spec.solutes(n)), "ions")
            for k in spec.ions
        ]
        if fractions := tuple(f"{n}.{FRACTION}" for n in spec.swelling):
            totals.append(Total("water", fractions, "water", is_imposed=True))
        return totals

    def turnover(self) -> list[Mapping[str, float]]:
        """A reaction, or a supply that is not linear in the state, is known only to the tolerance.
        So conservation is checked on what it leaves alone, such as free plus bound calcium."""
        return [reaction.equation.change for reaction in self.spec.reactions.values()] + [
            source.stoichiometry
            for source in self.spec.sources.values()
            if not source.out_of
            and (
                (isinstance(source, FormulaSource) and source.feeds_back)
                or (isinstance(source, Decay) and source.into in self.spec.swelling)
            )
        ]

    def feedback(self) -> list[Mapping[str, float]]:
        decays = [s for s in self.spec.sources.values() if isinstance(s, Decay) and not s.out_of]
        return [source.stoichiometry for source in decays]

    def laws(self, symbols: TissueSymbols, state: FieldSymbols) -> LawSet:
        spec, laws = self.spec, LawSet({})
        site = Site(spec, symbols, state)
        fluxes, grad_v_ecs, tortuosities = along_the_tissue(site, self.closure == "local")
        if self.closure == "local":
            laws.gradients[POTENTIAL] = grad_v_ecs
        for n in spec.compartments:
            for name in (f"{n}.{k}" for k in spec.solutes(n)):
                laws.of[name] = Balance(storage=site.value_of(n, FRACTION), flux=fluxes.get(name))
        for name in (f"{n}.{FRACTION}" for n in spec.swelling):
            laws.of[name] = Balance(flux=fluxes.get(name))
        self._add_membranes(site, laws)
        self._add_reactions(site, laws)
        self._add_sources(site, laws)
        self._add_recordings(site, laws)
        self._add_water(site, laws)
        for medium, ratio in tortuosities.items():
            n, dot, axis = medium.partition(".")
            laws.outputs[f"{n}.relative_tortuosity{dot}{axis}"] = Observable(ratio, "1")
        laws.values, laws.under_logarithms = site.values, site.under_logarithms
        laws.terms, laws.turnover, laws.feedback = site.terms, self.turnover(), self.feedback()
        return laws

    def _add_recordings(self, site: Site, laws: LawSet) -> None:
        for name, recording in self.spec.recordings.items():
            laws.of.setdefault(SURFACE_CHARGE, Balance(storage=site.value_of(ECS, FRACTION)))
            for k in recording.carriers:
                law = laws.of[SURFACE_CHARGE if k == CAPACITIVE else f"{ECS}.{k}"]
                law.source += site.symbols.fed(f"sources.{name}.{k}")

    def _add_water(self, site: Site, laws: LawSet) -> None:
        for n in self.spec.swelling:
            laws.outputs[f"{n}.osmolarity"] = Observable(water.osmolarity(site, n), "mM")
            if f"{n}.pressure" not in site.values:
                laws.outputs[f"{n}.pressure"] = Observable(water.pressure(site, n), "Pa")
            if n != ECS:
                flux = water.membrane_flux(site, n)
                laws.outputs[f"{n}.water.membrane_flux"] = Observable(flux, "um/s")
                laws.of[f"{n}.{FRACTION}"].source -= site.membrane_density(n) * flux
                laws.of[f"{ECS}.{FRACTION}"].source += site.membrane_density(n) * flux

    def _add_membranes(self, site: Site, laws: LawSet) -> None:
        found = [(Membrane(site, *entry), entry[0], entry[2]) for entry in self.spec.mechanisms()]
        for membrane, _, _ in found:
            site.fluxes |= membrane.fluxes
        for membrane, n, table in found:
            for part, moved in table.channels.items():
                flux = membrane.acting(part)
                laws.outputs[f"{membrane.name}{part}.flux"] = Observable(flux, "umol/m^2/s")
                for k, count in moved.items():
                    outflow = site.constant(count) * (site.membrane_density(n) * flux)
                    laws.of[f"{n}.{k}"].source -= outflow
                    laws.of[f"{ECS}.{k}"].source += outflow
            membrane.add_states(laws)

    def _add_reactions(self, site: Site, laws: LawSet) -> None:
        for name, reaction in self.spec.reactions.items():
            for n in reaction.compartments:
                rate = reaction_rate(site, name, reaction, n)
                rate = site.acting(f"reactions.{name}", reaction, rate, self.spec.per_volume(n))
                laws.outputs[f"reactions.{name}.{n}.rate"] = Observable(rate, "mM/s")
                for k, count in reaction.equation.change.items():
                    laws.of[f"{n}.{k}"].source += count * (site.fraction(n) * rate)

    def _add_sources(self, site: Site, laws: LawSet) -> None:
        spec, charges = self.spec, []
        inflows, supplies = defaultdict[str, list[Expr]](list), defaultdict[str, list[Expr]](list)
        dosed, charged = spec.dosed, set(spec.charged_sources)
        for name, source in spec.sources.items():
            key, flux = f"sources.{name}", source_flux(site, name, source)
            unit = "umol/m^2/s" if source.per_area_of else "mM/s"
            per = spec.per_area(source.per_area_of)
            flux = site.acting(key, source, flux, per)
            laws.outputs[f"{key}.flux"] = Observable(flux, unit)
            if key in dosed and source.formulas:
                line = site.switched(key, source, site.symbols.fed(key), per)
                flux = site.symbols.while_fed(line, flux)
            if source.per_area_of:
                flux = site.membrane_density(source.per_area_of) * flux
            for k, count in source.stoichiometry.items():
                inflow = site.constant(count) * flux
                inflows[f"{source.into}.{k}"].append(inflow)
                if source.out_of:
                    inflows[f"{source.out_of}.{k}"].append(-inflow)
                elif key not in dosed:  # a dose keeps its own account
                    supplies[k].append(inflow)
            if name in charged:
                charges.append(site.constant(spec.net_valence(source)) * flux)
        for name, terms in inflows.items():
            laws.of[name].source += _total(terms)
        laws.supplies = {k: _total(terms) for k, terms in supplies.items()}
        laws.integrals = {NET_CHARGE: _total(charges), GROSS_CHARGE: _total([*map(abs, charges)])}


def _total(terms: list[Expr]) -> Expr:
    """By halves, since a chain of hundreds of sums would be too deep for UFL."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else sum(terms)
