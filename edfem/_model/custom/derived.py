"""The fluxes that users' processes add to those of solutes."""

from functools import partial

import numpy as np

from edfem._model.tissue.quantities import Quantities
from edfem._model.transport.derived import add_way


def derive(q: Quantities) -> None:
    for n in dict.fromkeys(name.partition(".")[0] for name in q.model.get("added_transport", {})):
        add_way(q, n, "added", partial(_added, q, n))


def _added(q: Quantities, n: str, k: str, times: np.ndarray) -> np.ndarray:
    c, grad_c = q.si(f"{n}.{k}", times), q.gradient(f"{n}.{k}", times)
    flux = np.zeros(grad_c.shape)
    for label in q.model["added_transport"].get(f"{n}.{k}", ()):
        flux -= q.si(f"{label}.diffusivity", times)[..., None] * grad_c
        for axis, name in enumerate(f"{label}.velocity.{axis}" for axis in "xyz"):
            if name in q:
                flux[..., axis] += q.si(name, times) * c
    return flux
