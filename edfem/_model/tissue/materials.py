"""The compartments' volumes, membranes and tortuosities on the mesh."""

import numpy as np

from edfem._case.schema import Spec
from edfem._formulas.units import GAS_CONSTANT
from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.tissue.initial import Nodal
from edfem._model.transport.media import Medium
from edfem._numerics.mesh.regions import Regions
from edfem._support.errors import CaseError
from edfem._support.parallel import together


class Materials:
    def __init__(self, spec: Spec, regions: Regions) -> None:
        self._spec, self._regions, space = spec, regions, regions.space
        self.fractions = {n: self.nodal(n, FRACTION) for n in spec.compartments}
        total = np.sum(list(self.fractions.values()), axis=0)
        with together(space.comm):
            if total.max(initial=0) > 1 + 1e-9:
                raise CaseError(
                    f"ecs.volume_fraction: with the cells' it sums to {total.max():g} at "
                    f"{space.where(space.x[total.argmax()])}; lower them to a sum of at most 1"
                )
        self.capacitance, self.membrane_density = (
            {n: self.nodal(n, key) for n in spec.cells}
            for key in ("capacitance", "membrane_density")
        )

    def fraction(self, compartment: str, values: Nodal) -> np.ndarray:
        return values.get(f"{compartment}.{FRACTION}", self.fractions[compartment])

    def hindrance(self, compartment: str) -> np.ndarray:
        """The tensor 1 / lambda^2 at each cell's nodes."""
        key, regions = f"{compartment_key(compartment)}.tortuosity", self._regions
        value = self._spec.compartments[compartment].tortuosity
        assert value
        regions.note_hidden(key, value)
        regions.note_leak(key, value, -2.0)

        def inverse_square(tortuosity: np.ndarray, x: np.ndarray) -> np.ndarray:
            if tortuosity.ndim < 3:
                regions.require(key, value, tortuosity, x)
                per_axis = tortuosity if tortuosity.ndim == 2 else tortuosity[:, None]
                return per_axis[:, :, None] ** -2.0 * np.eye(regions.space.ambient_dimension)
            with together(regions.space.comm):
                if not np.allclose(tortuosity, tortuosity.mT):
                    raise CaseError(f"{key}: a tensor must be symmetric and finite")
            principal = np.linalg.eigvalsh(tortuosity)
            regions.require(f"{key} (along a principal axis)", value, principal, x)
            return np.linalg.inv(tortuosity @ tortuosity)

        return regions.by_cell(value, inverse_square, volume_fraction=self._by_cell(compartment))

    def _by_cell(self, compartment: str, key: str = FRACTION) -> np.ndarray:
        value = getattr(self._spec.compartments[compartment], key)
        return self._regions.by_cell(value, lambda values, x: values)

    def tensor(self, medium: Medium) -> np.ndarray:
        """At each cell's nodes."""
        n, identity = medium.compartment, np.eye(self._regions.space.ambient_dimension)
        fraction = self._by_cell(n)[..., None, None]
        for key in {FRACTION, str(medium.key)} & {FRACTION, "hydraulic_conductivity"}:
            value = getattr(self._spec.compartments[n], key)
            self._regions.note_leak(f"{compartment_key(n)}.{key}", value)
        if medium.key == "tortuosity":
            along = 1.0 if medium.axis is None else np.diag(identity[medium.axis])
            return fraction * self.hindrance(n) * along
        if medium.key:
            self.nodal(n, medium.key)  # which checks its range
            fraction = fraction * self._by_cell(n, medium.key)[..., None, None] / medium.size
        return fraction * identity

    def nodal(self, compartment: str, key: str) -> np.ndarray:
        """Zero if the key is absent."""
        value = getattr(self._spec.compartments[compartment], key) or Varying(0.0)
        per = self._spec.per(compartment, key)
        return self._regions.nodal(f"{compartment_key(compartment)}.{key}", value, per=per)

    def impermeants(self, initial: Nodal) -> Nodal:
        """X / a at the start. In a cell the default is what keeps water from crossing then."""
        spec, space = self._spec, self._regions.space
        found = {n: self.nodal(n, "impermeant") for n in spec.swelling}
        solutes = {n: sum(initial[f"{n}.{k}"] for k in spec.solutes(n)) for n in found}
        for n in (n for n in found if n != ECS and not spec.cells[n].impermeant):
            turgor = self.nodal(n, "turgor") / (GAS_CONSTANT * spec.temperature)
            found[n] = solutes[ECS] + found[ECS] + turgor - solutes[n]
            if (lack := space.nodes.largest(-found[n].min(initial=0))) > 1e-9:
                raise CaseError(
                    f"cells.{n}.impermeant: to balance the water at the start it would be "
                    f"{-lack:.4g} mM; give it a value, or raise ecs.impermeant"
                )
        return found
