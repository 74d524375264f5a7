"""The fluxes along the tissue: diffusion, drift in the field, and advection."""

import math
from functools import partial
from typing import NamedTuple

from edfem._formulas.formula import Formula
from edfem._formulas.varying import part_uses
from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.tissue import equations
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._model.transport import media
from edfem._model.water import laws as water
from edfem._numerics.lawset import Expr


class Transport(NamedTuple):
    fluxes: dict[str, Expr]  # a j of each concentration, and a u of each volume fraction
    grad_v_ecs: Expr
    relative_tortuosity: dict[str, Expr]  # by medium, where it follows the volume fraction


def along_the_tissue(site: Site, is_local: bool) -> Transport:
    spec, ions, psi, value = site.spec, site.ions, site.psi, site.values
    symbols, grad = site.symbols, site.symbols.gradient
    paths = {n: found for n in spec.compartments if (found := media.of_diffusion(spec, n))}
    easing = {medium: _easing(site, medium) for found in paths.values() for medium in found}

    def conducted(n: str, c: Expr = None) -> Expr:
        """a / lambda^2, times c if it is given."""
        parts = []
        for medium in paths[n]:
            factors = [f for f in (site.swollen(n), easing[medium], c) if f is not None]
            parts.append(symbols.carry(medium.name, math.prod(factors) if factors else None))
        return sum(parts[1:], parts[0])

    mobile = {n: {k: ion for k, ion in ions[n].items() if not spec.ions[k].immobile} for n in paths}
    charged = {n: {k: ion for k, ion in mobile[n].items() if ion.valence} for n in paths}
    fluxes = {
        f"{n}.{k}": equations.diffusive_flux(ion, conducted(n) * grad(value[f"{n}.{k}"]))
        for n in paths
        for k, ion in mobile[n].items()
    }
    carried = {n: [conducted(n, value[f"{n}.{k}"]) for k in charged[n]] for n in paths}
    if is_local:
        sigma = {n: equations.conductivity(charged[n].values(), carried[n], psi) for n in paths}
        grad_v_ecs = equations.local_closure(
            equations.charge_of(
                [ion for n in paths for ion in mobile[n].values()], fluxes.values()
            ),
            sigma[ECS],
            [(sigma[n], grad(value[f"{n}.v_m"])) for n in paths if n != ECS],
        )
    else:
        grad_v_ecs = grad(value[f"{ECS}.potential"])
    for n in paths:
        grad_v = grad_v_ecs if n == ECS else grad_v_ecs + grad(value[f"{n}.v_m"])
        for (k, ion), c in zip(charged[n].items(), carried[n], strict=True):
            fluxes[f"{n}.{k}"] += equations.field_flux(ion, c, grad_v, psi)
        if n in spec.flowing:
            flow = fluxes[f"{n}.{FRACTION}"] = water.flow(site, n, grad_v)
            for k, ion in mobile[n].items():
                c, conductance = value[f"{n}.{k}"], ion.diffusivity * conducted(n)
                fluxes[f"{n}.{k}"] += symbols.advect(flow, c, conductance)
    relative = {medium.name: ease**-0.5 for medium, ease in easing.items() if ease is not None}
    return Transport(fluxes, grad_v_ecs, relative)


def _easing(site: Site, medium: media.Medium) -> Expr:
    """(lambda(0) / lambda)^2, or None if the tortuosity stays as it is."""
    n = medium.compartment
    tortuosity = site.spec.compartments[n].tortuosity
    if not (tortuosity and tortuosity.uses(FRACTION) and n in site.spec.swelling):
        return None
    total, before = 0.0, site.value_of(n, FRACTION)
    for weight, part in site.symbols.layers(media.full_key(medium), tortuosity):
        if isinstance(part, tuple) and medium.axis is not None:
            part = part[medium.axis]
        if isinstance(part, Formula) and part_uses(part, FRACTION):
            at = partial(_tortuosity, site, n, part)
            weight *= (at(before) / at(site.fraction(n))) ** 2
        total += weight
    return total


def _tortuosity(site: Site, n: str, formula: Formula, fraction: Expr) -> Expr:
    names = site.in_space_and_time() | {FRACTION: lambda: fraction}
    names[f"initial.{FRACTION}"] = partial(site.value_of, n, FRACTION)
    return to_ufl(formula, lookup(Scope(names)), site.constant)
