"""The flow of fluid in a result, and the solutes that it carries."""

from functools import partial

import numpy as np

from edfem._model.tissue.quantities import Derivation, Quantities
from edfem._model.transport.derived import add_way
from edfem._model.water import equations


def derive(q: Quantities) -> None:
    for n in (n for n in q.model["compartments"] if f"{n}.osmolarity" in q):
        if q.model["dimension"]:
            q[f"{n}.water_flux"] = Derivation("um/s", partial(_water_flux, q, n), is_vector=True)
        if n in q.model["conducting"]:
            add_way(q, n, "advective", partial(_advective, q, n))


def _water_flux(q: Quantities, n: str, times: np.ndarray) -> np.ndarray:
    return q.si(f"{n}.volume_fraction", times)[..., None] * _velocity(q, n, times)


def _advective(q: Quantities, n: str, k: str, times: np.ndarray) -> np.ndarray:
    is_mobile = k not in q.model.get("immobile", ())
    return q.si(f"{n}.{k}", times)[..., None] * _velocity(q, n, times) * is_mobile


def _velocity(q: Quantities, n: str, times: np.ndarray) -> np.ndarray:
    if not (flow := q.model.get("flowing", {}).get(n)):
        return np.zeros((len(times), q.saved.node_count, q.model["dimension"]))
    impermeant = q.sum((1, f"{n}.osmolarity"), *((-1, f"{n}.{k}") for k in q.ions[n]))
    return equations.velocity(
        q.constant(f"{n}.hydraulic_conductivity"),
        q.gradient(f"{n}.pressure", times),
        q.slopes(impermeant(times)) if flow["osmotic"] else 0.0,
        q.constant(f"{n}.electroosmotic_mobility"),
        q.gradient(f"{n}.potential", times),
        q.psi,
    )
