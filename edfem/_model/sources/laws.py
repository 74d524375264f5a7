"""A source's flux, and a reaction's rate."""

import math

from edfem._formulas.units import FARADAY
from edfem._model.reactions.keys import Reaction
from edfem._model.sources import keys as tables
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._numerics.lawset import Expr


def source_flux(site: Site, name: str, source: tables.Source) -> Expr:
    """Where and while the source is on."""
    symbols = site.symbols
    s = Scope(site.shared_names(symbols.baseline) | site.parameters(f"sources.{name}", source))
    match source:
        case tables.Constant():
            return s.flux
        case tables.Decay():
            followed = f"{source.into}.{source.follows}"
            return -s.rate * (s[followed] - (s.towards if source.towards else s.initial[followed]))
        case tables.Current():
            return (s.current if source.at else s.current_density) / (
                site.spec.ions[source.ion].valence * FARADAY
            )
        case tables.FormulaSource():
            return site.guarded(to_ufl(source.flux, lookup(s), symbols.constant))
    return 1.0  # a time course, whose value is the source's strength


def reaction_rate(site: Site, name: str, reaction: Reaction, n: str) -> Expr:
    """Turns forwards, per volume of the compartment."""
    names = site.shared_names(site.symbols.initial)
    for own in (*site.ions[n], *["v_m"] * (n in site.spec.cells)):
        names |= {own: names[f"{n}.{own}"], f"initial.{own}": names[f"initial.{n}.{own}"]}
    parameters = site.parameters(f"reactions.{name}", reaction)
    if reaction.rate:
        return site.guarded(to_ufl(reaction.rate, lookup(Scope(names | parameters)), site.constant))

    def mass_action(constant: str, side: dict[str, float]) -> Expr:
        powers = (
            site.values[f"{n}.{k}"] ** (count if count % 1 else int(count))
            for k, count in side.items()
        )
        return parameters[constant]() * math.prod(powers) if constant in parameters else 0.0

    reactants, products, _ = reaction.equation
    return site.guarded(mass_action("forward", reactants) - mass_action("backward", products))
