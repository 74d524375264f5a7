"""The reversal potentials of a result, and each solute's total flux through a membrane."""

from functools import partial

import numpy as np

from edfem._model.tissue.equations import nernst_potential
from edfem._model.tissue.quantities import ECS, Derivation, Quantities


def derive(q: Quantities) -> None:
    for n, mechanisms in q.model.get("mechanisms", {}).items():
        for k, ion in q.ions[n].items():
            if ion.valence and k in q.ions[ECS]:
                q[f"{n}.E.{k}"] = Derivation("mV", partial(_reversal, q, n, k))
            terms = [(moved[k], f"{n}.{m}.flux") for m, moved in mechanisms.items() if k in moved]
            q[f"{n}.{k}.membrane_flux"] = Derivation("umol/m^2/s", q.sum(*terms))


def _reversal(q: Quantities, n: str, k: str, times: np.ndarray) -> np.ndarray:
    outside, inside = (np.maximum(q.si(f"{side}.{k}", times), 0) for side in (ECS, n))
    return nernst_potential(q.ions[n][k].valence, np.log(outside / inside), q.psi)
