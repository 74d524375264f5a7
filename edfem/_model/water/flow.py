"""The flow of fluid along a compartment, and the solutes that it carries."""

from functools import partial

import numpy as np

from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import FRACTION, compartment_key
from edfem._model.tissue.site import Site
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.laws import conducted, mobile, potential_gradient
from edfem._model.water import equations
from edfem._model.water.keys import Fluid
from edfem._numerics.lawset import Expr
from edfem._numerics.mesh.operators import Conductance

# The units in which these keys enter a medium. They keep the media of flow no larger than those of
# diffusion, which guide multigrid.
SIZES = {"hydraulic_conductivity": 1e-12, "electroosmotic_mobility": 1e-6}


class Flow:
    def __init__(self, tissue: Tissue, compartment: str, fluid: Fluid) -> None:
        self._n, self._fluid = compartment, fluid
        self.media: dict[str, Conductance] = {}
        self._scaled: dict[str, tuple[str, Varying]] = {}  # a times each key: a medium and a factor
        for key, size in SIZES.items():
            if (value := getattr(fluid, key)) and value.uniform is None:
                name = f"{compartment} {key}"
                self.media[name] = partial(_tensor, tissue, compartment, key, value)
                self._scaled[key] = name, Varying(size)
            elif value:  # uniform values share one medium
                name = f"{compartment} space"
                self.media[name] = partial(tissue.materials.medium, compartment)
                self._scaled[key] = name, value

    def add_laws(self, site: Site, pressure: Expr, impermeant: Expr) -> None:
        n, symbols = self._n, site.symbols
        a_times = {
            key: symbols.coefficient(f"{compartment_key(n)}.{key}", factor)
            * symbols.carry(medium, site.swollen(n))
            for key, (medium, factor) in self._scaled.items()
        }
        grad_p = symbols.gradient(pressure)
        flow = equations.velocity(
            a_times["hydraulic_conductivity"],
            grad_p,
            symbols.gradient(impermeant) if self._fluid.osmotic_flow else 0 * grad_p,
            a_times.get("electroosmotic_mobility", 0.0),
            potential_gradient(site, n),
            site.psi,
        )
        site.add(f"{n}.{FRACTION}", flux=flow)
        for k, ion in mobile(site, n).items():
            c, conductance = site.values[f"{n}.{k}"], ion.diffusivity * conducted(site, n)
            site.add(f"{n}.{k}", flux=symbols.advect(flow, c, conductance))


def _tensor(tissue: Tissue, n: str, key: str, value: Varying) -> np.ndarray:
    materials = tissue.materials
    materials.nodal(n, key)  # this checks the value's range
    factor = materials.factor_of(f"{compartment_key(n)}.{key}", value)
    if key == "hydraulic_conductivity":
        return materials.medium(n, factor) / SIZES[key]
    return materials.medium(n) @ factor.nodal / SIZES[key]  # a mobility may have either sign
