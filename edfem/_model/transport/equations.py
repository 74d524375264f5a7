"""The Nernst-Planck fluxes, and what follows from them.

They are linear in `c` and `grad_c` together. With both weighted by a / lambda^2 they give fluxes
per area of tissue, and weighted by 1 / lambda^2, per area of the compartment.
"""

from collections.abc import Iterable

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.tissue.equations import Carrier
from edfem._numerics.lawset import Expr


def diffusive_flux(ion: Carrier, grad_c: Expr) -> Expr:
    """j^d = -D grad c"""
    return -ion.diffusivity * grad_c


def field_flux(ion: Carrier, c: Expr, grad_v: Expr, psi: Expr) -> Expr:
    """j^f = -(D z / psi) c grad v"""
    return -(ion.diffusivity * ion.valence / psi) * (c * grad_v)


def conductivity(ions: Iterable[Carrier], concentrations: Iterable[Expr], psi: Expr) -> Expr:
    """1 / r = (F / psi) sum_k z_k^2 D_k c_k"""
    pairs = zip(ions, concentrations, strict=True)
    return FARADAY / psi * sum(ion.valence**2 * ion.diffusivity * c for ion, c in pairs)


def local_closure(diffusive_current: Expr, sigma_ecs: Expr, cells: list[tuple[Expr, Expr]]) -> Expr:
    """The grad v_E at which no net current flows. Each cell gives (sigma, grad v_M)."""
    driven = sum(sigma * grad_v_m for sigma, grad_v_m in cells)
    return (diffusive_current - driven) / (sigma_ecs + sum(sigma for sigma, _ in cells))


def within_sheet(tensors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """What is left of tensors in a sheet whose faces are sealed: the Schur complement.

    A gradient along the normal builds up until nothing crosses, and that hinders the flux too.
    """
    across = tensors @ normals[..., None]
    size = normals[..., None, :] @ across
    return tensors - across @ across.mT / np.where(size > 0, size, 1)
