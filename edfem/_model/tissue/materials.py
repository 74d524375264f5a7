"""The compartments' volumes and membranes on the mesh."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edfem._formulas.profile import Profile, applied, in_zone, regions_of
from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import FRACTION, Composition, compartment_key
from edfem._model.tissue.presence import Presence
from edfem._numerics.mesh.layers import LEAKY, can_hold_layers, is_steep, layered, leak_of
from edfem._numerics.mesh.regions import Regions
from edfem._numerics.mesh.samples import InZone, Samples
from edfem._numerics.mesh.zones import NOTHING, Mixture, Zone
from edfem._support.errors import CaseError
from edfem._support.parallel import together

_LAYERED = 0.02  # of a cell's conductance
_CAPACITANCE = 0.01  # F/m^2, of the stand-in for an absent cell


class Extent(NamedTuple):
    """Where a term acts, and what it is counted per."""

    region: str | None = None
    per: Mapping[str, Varying] = {}  # the factors from it to a term per volume of tissue
    compartments: tuple[str | None, ...] = ()  # it acts only where all of these are
    nodes: np.ndarray | None = None  # a mask of the nodes of its surface, if it has one


class Factor(NamedTuple):
    """A factor of a medium, besides the volume fraction."""

    key: str
    nodal: np.ndarray  # tensors by cell and node, as `Regions.by_cell` gives them
    regions: Iterable[str]
    profiles: InZone  # the functions that it is made of
    at: Callable[[Samples, np.ndarray], np.ndarray]  # its tensors, given the volume fractions too
    leaks: Callable[[], None] = lambda: None  # remarks on the cells that its regions cut


class Materials:
    """`patchy` has the cell types that are absent in places."""

    def __init__(self, spec: Composition, regions: Regions) -> None:
        self._spec, self._regions, space = spec, regions, regions.space
        self.is_layered = np.zeros(len(space.cells), bool)  # the cells with a jump within a medium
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

    def mixture(
        self,
        regions: Iterable[str],
        extent: Extent,
        profiles: Sequence[Profile] = (),
        key: str = "",
    ) -> Mixture:
        """The zones of these regions at each node, weighted by how much a term acts in each."""
        needs = self._spec.presence(*self.among(extent.compartments))
        return self._regions.mixture(regions, {**extent.per, **needs}, extent.region, profiles, key)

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

    def medium(self, compartment: str | None, factor: Factor | None = None) -> np.ndarray:
        """The tensor that a flux passes through, at each cell's nodes, as it is at the start.

        It is the factor times the compartment's volume fraction, or either alone.
        """
        regions, identity = self._regions, np.eye(self._regions.space.ambient_dimension)
        key, value = "", Varying(1.0)
        if compartment:
            ((key, value),) = self._spec.per_volume(compartment).items()
        tensors = regions.by_cell(value, lambda values, x: values)[..., None, None] * identity
        if factor:
            tensors = tensors @ factor.nodal

        def profiles(zone: Zone) -> list[Profile]:
            """With their logarithms, since a small conductance is a large resistance."""
            own = [in_zone(value, zone), *(factor.profiles(zone) if factor else ())]
            return [*own, *(applied("log", [applied("max", [part, 1e-30])]) for part in own)]

        names = {*value.regions, *(factor.regions if factor else ())}
        label, is_exact = (key, factor and factor.key), can_hold_layers(regions.space)
        if tensors.shape[1] == 1:  # it is the same everywhere
            return tensors
        zones = regions.zones.in_cells(names).values()
        is_cut = sum(1 * (shares.max(axis=1) > NOTHING) for shares in zones) > 1
        also = is_cut | is_steep(tensors) if is_exact else False
        self.is_layered |= is_cut & (not is_exact)
        regions.remarks.hindering |= names
        samples = regions.samples("", label, profiles, names, also)
        blamed = factor.key if factor and value.uniform else key

        def at_points(samples: Samples) -> tuple[Samples, np.ndarray]:
            fractions = regions.converted(value, samples, lambda values, x: values)
            # Where a cell type ends, `Presence` decides which cells of the mesh conduct.
            is_whole = ~np.isin(samples.cells, samples.cells[fractions <= 0])
            samples, fractions = samples.only(is_whole), fractions[is_whole]
            own = factor.at(samples, fractions) if factor else identity
            return samples, fractions[:, None, None] * own

        if not is_exact or (samples and not samples.is_whole):
            samples = regions.samples(factor.key if factor else key, label, profiles, names)
            self.note_jumps(key, value)
            if factor:
                factor.leaks()
            is_thin = regions.zones.cut_by(names, between_nodes=True)
            if not is_exact and (thin := regions.samples("", label, profiles, names, is_cut)):
                regions.remarks.note_leak(blamed, leak_of(regions.space, *at_points(thin), is_thin))
        if samples and factor and compartment in self.patchy:
            self._note_barriers_at_the_end(samples, value, factor)
        if samples:
            samples, at = at_points(samples)
            tensors, leak, barriers = layered(regions.space, tensors, samples, at)
            regions.remarks.has_barrier[barriers] = True
            self._note_cuts(samples, np.trace(at, axis1=1, axis2=2))
            regions.remarks.note_leak(blamed, leak)
        if presence := self.patchy.get(compartment or ""):
            tensors = tensors * presence.conducting()[:, None, None, None]
        return tensors

    def _note_barriers_at_the_end(
        self, samples: Samples, fraction: Varying, factor: Factor
    ) -> None:
        """A cell of the mesh in which the cell type ends conducts as the mean of its parts."""
        regions = self._regions
        fractions = regions.converted(fraction, samples, lambda values, x: values)
        is_kept = np.isin(samples.cells, samples.cells[fractions <= 0]) & (fractions > 0)
        kept = samples.only(is_kept)
        kept.shares /= np.bincount(kept.cells, kept.shares)[kept.cells]
        is_thin = regions.zones.cut_by(factor.regions, between_nodes=True)
        leak = leak_of(regions.space, kept, factor.at(kept, fractions[is_kept]), is_thin)
        regions.remarks.note_leak(factor.key, leak)

    def note_jumps(self, key: str, value: Varying, power: float = 1.0) -> None:
        """Record a warning if the value jumps so much within cells that they leak.

        A cell that a region's edge cuts conducts as the mean of its parts, though across the edge
        they are in series. The conductance is the value raised to `power`.
        """
        if value.regions and all(isinstance(part, float) and part for part in value.parts):
            along, across = (
                self._regions.by_cell(value, lambda v, x, p=sign * power: v**p)  # type: ignore[misc]
                for sign in (1, -1)
            )
            if (
                ratio := self._regions.space.nodes.largest((along * across).max(initial=0))
            ) > LEAKY:
                self._regions.remarks.note_leak(key, ratio)

    def _note_cuts(self, samples: Samples, values: np.ndarray) -> None:
        cells, means = samples.means(values)
        spreads = samples.means(abs(values - means[cells.searchsorted(samples.cells)]))[1]
        self.is_layered[cells] |= spreads > _LAYERED * means

    def factor_of(self, key: str, profile: Profile) -> Factor:
        """An isotropic one."""
        regions, space = self._regions, self._regions.space
        identity, at = np.eye(space.ambient_dimension), regions.subcells.at
        nodal, inverses = np.zeros((2, *space.cells.shape))
        for zone, shares in regions.zones.in_cells(regions_of(profile)).items():
            cells = np.flatnonzero(shares.max(axis=1) > NOTHING)
            values = at(in_zone(profile, zone), space.x[space.cells[cells].ravel()])
            values, share = values.reshape(nodal[cells].shape), shares[cells].mean(axis=1)[:, None]
            nodal[cells] += share * values
            inverses[cells] += share / np.maximum(values, 1e-100) * (values > 0)

        def at_samples(samples: Samples, fractions: np.ndarray) -> np.ndarray:
            return samples.values(profile, regions.subcells)[:, None, None] * identity

        def leaks() -> None:
            if (ratio := space.nodes.largest((nodal * inverses).max(initial=0))) > LEAKY:
                regions.remarks.note_leak(key, ratio)

        return Factor(
            key,
            nodal[..., None, None] * identity,
            regions_of(profile),
            lambda zone: [in_zone(profile, zone)],
            at_samples,
            leaks,
        )
