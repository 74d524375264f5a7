"""Osmosis through the membranes, and the flow of fluid along each compartment."""

from edfem._model.keys.compartments import ECS
from edfem._model.tissue import equations
from edfem._model.tissue.site import Site
from edfem._model.transport import media
from edfem._numerics.lawset import Expr

PRESSURE = f"{ECS}.pressure"


def impermeant(site: Site, n: str) -> Expr:
    """X / a"""
    return site.symbols.impermeant(n) * site.concentrating(n)


def osmolarity(site: Site, n: str) -> Expr:
    return sum(site.values[f"{n}.{k}"] for k in site.ions[n]) + impermeant(site, n)


def excess_pressure(site: Site, n: str) -> Expr:
    """p_n - p_E = turgor + S (a - a(0))"""
    turgor, stiffness = (site.value_of(n, key) for key in ("turgor", "stiffness"))
    return turgor + stiffness * (site.fraction(n) - site.value_of(n, "volume_fraction"))


def pressure(site: Site, n: str) -> Expr:
    return site.values.get(PRESSURE, 0.0) + (0.0 if n == ECS else excess_pressure(site, n))


def membrane_flux(site: Site, n: str) -> Expr:
    if not site.spec.cells[n].water_permeability:
        return 0.0
    return equations.membrane_water_flux(
        site.value_of(n, "water_permeability"),
        excess_pressure(site, n),
        osmolarity(site, n) - osmolarity(site, ECS),
        site.psi,
    )


def flow(site: Site, n: str, grad_v: Expr) -> Expr:
    """a u"""
    grad = site.symbols.gradient
    a_times = {
        key: site.constant(factor) * site.symbols.carry(medium.name, site.swollen(n))
        for key, (medium, factor) in media.of_flow(site.spec, n).items()
    }
    grad_p = grad(pressure(site, n))
    drawing = grad(impermeant(site, n)) if site.spec.compartments[n].osmotic_flow else 0 * grad_p
    flux = equations.velocity(a_times["hydraulic_conductivity"], grad_p, drawing, site.psi)
    if "electroosmotic_mobility" in a_times:
        flux -= a_times["electroosmotic_mobility"] * grad_v
    return flux
