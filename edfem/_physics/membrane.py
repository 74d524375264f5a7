"""A mechanism's flux and its gates' rates, whether it is built in, a formula or Python."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import ufl

from edfem._case import mechanisms as tables
from edfem._case.schema import ECS
from edfem._errors import CaseError
from edfem._laws import Expr
from edfem._physics import equations, mechanisms
from edfem._physics.formulas import has_edge_in, to_ufl, uses
from edfem._physics.scope import Scope, lookup, parameters
from edfem._physics.setting import Setting


class MembraneTerms(NamedTuple):
    flux: Expr
    rates: mechanisms.Rates
    in_time: dict[str, bool]


def membrane_terms(
    setting: Setting, cell: str, name: str, table: tables.MechanismTable
) -> MembraneTerms:
    m, key, in_time = _scope(setting, cell, name, table), f"cells.{cell}.mechanisms.{name}", {}
    if isinstance(table, tables.PythonMechanism):
        flux, rates = _from_python(table, m, key)
        parts, t = [flux, *chain(*rates.values())], setting.symbols.control("t")
        if any(uses(part, t) for part in parts):
            in_time[key] = any(has_edge_in(part, t) for part in parts)
    elif isinstance(table, tables.FormulaMechanism):
        flux, rates = _from_formulas(table, m, setting.constant)
    else:
        rates = mechanisms.RATES[table.type](m) if table.gate_names else {}
        flux = mechanisms.FLUXES[table.type](m)
    guarded = setting.guarded
    rates = {
        gate: (guarded(opening), guarded(closing)) for gate, (opening, closing) in rates.items()
    }
    return MembraneTerms(guarded(flux), rates, in_time)


def _scope(setting: Setting, cell: str, name: str, table: tables.MechanismTable) -> Scope:
    def nernst(get: Callable[[str], Expr], k: str) -> Expr:
        ratio = get(f"{ECS}.{k}") / get(f"{cell}.{k}")
        return equations.nernst_potential(setting.ions[k].valence, ufl.ln(ratio), setting.psi)

    names = setting.shared_names()
    names |= {"psi": lambda: setting.psi, "ion": lambda: getattr(table, "ion", None)}
    names["valence"] = lambda: {k: ion.valence for k, ion in setting.ions.items()}
    for prefix, get in (("", setting.values.__getitem__), ("initial.", setting.symbols.initial)):
        names[f"{prefix}v_m"] = partial(get, f"{cell}.v_m")
        for k, ion in setting.ions.items():
            names[f"{prefix}inside.{k}"] = partial(get, f"{cell}.{k}")
            names[f"{prefix}outside.{k}"] = partial(get, f"{ECS}.{k}")
            if ion.valence:
                names[f"{prefix}E.{k}"] = partial(nernst, get, k)
        names |= {f"{prefix}{g}": partial(get, f"{cell}.{name}.{g}") for g in table.gate_names}
    key = f"cells.{cell}.mechanisms.{name}"
    return Scope(names | parameters(setting.symbols, key, table.values))


def _from_formulas(
    table: tables.FormulaMechanism, m: Scope, constant: Callable[[float], Expr]
) -> tuple[Expr, mechanisms.Rates]:
    value: Callable[..., Expr] = partial(to_ufl, lookup=lookup(m), constant=constant)
    rates = {}
    for g, gate in table.gates.items():
        if gate.alpha:
            rates[g] = value(gate.alpha), value(gate.beta)
        else:
            steady, tau = value(gate.steady), value(gate.tau)
            rates[g] = steady / tau, (1 - steady) / tau
    return value(table.flux), rates


def _from_python(
    table: tables.PythonMechanism, m: Scope, key: str
) -> tuple[Expr, mechanisms.Rates]:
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
