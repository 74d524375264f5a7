"""The electrochemistry that several processes share, in SI units.

Like the `equations.py` of each process, this is plain arithmetic. So the same functions build the
UFL of a run and derive quantities from its saved arrays.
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


def charge_of(ions: Iterable[Carrier], amounts: Iterable[Expr]) -> Expr:
    """F sum_k z_k n_k: the charge density of concentrations, or the current of fluxes."""
    return FARADAY * sum(ion.valence * n for ion, n in zip(ions, amounts, strict=True))


def membrane_charge(capacitance: Expr, membrane_density: Expr, v_m: Expr) -> Expr:
    """a rho = C O v_M: the charge inside a cell compartment, per volume of tissue."""
    return capacitance * membrane_density * v_m
