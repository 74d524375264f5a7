"""The one statement of the physics, for any ions, compartments and dimension.

With w a test function, each concentration obeys

    (a dc/dt + exchange - sources) w  -  a j . grad w  =  0

`Model.at_a_point` gives the bracket and `Model.axial_fluxes` gives a j.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, Literal

import ufl

from edfem._case import mechanisms as tables
from edfem._case import sources as source_tables
from edfem._case.checks import local_closure_obstacle
from edfem._case.schema import ECS, Spec, compartment_key
from edfem._errors import CaseError
from edfem._physics import equations, mechanisms
from edfem._physics.equations import Expr, Ion
from edfem._physics.formulas import has_edge_in, to_ufl, uses
from edfem._physics.scope import Scope, Symbols, lookup, parameters
from edfem._physics.undershoot import without_undershoot
from edfem._text.units import FARADAY, GAS_CONSTANT

type State = Mapping[str, Expr]  # by the names of Spec.state_names
type Closure = Literal["local", "potential", "none"]


def closure_of(spec: Spec, dimension: int) -> Closure:
    if spec.ecs.clamped or not any(ion.valence for ion in spec.ions.values()):
        return "none"
    if spec.solver.closure:
        return spec.solver.closure
    return "local" if dimension == 1 and not local_closure_obstacle(spec) else "potential"


@dataclass
class PointTerms:
    balances: dict[str, Expr] = field(default_factory=dict)  # by concentration or gate
    supply: dict[str, Expr] = field(default_factory=dict)  # by ion, from sources not dosed
    charges: list[Expr] = field(default_factory=list)  # what each charged source adds, over F
    fluxes: dict[str, Expr] = field(default_factory=dict)  # of each mechanism and source
    steady_gates: dict[str, Expr] = field(default_factory=dict)
    in_time: dict[str, bool] = field(default_factory=dict)  # Python that uses t: has it an edge?


class Model:
    def __init__(self, spec: Spec, closure: Closure, symbols: Symbols) -> None:
        self.spec, self.closure, self._symbols = spec, closure, symbols
        self.under_logarithms: set[str] = set()
        self._ions = {
            name: Ion(ion.valence, symbols.constant(ion.diffusivity))
            for name, ion in spec.ions.items()
        }
        self._temperature = symbols.constant(spec.temperature)
        self._psi = equations.thermal_voltage(self._temperature)

    def axial_fluxes(
        self, weighted: State, weighted_gradient: State, gradient: State
    ) -> tuple[dict[str, Expr], Expr]:
        """a j for each concentration that moves, and grad v_E.

        `weighted` and `weighted_gradient` hold c and grad c times a / lambda^2.
        """
        ions, psi = self._ions, self._psi
        moving = [n for n, compartment in self.spec.compartments.items() if compartment.conducts]
        cells = [n for n in moving if n != ECS]
        fluxes = {
            f"{n}.{k}": equations.diffusive_flux(ion, weighted_gradient[f"{n}.{k}"])
            for n in moving
            for k, ion in ions.items()
        }
        grad_v_ecs = gradient[f"{ECS}.potential"]
        if self.closure == "local":
            sigma = {
                n: equations.conductivity(ions.values(), [weighted[f"{n}.{k}"] for k in ions], psi)
                for n in moving
            }
            grad_v_ecs = equations.local_closure(
                equations.charge_of([*ions.values()] * len(moving), fluxes.values()),
                sigma[ECS],
                [(sigma[n], gradient[f"{n}.v_m"]) for n in cells],
            )
        for n in moving:
            grad_v = grad_v_ecs if n == ECS else grad_v_ecs + gradient[f"{n}.v_m"]
            for k in (k for k, ion in ions.items() if ion.valence):
                fluxes[f"{n}.{k}"] += equations.field_flux(
                    ions[k], weighted[f"{n}.{k}"], grad_v, psi
                )
        return fluxes, grad_v_ecs

    def at_a_point(self, state: State, rate: State) -> PointTerms:
        """The terms with no gradient in them. `rate` holds the time derivatives."""
        spec, symbols = self.spec, self._symbols
        terms = PointTerms(supply=dict.fromkeys(spec.ions, ufl.zero()))
        for n, compartment in spec.compartments.items():
            key = f"{compartment_key(n)}.volume_fraction"
            a = symbols.coefficient(key, compartment.volume_fraction)
            for k in spec.ions:
                terms.balances[f"{n}.{k}"] = a * rate[f"{n}.{k}"]

        for n, name, table in spec.mechanisms():
            flux, rates = self._mechanism(n, name, table, state)
            flux = terms.fluxes[f"{n}.{name}.flux"] = self._guarded(flux, state)
            rates = {
                g: (self._guarded(a, state), self._guarded(b, state)) for g, (a, b) in rates.items()
            }
            if isinstance(table, tables.PythonMechanism):
                parts, t = [flux, *chain(*rates.values())], symbols.control("t")
                if any(uses(part, t) for part in parts):
                    edged = any(has_edge_in(part, t) for part in parts)
                    terms.in_time[f"cells.{n}.mechanisms.{name}"] = edged
            for k, count in table.stoichiometry.items():
                outflow = symbols.constant(count) * (self._membrane_density(n) * flux)
                terms.balances[f"{n}.{k}"] += outflow
                terms.balances[f"{ECS}.{k}"] -= outflow
            for gate, (opening, closing) in rates.items():
                g = f"{n}.{name}.{gate}"
                terms.balances[g] = rate[g] - equations.gate_change(state[g], opening, closing)
                terms.steady_gates[g] = opening / (opening + closing)

        for name, source in spec.sources.items():
            key = f"sources.{name}"
            flux = self._source(name, source, state)
            terms.fluxes[f"{key}.flux"] = self._switched(key, source, flux)
            if key in spec.dosed and source.formulas:
                flux += symbols.correction(key)
            flux = self._switched(key, source, flux)
            if source.per_area_of:
                flux = self._membrane_density(source.per_area_of) * flux
            for k, count in source.stoichiometry.items():
                inflow = symbols.constant(count) * flux
                terms.balances[f"{source.into}.{k}"] -= inflow
                if source.out_of:
                    terms.balances[f"{source.out_of}.{k}"] += inflow
                elif key not in spec.dosed:
                    terms.supply[k] += inflow
            if name in spec.charged_sources:
                terms.charges.append(symbols.constant(spec.net_valence(source)) * flux)
        return terms

    def _guarded(self, flux: Expr, state: State) -> Expr:
        names = [f"{n}.{k}" for n in self.spec.compartments for k in self.spec.ions]

        def initial(name: str) -> Expr:
            self.under_logarithms.add(name)
            return self._symbols.initial(name)

        return without_undershoot(flux, {name: state[name] for name in names}, initial)

    def _membrane_density(self, cell: str) -> Expr:
        value = self.spec.cells[cell].membrane_density
        return self._symbols.coefficient(f"cells.{cell}.membrane_density", value)

    def _shared_names(self) -> dict[str, Callable[[], Expr]]:
        symbols = self._symbols
        return {
            "t": partial(symbols.control, "t"),
            "initial.t": partial(symbols.constant, 0.0),
            **{name: partial(symbols.position, axis) for axis, name in enumerate("xyz")},
            "F": lambda: FARADAY,
            "R": lambda: GAS_CONSTANT,
            "T": lambda: self._temperature,
        }

    def _membrane(self, cell: str, name: str, table: tables.MechanismTable, state: State) -> Scope:
        def nernst(get: Callable[[str], Expr], k: str) -> Expr:
            ratio = get(f"{ECS}.{k}") / get(f"{cell}.{k}")
            return equations.nernst_potential(self._ions[k].valence, ufl.ln(ratio), self._psi)

        names = self._shared_names()
        names |= {"psi": lambda: self._psi, "ion": lambda: getattr(table, "ion", None)}
        names["valence"] = lambda: {k: ion.valence for k, ion in self._ions.items()}
        for prefix, get in (("", state.__getitem__), ("initial.", self._symbols.initial)):
            names[f"{prefix}v_m"] = partial(get, f"{cell}.v_m")
            for k, ion in self._ions.items():
                names[f"{prefix}inside.{k}"] = partial(get, f"{cell}.{k}")
                names[f"{prefix}outside.{k}"] = partial(get, f"{ECS}.{k}")
                if ion.valence:
                    names[f"{prefix}E.{k}"] = partial(nernst, get, k)
            names |= {f"{prefix}{g}": partial(get, f"{cell}.{name}.{g}") for g in table.gate_names}
        key = f"cells.{cell}.mechanisms.{name}"
        return Scope(names | parameters(self._symbols, key, table.values))

    def _mechanism(
        self, cell: str, name: str, table: tables.MechanismTable, state: State
    ) -> tuple[Expr, mechanisms.Rates]:
        m = self._membrane(cell, name, table, state)
        if isinstance(table, tables.PythonMechanism):
            return _from_python(table, m, f"cells.{cell}.mechanisms.{name}")
        if not isinstance(table, tables.FormulaMechanism):
            rates = mechanisms.RATES[table.type](m) if table.gate_names else {}
            return mechanisms.FLUXES[table.type](m), rates
        value: Any = partial(to_ufl, lookup=lookup(m), constant=self._symbols.constant)
        rates = {}
        for g, gate in table.gates.items():
            if gate.alpha:
                rates[g] = value(gate.alpha), value(gate.beta)
            else:
                steady, tau = value(gate.steady), value(gate.tau)
                rates[g] = steady / tau, (1 - steady) / tau
        return value(table.flux), rates

    def _source(self, name: str, source: source_tables.Source, state: State) -> Expr:
        symbols, key = self._symbols, f"sources.{name}"
        names = self._shared_names()
        for quantity in state:
            names[quantity] = partial(state.__getitem__, quantity)
            names[f"initial.{quantity}"] = partial(symbols.baseline, quantity)
        s = Scope(names | parameters(symbols, key, source.values))
        match source:
            case source_tables.Constant():
                flux = s.flux
            case source_tables.Decay():
                followed = f"{source.into}.{source.follows}"
                target = s.towards if source.towards else s.initial[followed]
                flux = -s.rate * (s[followed] - target)
            case source_tables.Current():
                flux = s.current_density / (self._ions[source.ion].valence * FARADAY)
            case source_tables.FormulaSource():
                flux = self._guarded(to_ufl(source.flux, lookup(s), symbols.constant), state)
            case _:  # a time course, whose value is the source's strength
                flux = 1.0
        return flux

    def _switched(self, key: str, source: source_tables.Source, flux: Expr) -> Expr:
        strength = self._symbols.control(key)
        if source.region is not None:
            strength *= self._symbols.coverage(source.region)
        # A formula need only be finite where and while its source is on.
        return ufl.conditional(ufl.ne(strength, 0), strength * flux, 0.0)


def _from_python(table: tables.PythonMechanism, m: Scope, key: str) -> tuple[Expr, Any]:
    def scalar(value: Any) -> Expr:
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
