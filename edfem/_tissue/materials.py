"""The compartments' volumes, membranes and tortuosities on the mesh."""

import numpy as np

from edfem._case.schema import Spec, compartment_key
from edfem._errors import CaseError
from edfem._mesh.regions import Regions
from edfem._parallel import together


class Materials:
    def __init__(self, spec: Spec, regions: Regions) -> None:
        self._spec, self._regions, space = spec, regions, regions.space
        self.fractions = {
            n: regions.nodal(f"{compartment_key(n)}.volume_fraction", part.volume_fraction)
            for n, part in spec.compartments.items()
        }
        total = np.sum(list(self.fractions.values()), axis=0)
        with together(space.comm):
            if total.max(initial=0) > 1 + 1e-9:
                raise CaseError(
                    f"ecs.volume_fraction: with the cells' it sums to {total.max():g} at "
                    f"{space.where(space.x[total.argmax()])}; lower them to a sum of at most 1"
                )
        self.capacitance, self.membrane_density = (
            {n: regions.nodal(f"cells.{n}.{key}", getattr(c, key)) for n, c in spec.cells.items()}
            for key in ("capacitance", "membrane_density")
        )

    def hindrance(self, compartment: str) -> np.ndarray:
        """The tensor 1 / lambda^2 at each cell's nodes."""
        key, regions = f"{compartment_key(compartment)}.tortuosity", self._regions
        value = self._spec.compartments[compartment].tortuosity
        assert value
        regions.note_hidden(key, value)

        def inverse_square(tortuosity: np.ndarray, x: np.ndarray) -> np.ndarray:
            if tortuosity.ndim < 3:
                regions.require(key, value, tortuosity, x)
                per_axis = tortuosity if tortuosity.ndim == 2 else tortuosity[:, None]
                return per_axis[:, :, None] ** -2.0 * np.eye(regions.space.dimension)
            with together(regions.space.comm):
                if not np.allclose(tortuosity, tortuosity.mT):
                    raise CaseError(f"{key}: a tensor must be symmetric and finite")
            principal = np.linalg.eigvalsh(tortuosity)
            regions.require(f"{key} (along a principal axis)", value, principal, x)
            return np.linalg.inv(tortuosity @ tortuosity)

        return regions.by_cell(value, inverse_square)

    def conductance(self, compartment: str) -> np.ndarray:
        """The tensor a / lambda^2 at each cell's nodes."""
        value = self._spec.compartments[compartment].volume_fraction
        fraction = self._regions.by_cell(value, lambda values, x: values)
        return fraction[..., None, None] * self.hindrance(compartment)
