"""The laws of membrane mechanisms: the solutes that they move, and their gates and states."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl

from edfem._formulas import units
from edfem._formulas.formula import Formula
from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import ECS
from edfem._model.membranes.builtin import FLUXES, RATES, Rates
from edfem._model.membranes.declared import FormulaMechanism, PythonMechanism
from edfem._model.membranes.keys import BuiltIn, Kir, MechanismTable
from edfem._model.membranes.on_surfaces import note_rough_values, shares_by_region, surface_density
from edfem._model.tissue.equations import nernst_potential, thermal_voltage
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import TableProcess, Uniform
from edfem._model.tissue.scope import Names, Scope, lookup
from edfem._model.tissue.site import Site
from edfem._model.tissue.supports import Support
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.lawset import Expr, Kind, Observable, Solved
from edfem._support.errors import CaseError


class OnMembrane[T: MechanismTable](TableProcess[T]):
    """One mechanism of one cell. A subclass says where its fluxes and its rates come from."""

    def __init__(self, tissue: Tissue, key: str, table: T) -> None:
        super().__init__(tissue, key, table)
        _, self.cell, _, name = key.split(".")
        self.name, self.prefix = f"{self.cell}.{name}", f"{self.cell}.{name}."
        self.extent = Extent(table.region, self.spec.per_area(self.cell), (self.cell,))
        self._density = surface_density(tissue, key, self.cell, table) if table.surface else None
        if self._density is not None:
            self.extent = Extent(table.region, {}, (self.cell,), self._density > 0)
            tissue.arrays[key] = self._density
            note_rough_values(tissue, key, table, self._density)

    def supports(self) -> dict[str, Support]:
        if self._density is None:
            return {}
        shares = partial(shares_by_region, self.tissue, self.key, self.cell, self.table)
        return {self.prefix: Support(self.name, self.cell, 1e-6 * self._density, shares)}

    def surfaces(self) -> Nodal:
        space = self.tissue.space
        if self._density is None:
            return {}
        return {self.name: (self._density * space.volume)[: space.nodes.owned]}

    def extents(self) -> list[Extent]:
        return [self.extent]

    def flux(self, site: Site, part: str) -> Expr:
        """The outward flux of one of `table.channels`, per area of membrane."""
        raise NotImplementedError

    def gate_rates(self, site: Site) -> Rates:
        return {}

    def state_rates(self, site: Site) -> dict[str, Expr]:
        return {}

    def initial_values(self) -> Nodal:
        return {
            self.prefix + own: self.tissue.regions.nodal(key, value, per=self.extent.per)
            for own, key, value in self._given_states()
        }

    def _given_states(self) -> Iterator[tuple[str, str, Varying]]:
        """The gates and states that have an initial value, each with its key and that value."""
        for own, state in self.table.local_states.items():
            if state.initial:
                kind = "gates" if state.is_gate else "states"
                yield own, f"{self.key}.{kind}.{own}.initial", state.initial

    def fields(self) -> list[Solved]:
        return [
            Solved(
                self.prefix + own,
                state.unit,
                state.scale,
                Kind.STATE,
                self.cell,
                bounds=(0, 1) if state.is_gate else (-math.inf, math.inf),
                may_grow=not state.is_gate,
                settles=state.initial is None and not state.is_from_file,
            )
            for own, state in self.table.local_states.items()
        ]

    def prepare(self, site: Site) -> None:
        """Other formulas may read its fluxes, which are built when they are first asked for."""

        def offered(part: str) -> Expr:
            return site.switched(self.key, self._when_on(site, part), self.extent)

        for part in self.table.channels:
            site.offered[f"{self.name}{part}.flux"] = partial(offered, part)

    def _when_on(self, site: Site, part: str) -> Expr:
        return site.once((self.key, part), lambda: site.guarded(self.flux(site, part)))

    def add_laws(self, site: Site) -> None:
        is_spread = self._density is None
        area = site.membrane_density(self.cell) if is_spread else site.symbols.array(self.key)
        for part, moved in self.table.channels.items():
            flux = site.acting(self.key, self._when_on(site, part), self.extent)
            site.laws.outputs[f"{self.name}{part}.flux"] = Observable(flux, "umol/m^2/s", self.key)
            for k, count in moved.items():
                outflow = site.constant(count) * (area * flux)
                site.add(f"{self.cell}.{k}", -outflow)
                site.add(f"{ECS}.{k}", outflow)

        def averaged(rate: Expr) -> Expr:
            return site.averaged(self.key, site.guarded(rate), self.extent, of_a_gate=True)

        for gate, rates in self.gate_rates(site).items():
            name, (opening, closing) = self.prefix + gate, map(averaged, rates)
            rate = opening * (1 - site.values[name]) - closing * site.values[name]
            site.add(name, site.where_present(rate, self.extent))
            site.laws.steady[name] = site.where_present(opening / (opening + closing), self.extent)
        for state, rate in self.state_rates(site).items():
            site.add(self.prefix + state, site.where_present(averaged(rate), self.extent))

    def names(self, site: Site, states: Iterable[str] = ()) -> Names:
        """The names of the membrane, such as v_m and E.K, beside those of the whole tissue."""
        cell, valences = self.cell, {k: ion.valence for k, ion in self.spec.ions.items()}

        def nernst(get: Callable[[str], Expr], k: str) -> Expr:
            ratio = get(f"{ECS}.{k}") / get(f"{cell}.{k}")
            return nernst_potential(valences[k], ufl.ln(ratio), site.psi)

        names = site.shared_names(site.symbols.initial)
        names |= {"psi": lambda: site.psi, "ion": lambda: getattr(self.table, "ion", None)}
        names["valence"] = lambda: valences
        inside, outside = site.ions[cell], site.ions[ECS]
        own = {"v_m": f"{cell}.v_m"} | {state: self.prefix + state for state in states}
        own |= {f"inside.{k}": f"{cell}.{k}" for k in inside}
        own |= {f"outside.{k}": f"{ECS}.{k}" for k in outside}
        for prefix, get in (("", site.values.__getitem__), ("initial.", site.symbols.initial)):
            names |= {prefix + short: partial(get, full) for short, full in own.items()}
            for k in (k for k in inside if k in outside and valences[k]):
                names[f"{prefix}E.{k}"] = partial(nernst, get, k)
        return names

    def scope(self, site: Site) -> Scope:
        """Those names, with its own gates, states and parameters."""

        def make() -> Scope:
            names = self.names(site, self.table.local_states)
            return Scope(names | site.parameters(self.key, self.table), read=self.names_read)

        return site.once(self.key, make)

    def why_unsettled(self, own: Solved) -> str:
        name = own.name.removeprefix(self.prefix)
        if self.table.local_states[name].is_gate:
            return (
                f"{self.key}.gates.{name}: at the initial values its steady state is not between "
                "0 and 1; check its formulas"
            )
        return (
            f"{self.key}.states.{name}: at the initial values it has no steady state, or many; "
            "give it an initial value"
        )

    def gains(self, seen: Nodal) -> Nodal:
        outflows = self.table.outflows(self.name, seen)
        return {
            f"{side}.{k}": sign * flux
            for k, flux in outflows.items()
            for side, sign in ((self.cell, -1), (ECS, 1))
        }

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        for own, key, _ in self._given_states():
            name, unit = self.prefix + own, self.table.local_states[own].unit
            changes[key] = units.written(uniform(name, rest[name]), unit)
        return changes


class ByType(OnMembrane[BuiltIn]):
    table_type = BuiltIn

    def flux(self, site: Site, part: str) -> Expr:
        site.laws.smooth.add(self.key)
        return FLUXES[self.table.type](self.scope(site))

    def gate_rates(self, site: Site) -> Rates:
        return RATES[self.table.type](self.scope(site)) if self.table.gate_names else {}

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        """Kir's default references are initial values, and must not move with those."""
        if not isinstance(self.table, Kir):
            return {}
        names = f"{ECS}.K", f"{self.cell}.K"
        outside, inside = (uniform(name, self.tissue.initial[name]) for name in names)
        psi = thermal_voltage(self.spec.temperature)
        reversal = nernst_potential(self.spec.ions["K"].valence, np.log(outside / inside), psi)
        references = {"reference_K": (outside, "mM"), "reference_E": (reversal, "mV")}
        return {
            f"{self.key}.{name}": units.written(*value)
            for name, value in references.items()
            if not getattr(self.table, name)
        }


class ByFormula(OnMembrane[FormulaMechanism]):
    table_type = FormulaMechanism

    def _value(self, site: Site, formula: Formula | None) -> Expr:
        assert formula
        return to_ufl(formula, lookup(self.scope(site)), site.constant)

    def flux(self, site: Site, part: str) -> Expr:
        return self._value(site, self.table.channel_formulas[part])

    def gate_rates(self, site: Site) -> Rates:
        rates, value = {}, partial(self._value, site)
        for name, gate in self.table.gates.items():
            if gate.alpha:
                rates[name] = value(gate.alpha), value(gate.beta)
            else:
                steady, tau = value(gate.steady), value(gate.tau)
                rates[name] = steady / tau, (1 - steady) / tau
        return rates

    def state_rates(self, site: Site) -> dict[str, Expr]:
        return {name: self._value(site, state.rate) for name, state in self.table.states.items()}


class InPython(OnMembrane[PythonMechanism]):
    table_type = PythonMechanism

    def _terms(self, site: Site) -> tuple[Expr, Rates]:
        scope = self.scope(site)
        return site.once((self.key, None), lambda: _from_python(self.table, scope, self.key))

    def flux(self, site: Site, part: str) -> Expr:
        return self._terms(site)[0]

    def gate_rates(self, site: Site) -> Rates:
        return self._terms(site)[1]


def _from_python(table: PythonMechanism, m: Scope, key: str) -> tuple[Expr, Rates]:
    def scalar(value: object) -> Expr:
        if (expression := ufl.as_ufl(value)).ufl_shape or expression.ufl_free_indices:
            raise ValueError("expected a scalar")
        return expression

    try:
        given = table.code.rates(m)
        rates = {
            gate: (scalar(given[gate][0]), scalar(given[gate][1])) for gate in table.gate_names
        }
        return scalar(table.code.flux(m)), rates
    except Exception as error:
        raise CaseError(
            f"{key}: {type(table.code).__name__} raised {type(error).__name__}: {error}. "
            "flux(m) must return a UFL scalar, and rates(m) a pair of them for each gate"
        ) from error
