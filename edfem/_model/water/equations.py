"""Osmosis and the flow of fluid."""

from edfem._formulas.units import FARADAY
from edfem._numerics.lawset import Expr


def osmotic_pressure(osmolarity: Expr, psi: Expr) -> Expr:
    """R T o, after van 't Hoff"""
    return FARADAY * psi * osmolarity


def excess_pressure(turgor: Expr, stiffness: Expr, stretch: Expr) -> Expr:
    """p_n - p_E = turgor + S (a - a(0))"""
    return turgor + stiffness * stretch


def membrane_water_flux(permeability: Expr, pressure: Expr, osmolarity: Expr, psi: Expr) -> Expr:
    """w = eta (p - R T o), outwards. The pressure and the osmolarity are inside less outside."""
    return permeability * (pressure - osmotic_pressure(osmolarity, psi))


def velocity(
    kappa: Expr, grad_p: Expr, grad_impermeant: Expr, mobility: Expr, grad_v: Expr, psi: Expr
) -> Expr:
    """u = -kappa (grad p - R T grad(X / a)) - m grad v"""
    return -kappa * (grad_p - osmotic_pressure(grad_impermeant, psi)) - mobility * grad_v
