"""The laws of the model, a function each, in SI units.

They are plain arithmetic, so that they serve UFL expressions and saved arrays alike. They are
also linear in `c` and `grad_c` together: with both weighted by a / lambda^2 they give fluxes per
area of tissue, and weighted by 1 / lambda^2, per area of the compartment.
"""

from collections.abc import Iterable
from typing import NamedTuple

from edfem._formulas.units import FARADAY, GAS_CONSTANT
from edfem._numerics.lawset import Expr


class Carrier(NamedTuple):
    valence: int
    diffusivity: Expr


def thermal_voltage(temperature: Expr) -> Expr:
    """psi = R T / F"""
    return GAS_CONSTANT / FARADAY * temperature


def nernst_potential(valence: int, log_outside_over_inside: Expr, psi: Expr) -> Expr:
    """e = (psi / z) ln(c_E / c_I)"""
    return psi / valence * log_outside_over_inside


def diffusive_flux(ion: Carrier, grad_c: Expr) -> Expr:
    """j^d = -D grad c"""
    return -ion.diffusivity * grad_c


def field_flux(ion: Carrier, c: Expr, grad_v: Expr, psi: Expr) -> Expr:
    """j^f = -(D z / psi) c grad v"""
    return -(ion.diffusivity * ion.valence / psi) * (c * grad_v)


def charge_of(ions: Iterable[Carrier], amounts: Iterable[Expr]) -> Expr:
    """F sum_k z_k n_k: the charge density of concentrations, or the current of fluxes."""
    return FARADAY * sum(ion.valence * n for ion, n in zip(ions, amounts, strict=True))


def conductivity(ions: Iterable[Carrier], concentrations: Iterable[Expr], psi: Expr) -> Expr:
    """1 / r = (F / psi) sum_k z_k^2 D_k c_k"""
    pairs = zip(ions, concentrations, strict=True)
    return FARADAY / psi * sum(ion.valence**2 * ion.diffusivity * c for ion, c in pairs)


def membrane_charge(capacitance: Expr, membrane_density: Expr, v_m: Expr) -> Expr:
    """a rho = C O v_M: the charge inside a cell compartment, per volume of tissue."""
    return capacitance * membrane_density * v_m


def local_closure(diffusive_current: Expr, sigma_ecs: Expr, cells: list[tuple[Expr, Expr]]) -> Expr:
    """The grad v_E at which no net current flows. Each cell gives (sigma, grad v_M)."""
    driven = sum(sigma * grad_v_m for sigma, grad_v_m in cells)
    return (diffusive_current - driven) / (sigma_ecs + sum(sigma for sigma, _ in cells))


def gate_change(gate: Expr, opening: Expr, closing: Expr) -> Expr:
    """dm/dt = alpha (1 - m) - beta m"""
    return opening * (1 - gate) - closing * gate


def osmotic_pressure(osmolarity: Expr, psi: Expr) -> Expr:
    """R T o, after van 't Hoff"""
    return FARADAY * psi * osmolarity


def membrane_water_flux(permeability: Expr, pressure: Expr, osmolarity: Expr, psi: Expr) -> Expr:
    """w = eta (p - R T o), outwards. The pressure and the osmolarity are inside less outside."""
    return permeability * (pressure - osmotic_pressure(osmolarity, psi))


def velocity(kappa: Expr, grad_p: Expr, grad_impermeant: Expr, psi: Expr) -> Expr:
    """u = -kappa (grad p - R T grad(X / a)), without electro-osmosis"""
    return -kappa * (grad_p - osmotic_pressure(grad_impermeant, psi))
