"""The fluxes along each compartment, by diffusion and by drift in the electric field."""

import math
from collections.abc import Iterator
from functools import partial

from edfem._formulas.formula import Formula
from edfem._formulas.varying import part_uses
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.tissue.equations import Carrier, charge_of
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.process import Description, TissueProcess
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._model.tissue.tissue import POTENTIAL, Tissue
from edfem._model.transport import equations
from edfem._model.transport.keys import tortuosities
from edfem._model.transport.media import DiffusionPath, hindrance, paths_of
from edfem._numerics.lawset import Expr, Observable
from edfem._numerics.mesh.operators import Conductance


class Transport(TissueProcess):
    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue)
        self._conducting = [n for n, part in self.spec.compartments.items() if part.conducts]
        self._paths = [path for n in self._conducting for path in paths_of(self.spec, n)]

    def media(self) -> dict[str, Conductance]:
        return {path.name: partial(path.tensor, self.tissue) for path in self._paths}

    def add_laws(self, site: Site) -> None:
        grad, value, psi = site.symbols.gradient, site.values, site.psi
        moving = {n: mobile(site, n) for n in self._conducting}
        charged = {
            n: {k: ion for k, ion in own.items() if ion.valence} for n, own in moving.items()
        }
        diffusive = {
            f"{n}.{k}": equations.diffusive_flux(ion, conducted(site, n) * grad(value[f"{n}.{k}"]))
            for n, own in moving.items()
            for k, ion in own.items()
        }
        for name, flux in diffusive.items():
            site.add(name, flux=flux)
        carried = {n: [conducted(site, n, value[f"{n}.{k}"]) for k in charged[n]] for n in charged}
        if self.tissue.closure == "local" and moving:
            sigma = {
                n: equations.conductivity(charged[n].values(), carried[n], psi) for n in moving
            }
            ions = [ion for own in moving.values() for ion in own.values()]
            cells = [(sigma[n], grad(value[f"{n}.v_m"])) for n in moving if n != ECS]
            current = charge_of(ions, diffusive.values())
            site.laws.gradients[POTENTIAL] = equations.local_closure(current, sigma[ECS], cells)
        for n, own in charged.items():
            grad_v = potential_gradient(site, n)
            for (k, ion), c in zip(own.items(), carried[n], strict=True):
                site.add(f"{n}.{k}", flux=equations.field_flux(ion, c, grad_v, psi))
        for path in self._paths:
            if (easing := _easing(site, path)) is not None:
                name = f"{path.compartment}.relative_tortuosity{path.suffix}"
                site.laws.outputs[name] = Observable(easing**-0.5, "1")

    def idle_keys(self) -> Iterator[str]:
        for n in (n for n in tortuosities(self.spec) if n not in self._conducting):
            yield f"{compartment_key(n)}.tortuosity has no effect, since no ions move along it"

    def describe(self, description: Description) -> None:
        description.model["conducting"] = self._conducting
        for n in self._conducting:
            own = description.by_cell[f"{n}.hindrance"] = hindrance(self.tissue, n)
            nodal = self.tissue.space.at_nodes(own)
            description.properties[f"{n}.hindrance"] = nodal.T


def mobile(site: Site, n: str) -> dict[str, Carrier]:
    return {k: ion for k, ion in site.ions[n].items() if not site.spec.ions[k].immobile}


def potential_gradient(site: Site, n: str) -> Expr:
    """The gradient of a compartment's own potential, which in a cell is v_E + v_M."""
    grad, given = site.symbols.gradient, site.laws.gradients
    outside = given[POTENTIAL] if POTENTIAL in given else grad(site.values[POTENTIAL])
    return outside if n == ECS else outside + grad(site.values[f"{n}.v_m"])


def conducted(site: Site, n: str, c: Expr = None) -> Expr:
    """The compartment's present a / lambda^2, times c if it is given."""
    parts = []
    for path in paths_of(site.spec, n):
        factors = [f for f in (site.swollen(n), _easing(site, path), c) if f is not None]
        parts.append(site.symbols.carry(path.name, math.prod(factors) if factors else None))
    return sum(parts[1:], parts[0])


def _easing(site: Site, path: DiffusionPath) -> Expr:
    """(lambda(0) / lambda)^2, or None if the tortuosity stays as it is."""
    n, tortuosity = path.compartment, tortuosities(site.spec)[path.compartment]

    def make() -> Expr:
        total, before = 0.0, site.own(n, site.value_of(n, FRACTION))
        for weight, part in site.symbols.layers(f"{compartment_key(n)}.tortuosity", tortuosity):
            if isinstance(part, tuple) and path.axis is not None:
                part = part[path.axis]
            if isinstance(part, Formula) and part_uses(part, FRACTION):
                at = partial(_tortuosity, site, n, part)
                weight *= (at(before) / at(site.own(n, site.fraction(n)))) ** 2
            total += weight
        return total

    changes = n in site.spec.swelling and tortuosity.uses(FRACTION)
    return site.once(path, make) if changes else None


def _tortuosity(site: Site, n: str, formula: Formula, fraction: Expr) -> Expr:
    names = site.in_space_and_time() | {FRACTION: lambda: fraction}
    names[f"initial.{FRACTION}"] = lambda: site.own(n, site.value_of(n, FRACTION))
    return to_ufl(formula, lookup(Scope(names)), site.constant)
