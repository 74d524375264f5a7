"""A mechanism's flux and its gates' rates, whether it is built in, a formula or Python."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import ufl

from edfem._formulas.formula import Formula
from edfem._model.keys.compartments import ECS
from edfem._model.membranes import builtin, declared
from edfem._model.membranes import keys as tables
from edfem._model.nmodl.keys import NmodlMechanism
from edfem._model.nmodl.laws import imported_terms
from edfem._model.tissue import equations
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._numerics.lawset import Balance, Expr, LawSet, Observable, TimedTerm
from edfem._support.errors import CaseError


class Membrane:
    """One mechanism. Its terms are made when they are asked for, since others may use its flux."""

    def __init__(self, site: Site, cell: str, name: str, table: tables.MechanismTable) -> None:
        self._site, self._cell, self._table = site, cell, table
        self.name, self._key = f"{cell}.{name}", f"cells.{cell}.mechanisms.{name}"
        self._per = site.spec.per_area(cell)
        self._when_on = {part: cache(partial(self._flux, part)) for part in table.channels}
        self.fluxes = {  # as other formulas see them
            f"{self.name}{part}.flux": cache(partial(self._switched, site.switched, part))
            for part in table.channels
        }

    def _switched(self, switch: Callable[..., Expr], part: str) -> Expr:
        return switch(self._key, self._table, self._when_on[part](), self._per)

    def acting(self, part: str) -> Expr:
        return self._switched(self._site.acting, part)

    def _rate(self, rate: Expr) -> Expr:
        site = self._site
        rate = site.symbols.averaged(site.guarded(rate), self._table.region, self._per)
        site.terms.append(TimedTerm(self._key, rate, is_switched=False))
        return rate

    @cached_property
    def _scope(self) -> Scope:
        site, cell, table = self._site, self._cell, self._table

        def nernst(get: Callable[[str], Expr], k: str) -> Expr:
            ratio = get(f"{ECS}.{k}") / get(f"{cell}.{k}")
            return equations.nernst_potential(valences[k], ufl.ln(ratio), site.psi)

        valences = {k: ion.valence for k, ion in site.spec.ions.items()}
        names = site.shared_names(site.symbols.initial)
        names |= {"psi": lambda: site.psi, "ion": lambda: getattr(table, "ion", None)}
        names["valence"] = lambda: valences
        inside, outside = site.ions[cell], site.ions[ECS]
        for prefix, get in (
            ("", site.values.__getitem__),
            ("initial.", site.symbols.initial),
        ):
            own = {"v_m": f"{cell}.v_m"}
            if not isinstance(table, NmodlMechanism):  # a file's names must not hide the membrane's
                own |= {g: f"{self.name}.{g}" for g in table.local_states}
            own |= {f"inside.{k}": f"{cell}.{k}" for k in inside}
            own |= {f"outside.{k}": f"{ECS}.{k}" for k in outside}
            names |= {prefix + short: partial(get, full) for short, full in own.items()}
            for k in (k for k in inside if k in outside and valences[k]):
                names[f"{prefix}E.{k}"] = partial(nernst, get, k)
        if isinstance(table, NmodlMechanism):
            return Scope(names)
        return Scope(names | site.parameters(self._key, table))

    @cached_property
    def _imported(self) -> tuple[dict[str, Expr], dict[str, Expr], dict[str, Expr]]:
        site, table = self._site, self._table
        assert isinstance(table, NmodlMechanism)

        def own(name: str) -> Expr:
            if name in table.values:
                return site.quantity(f"{self._key}.{name}", table.values[name])
            return site.values[f"{self.name}.{name.removeprefix('state.')}"]

        return imported_terms(table, self._scope, own, site.constant)

    def _value(self, formula: Formula | None) -> Expr:
        assert formula
        return to_ufl(formula, lookup(self._scope), self._site.constant)

    @cached_property
    def _in_python(self) -> tuple[Expr, builtin.Rates]:
        assert isinstance(self._table, declared.PythonMechanism)
        return _from_python(self._table, self._scope, self._key)

    def _flux(self, part: str) -> Expr:
        match self._table:
            case declared.PythonMechanism():
                flux = self._in_python[0]
            case NmodlMechanism():
                flux = self._imported[0][part]
            case declared.FormulaMechanism(channel_formulas=formulas):
                flux = self._value(formulas[part])
            case _:
                flux = builtin.FLUXES[self._table.type](self._scope)
        return self._site.guarded(flux)

    def _gate_rates(self) -> builtin.Rates:
        table = self._table
        if isinstance(table, declared.PythonMechanism):
            return self._in_python[1]
        if not isinstance(table, declared.FormulaMechanism):
            return builtin.RATES[table.type](self._scope) if table.gate_names else {}
        rates = {}
        for g, gate in table.gates.items():
            if gate.alpha:
                rates[g] = self._value(gate.alpha), self._value(gate.beta)
            else:
                steady, tau = self._value(gate.steady), self._value(gate.tau)
                rates[g] = steady / tau, (1 - steady) / tau
        return rates

    def add_states(self, laws: LawSet) -> None:
        site = self._site
        for gate, rates in self._gate_rates().items():
            name, (opening, closing) = f"{self.name}.{gate}", map(self._rate, rates)
            laws.of[name] = Balance(
                source=equations.gate_change(site.values[name], opening, closing)
            )
            laws.steady[name] = opening / (opening + closing)
        for name, state in getattr(self._table, "states", {}).items():
            laws.of[f"{self.name}.{name}"] = Balance(source=self._rate(self._value(state.rate)))
        if isinstance(self._table, NmodlMechanism):
            for name, rate in self._imported[1].items():
                laws.of[f"{self.name}.{name}"] = Balance(source=self._rate(rate))
            for name, value in self._imported[2].items():
                laws.outputs[f"{self.name}.{name}"] = Observable(value, "1")


def _from_python(table: declared.PythonMechanism, m: Scope, key: str) -> tuple[Expr, builtin.Rates]:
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
