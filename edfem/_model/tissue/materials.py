"""The compartments' volumes and membranes on the mesh."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import FRACTION, Composition, compartment_key
from edfem._model.tissue.presence import Presence
from edfem._numerics.mesh.regions import Regions
from edfem._numerics.mesh.zones import Mixture
from edfem._support.errors import CaseError
from edfem._support.parallel import together

_CAPACITANCE = 0.01  # F/m^2, of the stand-in for an absent cell


class Extent(NamedTuple):
    """Where a term acts, and what it is counted per."""

    region: str | None = None
    per: Mapping[str, Varying] = {}  # the factors from it to a term per volume of tissue
    compartments: tuple[str | None, ...] = ()  # it acts only where all of these are
    nodes: np.ndarray | None = None  # a mask of the nodes of its surface, if it has one


class Materials:
    """`patchy` has the cell types that are absent in places."""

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
        self.patchy = {
            n: presence
            for n in spec.cells
            for indicator in spec.presence(n).values()
            if not (presence := Presence(regions, f"cells.{n}.{FRACTION}", indicator)).is_everywhere
        }
        self.membrane_density = {n: self._membrane_density(n) for n in spec.cells}
        self.capacitance = {n: self.nodal(n, "capacitance", spec.per_area(n)) for n in spec.cells}
        for n, presence in self.patchy.items():
            if space.degree > 1:
                raise CaseError(
                    f"cells.{n}.{FRACTION}: it is 0 in places, and only elements of degree 1 can "
                    "seal a cell type at its edge; set mesh.degree = 1"
                )
            own = self.fractions[n] / presence.filling
            self.fractions[n] = presence.with_stand_in(own) * presence.filling
            self.capacitance[n][presence.absent] = _CAPACITANCE

    def _membrane_density(self, n: str) -> np.ndarray:
        space, density = (
            self._regions.space,
            self.nodal(n, "membrane_density", self._spec.presence(n)),
        )
        lacks, _, place = space.peak({n: 1.0 * ((density == 0) & ~self.absent(n))})
        if lacks > 0:
            raise CaseError(
                f"cells.{n}.membrane_density: it is 0 at {place}, where the cell has a volume; "
                f"raise it, or set cells.{n}.{FRACTION} to 0 there too"
            )
        if presence := self.patchy.get(n):
            return presence.with_stand_in(density) * presence.filling
        return density

    def absent(self, *compartments: str | None) -> np.ndarray:
        """The nodes that lack any of these compartments."""
        nowhere = np.zeros(self._regions.space.nodes.local, bool)
        return np.any([nowhere, *(self.patchy[n].absent for n in self.among(compartments))], axis=0)

    def among(self, compartments: Iterable[str | None]) -> list[str]:
        """Those of the compartments that are absent in places."""
        return [n for n in self.patchy if n in compartments]

    def coverage(self, extent: Extent) -> np.ndarray:
        """The share of what a term is counted per, around each node, in which it acts."""
        if extent.nodes is not None:
            return 1.0 * extent.nodes
        needs = self._spec.presence(*self.among(extent.compartments))
        share = self._regions.coverage(extent.region, extent.per, needs)
        return share * ~self.absent(*extent.compartments)

    def mixture(self, regions: Iterable[str], extent: Extent) -> Mixture:
        """The zones of these regions at each node, weighted by how much a term acts in each."""
        needs = self._spec.presence(*self.among(extent.compartments))
        return self._regions.mixture(regions, {**extent.per, **needs}, extent.region)

    def fraction(self, compartment: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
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

    def own_fraction(self, compartment: str) -> np.ndarray:
        """Like `by_cell`, but the volume fraction within the part that has the compartment."""
        fraction = self.by_cell(compartment)
        if not (presence := self.patchy.get(compartment)):
            return fraction
        around = (self.fractions[compartment] / presence.filling)[self._regions.space.cells]
        return np.divide(fraction, shares := presence.in_cells(), around, where=shares > 0)

    def open_space(self, compartment: str) -> np.ndarray:
        """The initial volume fraction as an isotropic tensor, at each cell's nodes."""
        self._regions.note_leak(*next(iter(self._spec.per_volume(compartment).items())))
        fraction = self.by_cell(compartment)
        if presence := self.patchy.get(compartment):
            fraction = fraction * presence.conducting()[:, None]
        return fraction[..., None, None] * np.eye(self._regions.space.ambient_dimension)
