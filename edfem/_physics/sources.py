"""A source's flux."""

from functools import partial

import ufl

from edfem._case import sources as tables
from edfem._laws import Expr
from edfem._physics.formulas import to_ufl
from edfem._physics.scope import Scope, lookup, parameters
from edfem._physics.setting import Setting
from edfem._text.units import FARADAY


def source_flux(setting: Setting, name: str, source: tables.Source) -> Expr:
    """Where and while the source is on."""
    symbols, names = setting.symbols, setting.shared_names()
    for quantity in setting.values:
        names[quantity] = partial(setting.values.__getitem__, quantity)
        names[f"initial.{quantity}"] = partial(symbols.baseline, quantity)
    s = Scope(names | parameters(symbols, f"sources.{name}", source.values))
    match source:
        case tables.Constant():
            return s.flux
        case tables.Decay():
            followed = f"{source.into}.{source.follows}"
            return -s.rate * (s[followed] - (s.towards if source.towards else s.initial[followed]))
        case tables.Current():
            return s.current_density / (setting.ions[source.ion].valence * FARADAY)
        case tables.FormulaSource():
            return setting.guarded(to_ufl(source.flux, lookup(s), symbols.constant))
    return 1.0  # a time course, whose value is the source's strength


def switched(setting: Setting, key: str, source: tables.Source, flux: Expr) -> Expr:
    strength = setting.symbols.control(key)
    if source.region is not None:
        strength *= setting.symbols.coverage(source.region)
    # A formula need only be finite where and while its source is on.
    return ufl.conditional(ufl.ne(strength, 0), strength * flux, 0.0)
