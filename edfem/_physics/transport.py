"""The Nernst-Planck fluxes along the tissue."""

from edfem._case.schema import ECS
from edfem._laws import Expr
from edfem._physics import equations
from edfem._physics.setting import Setting


def axial_fluxes(setting: Setting, is_local: bool) -> tuple[dict[str, Expr], Expr]:
    """a j for each concentration that moves, and grad v_E.

    Each compartment that conducts is a medium with the tensor a / lambda^2.
    """
    ions, psi, value = setting.ions, setting.psi, setting.values
    carry, grad = setting.symbols.carry, setting.symbols.gradient
    moving = [n for n, compartment in setting.spec.compartments.items() if compartment.conducts]
    charged = {k: ion for k, ion in ions.items() if ion.valence}
    fluxes = {
        f"{n}.{k}": equations.diffusive_flux(ion, carry(n) * grad(value[f"{n}.{k}"]))
        for n in moving
        for k, ion in ions.items()
    }
    carried = {n: [carry(n, value[f"{n}.{k}"]) for k in charged] for n in moving}
    if is_local:
        sigma = {n: equations.conductivity(charged.values(), carried[n], psi) for n in moving}
        grad_v_ecs = equations.local_closure(
            equations.charge_of([*ions.values()] * len(moving), fluxes.values()),
            sigma[ECS],
            [(sigma[n], grad(value[f"{n}.v_m"])) for n in moving if n != ECS],
        )
    else:
        grad_v_ecs = grad(value[f"{ECS}.potential"])
    for n in moving:
        grad_v = grad_v_ecs if n == ECS else grad_v_ecs + grad(value[f"{n}.v_m"])
        for (k, ion), c in zip(charged.items(), carried[n], strict=True):
            fluxes[f"{n}.{k}"] += equations.field_flux(ion, c, grad_v, psi)
    return fluxes, grad_v_ecs
