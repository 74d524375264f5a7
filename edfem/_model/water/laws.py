"""Osmosis through the membranes, and the flow of fluid along each compartment."""

from edfem._case.schema import ECS
from edfem._model.tissue import equations
from edfem._model.tissue.site import Setting
from edfem._model.transport import media
from edfem._numerics.lawset import Expr

PRESSURE = f"{ECS}.pressure"


def impermeant(setting: Setting, n: str) -> Expr:
    """X / a"""
    return setting.symbols.impermeant(n) * setting.concentrating(n)


def osmolarity(setting: Setting, n: str) -> Expr:
    return sum(setting.values[f"{n}.{k}"] for k in setting.ions[n]) + impermeant(setting, n)


def excess_pressure(setting: Setting, n: str) -> Expr:
    """p_n - p_E = turgor + S (a - a(0))"""
    turgor, stiffness = (setting.value_of(n, key) for key in ("turgor", "stiffness"))
    return turgor + stiffness * (setting.fraction(n) - setting.value_of(n, "volume_fraction"))


def pressure(setting: Setting, n: str) -> Expr:
    return setting.values.get(PRESSURE, 0.0) + (0.0 if n == ECS else excess_pressure(setting, n))


def membrane_flux(setting: Setting, n: str) -> Expr:
    if not setting.spec.cells[n].water_permeability:
        return 0.0
    return equations.membrane_water_flux(
        setting.value_of(n, "water_permeability"),
        excess_pressure(setting, n),
        osmolarity(setting, n) - osmolarity(setting, ECS),
        setting.psi,
    )


def flow(setting: Setting, n: str, grad_v: Expr) -> Expr:
    """a u"""
    grad = setting.symbols.gradient
    a_times = {
        key: setting.constant(factor) * setting.symbols.carry(medium.name, setting.swollen(n))
        for key, (medium, factor) in media.of_flow(setting.spec, n).items()
    }
    grad_p = grad(pressure(setting, n))
    drawing = (
        grad(impermeant(setting, n)) if setting.spec.compartments[n].osmotic_flow else 0 * grad_p
    )
    flux = equations.velocity(a_times["hydraulic_conductivity"], grad_p, drawing, setting.psi)
    if "electroosmotic_mobility" in a_times:
        flux -= a_times["electroosmotic_mobility"] * grad_v
    return flux
