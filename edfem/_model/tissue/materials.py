"""The compartments' volumes and membranes on the mesh."""

from collections.abc import Mapping

import numpy as np

from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import FRACTION, Composition, compartment_key
from edfem._model.tissue.initial import Nodal
from edfem._numerics.mesh.regions import Regions
from edfem._support.errors import CaseError
from edfem._support.parallel import together


class Materials:
    def __init__(self, spec: Composition, regions: Regions) -> None:
        self._spec, self._regions, space = spec, regions, regions.space
        self.fractions = {n: self.nodal(n, FRACTION) for n in spec.compartments}
        total = np.sum(list(self.fractions.values()), axis=0)
        with together(space.comm):
            if total.max(initial=0) > 1 + 1e-9:
                raise CaseError(
                    f"ecs.volume_fraction: with the cells' it sums to {total.max():g} at "
                    f"{space.where(space.x[total.argmax()])}; lower them to a sum of at most 1"
                )
        self.membrane_density = {n: self.nodal(n, "membrane_density") for n in spec.cells}
        self.capacitance = {n: self.nodal(n, "capacitance", spec.per_area(n)) for n in spec.cells}

    def fraction(self, compartment: str, values: Nodal) -> np.ndarray:
        """The volume fraction among the values, if it is a field, and else the fixed one."""
        return values.get(f"{compartment}.{FRACTION}", self.fractions[compartment])

    def nodal(self, compartment: str, key: str, per: Mapping[str, Varying] = {}) -> np.ndarray:
        """One of a compartment's keys at each node, or zero if the case leaves it out."""
        value = getattr(self._spec.compartments[compartment], key) or Varying(0.0)
        return self._regions.nodal(f"{compartment_key(compartment)}.{key}", value, per=per)

    def by_cell(self, compartment: str, key: str = FRACTION) -> np.ndarray:
        """The same at the nodes of each cell of the mesh, so that it can jump between cells."""
        value = getattr(self._spec.compartments[compartment], key)
        return self._regions.by_cell(value, lambda values, x: values)

    def open_space(self, compartment: str) -> np.ndarray:
        """The initial volume fraction as an isotropic tensor, at each cell's nodes."""
        self._regions.note_leak(*next(iter(self._spec.per_volume(compartment).items())))
        identity = np.eye(self._regions.space.ambient_dimension)
        return self.by_cell(compartment)[..., None, None] * identity
