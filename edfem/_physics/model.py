"""The model: its fields, their laws and what they conserve, for any solutes and compartments.

In each compartment, with volume fraction a, each solute obeys

    a dc/dt + div(a j) = membrane + sources

and each gate has an equation of its own at every point. The potentials have no laws: they follow
from the charges, by the change of variables in `_tissue/unknowns.py`.
"""

from collections.abc import Mapping
from typing import Literal

from edfem._case.checks import local_closure_obstacle
from edfem._case.schema import ECS, Spec, compartment_key
from edfem._case.sources import FormulaSource
from edfem._laws import Field, Law, Laws, Output, State, Total
from edfem._physics import equations
from edfem._physics.membrane import membrane_terms
from edfem._physics.scope import TissueSymbols
from edfem._physics.setting import Setting
from edfem._physics.sources import source_flux, switched
from edfem._physics.transport import axial_fluxes

type Closure = Literal["local", "potential", "none"]

LARGE = 10.0  # mM; a concentration's error is relative up to this, and absolute above it
_ABSENT = 1e-4  # mM, the scale of a solute that is absent at the start
_POTENTIAL = 0.02  # V, the scale of a potential
POTENTIAL, NET_CHARGE, GROSS_CHARGE = f"{ECS}.potential", "net charge", "gross charge"


def closure_of(spec: Spec, dimension: int) -> Closure:
    if spec.ecs.clamped or not any(ion.valence for ion in spec.ions.values()):
        return "none"
    if spec.solver.closure:
        return spec.solver.closure
    return "local" if dimension == 1 and not local_closure_obstacle(spec) else "potential"


class Model:
    def __init__(self, spec: Spec, closure: Closure) -> None:
        self.spec, self.closure = spec, closure
        self.in_time: dict[str, bool] = {}  # Python that uses t, by key: has it an edge in t?

    def fields(self, peaks: Mapping[str, float]) -> list[Field]:
        """`peaks` has the largest initial value of each concentration."""
        spec = self.spec
        concentrations = [
            Field(
                f"{n}.{k}",
                "mM",
                scale=min(peaks[f"{n}.{k}"], LARGE) or _ABSENT,
                kind="moved" if compartment.conducts else "local",
                relative_up_to=LARGE,
            )
            for n, compartment in spec.compartments.items()
            for k in spec.ions
        ]
        potentials = [
            Field(name, "mV", _POTENTIAL, "potential")
            for name in (POTENTIAL, *(f"{n}.v_m" for n in spec.cells))
        ]
        gates = [
            Field(f"{n}.{name}.{gate}", "1", 1.0, "local", bounds=(0, 1), settles=True)
            for n, name, table in spec.mechanisms()
            for gate in table.gate_names
        ]
        return [*concentrations, *potentials, *gates]

    def totals(self) -> list[Total]:
        spec = self.spec
        return [Total(k, tuple(f"{n}.{k}" for n in spec.compartments), "ions") for k in spec.ions]

    def turnover(self) -> list[Mapping[str, float]]:
        """What a formula of the state supplies is known only to the tolerance. So conservation is
        checked on the totals that it leaves alone, such as free plus bound calcium."""
        return [
            source.ions
            for source in self.spec.sources.values()
            if isinstance(source, FormulaSource) and source.feeds_back and not source.out_of
        ]

    def laws(self, symbols: TissueSymbols, state: State) -> Laws:
        spec, laws = self.spec, Laws({}, supplies=dict.fromkeys(self.spec.ions, 0.0))
        setting = Setting(spec, symbols, state)
        fluxes, grad_v_ecs = axial_fluxes(setting, is_local=self.closure == "local")
        if self.closure == "local":
            laws.gradients[POTENTIAL] = grad_v_ecs
        for n, compartment in spec.compartments.items():
            key = f"{compartment_key(n)}.volume_fraction"
            a = symbols.coefficient(key, compartment.volume_fraction)
            for name in (f"{n}.{k}" for k in spec.ions):
                laws.of[name] = Law(storage=a, flux=fluxes.get(name))
        self._add_membranes(setting, laws)
        self._add_sources(setting, laws)
        laws.vital = setting.under_logarithms
        return laws

    def _add_membranes(self, setting: Setting, laws: Laws) -> None:
        for n, name, table in self.spec.mechanisms():
            terms = membrane_terms(setting, n, name, table)
            self.in_time |= terms.in_time
            laws.outputs[f"{n}.{name}.flux"] = Output(terms.flux, "umol/m^2/s")
            for k, count in table.stoichiometry.items():
                outflow = setting.constant(count) * (setting.membrane_density(n) * terms.flux)
                laws.of[f"{n}.{k}"].source -= outflow
                laws.of[f"{ECS}.{k}"].source += outflow
            for gate, (opening, closing) in terms.rates.items():
                g = f"{n}.{name}.{gate}"
                laws.of[g] = Law(source=equations.gate_change(setting.values[g], opening, closing))
                laws.steady[g] = opening / (opening + closing)

    def _add_sources(self, setting: Setting, laws: Laws) -> None:
        spec, charges = self.spec, []
        dosed, charged = spec.dosed, set(spec.charged_sources)
        for name, source in spec.sources.items():
            key, flux = f"sources.{name}", source_flux(setting, name, source)
            unit = "umol/m^2/s" if source.per_area_of else "mM/s"
            laws.outputs[f"{key}.flux"] = Output(switched(setting, key, source, flux), unit)
            if key in dosed and source.formulas:
                flux += setting.symbols.correction(key)
            flux = switched(setting, key, source, flux)
            if source.per_area_of:
                flux = setting.membrane_density(source.per_area_of) * flux
            for k, count in source.stoichiometry.items():
                inflow = setting.constant(count) * flux
                laws.of[f"{source.into}.{k}"].source += inflow
                if source.out_of:
                    laws.of[f"{source.out_of}.{k}"].source -= inflow
                elif key not in dosed:  # a dose keeps its own account
                    laws.supplies[k] += inflow
            if name in charged:
                charges.append(setting.constant(spec.net_valence(source)) * flux)
        laws.integrals = {NET_CHARGE: sum(charges), GROSS_CHARGE: sum(map(abs, charges))}
