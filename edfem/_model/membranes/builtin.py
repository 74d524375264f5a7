"""The built-in membrane mechanisms: outward fluxes in mol/m^2/s, and gates' rates in 1/s."""

import math
from collections.abc import Callable

from ufl import exp, ln, sqrt

from edfem._model.tissue.expressions import exprel
from edfem._model.tissue.scope import Scope
from edfem._numerics.lawset import Expr

type Rates = dict[str, tuple[Expr, Expr]]

mV, ms = 1e-3, 1e-3


def _ohmic(m: Scope, ion: str) -> Expr:
    reversal = getattr(m, "reversal", m.E[ion])
    return m.conductance * (m.v_m - reversal) / (m.valence[ion] * m.F)


def leak(m: Scope) -> Expr:
    return _ohmic(m, m.ion)


def kir(m: Scope) -> Expr:
    k_0, e_0 = getattr(m, "reference_K", None), getattr(m, "reference_E", None)
    k_0 = m.initial.outside.K if k_0 is None else k_0
    e_0 = m.initial.E.K if e_0 is None else e_0
    rectification = (1 + math.exp(18.4 / 42.4)) / (1 + exp(((m.v_m - m.E.K) / mV + 18.5) / 42.5))
    activation = (1 + exp(-(118.6 + e_0 / mV) / 44.1)) / (1 + exp(-(118.6 + m.v_m / mV) / 44.1))
    return sqrt(m.outside.K / k_0) * rectification * activation * _ohmic(m, "K")


def na_k_pump(m: Scope) -> Expr:
    sodium, half = m.inside.Na * sqrt(m.inside.Na), m.half_Na * sqrt(m.half_Na)
    return m.max_rate * sodium / (sodium + half) * m.outside.K / (m.outside.K + m.half_K)


def _chemical_drive(m: Scope, ion: str) -> Expr:
    return ln(m.inside[ion] / m.outside[ion])


def nkcc1(m: Scope) -> Expr:
    sodium, potassium, chloride = (_chemical_drive(m, ion) for ion in ("Na", "K", "Cl"))
    return m.rate * (sodium + potassium + 2 * chloride)


def kcc(m: Scope) -> Expr:
    return m.rate * (_chemical_drive(m, "K") + _chemical_drive(m, "Cl"))


def ghk(m: Scope) -> Expr:
    u = m.valence[m.ion] * m.v_m / m.psi
    return m.permeability * (m.inside[m.ion] / exprel(-u) - m.outside[m.ion] / exprel(u))


def hh_na(m: Scope) -> Expr:
    return m.m**3 * m.h * _ohmic(m, "Na")


def hh_na_rates(m: Scope) -> Rates:
    v, speed = m.v_m / mV, m.rate_factor / ms
    return {
        "m": (speed / exprel(-(v + 40) / 10), speed * 4 * exp(-(v + 65) / 18)),
        "h": (speed * 0.07 * exp(-(v + 65) / 20), speed / (1 + exp(-(v + 35) / 10))),
    }


def hh_k(m: Scope) -> Expr:
    return m.n**4 * _ohmic(m, "K")


def hh_k_rates(m: Scope) -> Rates:
    v, speed = m.v_m / mV, m.rate_factor / ms
    return {"n": (speed * 0.1 / exprel(-(v + 55) / 10), speed * 0.125 * exp(-(v + 65) / 80))}


FLUXES: dict[str, Callable[[Scope], Expr]] = {
    flux.__name__: flux for flux in (leak, kir, na_k_pump, nkcc1, kcc, ghk, hh_na, hh_k)
}
RATES: dict[str, Callable[[Scope], Rates]] = {"hh_na": hh_na_rates, "hh_k": hh_k_rates}
