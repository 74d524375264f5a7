"""The flow of fluid along a compartment, and the solutes that it carries."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import FRACTION, compartment_key
from edfem._model.tissue.equations import thermal_voltage
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.site import Site
from edfem._model.tissue.tissue import POTENTIAL, Tissue
from edfem._model.transport.laws import conducted, mobile, potential_gradient
from edfem._model.transport.media import hindrance
from edfem._model.transport.smearing import of_smearing
from edfem._model.water import equations
from edfem._model.water.keys import Fluid
from edfem._numerics.lawset import Expr
from edfem._numerics.mesh.operators import Conductance

# The units in which these keys enter a medium. They keep the media of flow no larger than those of
# diffusion, which guide multigrid.
SIZES = {"hydraulic_conductivity": 1e-12, "electroosmotic_mobility": 1e-6}

_VARIES = 1e-3  # of a solute's range, along an edge: where it is flatter, nothing smears
_ROUNDING = 1e-9  # of its highest value


class Flow:
    def __init__(self, tissue: Tissue, compartment: str, fluid: Fluid) -> None:
        self._n, self._fluid, self._tissue = compartment, fluid, tissue
        self._peclet: dict[str, tuple[float, float]] = {}  # the largest, and that edge's length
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

    @cached_property
    def _at_nodes(self) -> list[np.ndarray]:
        """The hydraulic conductivity, the mobility, and the share of diffusion that remains."""
        tissue, n = self._tissue, self._n
        least = np.linalg.eigvalsh(hindrance(tissue, n))[..., :1]
        return [
            *(tissue.materials.nodal(n, key) for key in SIZES),
            tissue.space.at_nodes(least)[:, 0],
        ]

    def note(self, saved: Nodal, ends: np.ndarray) -> None:
        """See how far the flow outruns diffusion, at some outputs."""
        spec, n, x = self._tissue.spec, self._n, self._tissue.space.x
        ends = ends[~self._tissue.materials.absent(n)[ends].any(axis=1)]
        conductivity, mobility, hindered = (own[ends] for own in self._at_nodes)

        def rise(name: str) -> np.ndarray:
            return np.diff(saved[name][:, ends])[..., 0] if name in saved else np.zeros(len(ends))

        impermeant = rise(f"{n}.osmolarity") - sum(rise(f"{n}.{k}") for k in spec.solutes(n))
        flows = equations.velocity(
            conductivity.min(axis=1),
            rise(f"{n}.pressure"),
            impermeant * self._fluid.osmotic_flow,
            mobility.mean(axis=1),
            rise(POTENTIAL) + rise(f"{n}.v_m"),
            thermal_voltage(spec.temperature),
        )
        for k, solute in spec.solutes(n).items():
            if not solute.immobile and len(ends):
                values = saved[f"{n}.{k}"][:, ends]
                least = max(_VARIES * np.ptp(values), _ROUNDING * abs(values).max())
                varies = abs(rise(f"{n}.{k}")) > least
                spread = solute.diffusivity_in(n) * hindered.max(axis=1)
                peclet = np.nan_to_num(varies * abs(flows) / np.maximum(spread, 1e-100)).max(axis=0)
                worst = peclet.max(), float(np.linalg.norm(np.diff(x[ends[peclet.argmax()]].T)))
                self._peclet[k] = max(self._peclet.get(k, worst), worst)

    def findings(self) -> Iterator[str]:
        for k in self._tissue.spec.solutes(self._n):
            worst = max(self._tissue.space.comm.allgather(self._peclet.get(k, (0.0, 0.0))))
            yield from of_smearing(f"{self._n}.{k}", *worst)


def _tensor(tissue: Tissue, n: str, key: str, value: Varying) -> np.ndarray:
    materials = tissue.materials
    materials.nodal(n, key)  # this checks the value's range
    factor = materials.factor_of(f"{compartment_key(n)}.{key}", value)
    if key == "hydraulic_conductivity":
        return materials.medium(n, factor) / SIZES[key]
    return materials.medium(n) @ factor.nodal / SIZES[key]  # a mobility may have either sign
