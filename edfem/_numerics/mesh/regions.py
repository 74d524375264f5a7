"""A case's regions, and its values that vary in space, laid onto the nodes and the cells."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.mapped import FromMap
from edfem._formulas.profile import Profile, has_detail, in_zone, part_in, regions_of
from edfem._formulas.varying import FromFile, IsPositive, Part, Varying, is_constant
from edfem._numerics.mesh.means import mixture_of
from edfem._numerics.mesh.outlines import Outline
from edfem._numerics.mesh.points import PointShares
from edfem._numerics.mesh.remarks import Remarks
from edfem._numerics.mesh.samples import InZone, Quadrature, Samples
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.subcells import Subcells
from edfem._numerics.mesh.zones import NOTHING, Mixture, Zone, Zones, holding_in
from edfem._support.errors import CaseError
from edfem._support.parallel import together


class Regions:
    """Evaluates a case's values that differ by region or follow formulas, on the mesh.

    The argument `per` of some methods has the values, by key, whose product weights a mean: a
    concentration is per volume of its compartment, and a flux per area of its membrane.
    """

    def __init__(
        self,
        space: Space,
        outlines: Mapping[str, Outline],
        sampler: Sampler,
        related: Sequence[Varying] = (),
    ) -> None:
        """The `related` values are averaged over the same points, so that their sums stay true."""
        self.space, self.zones, self.sampler = space, Zones(space, outlines), sampler
        self.subcells, self._related = Subcells(space, sampler), related
        self._quadrature = Quadrature(space, self.zones, self.subcells)
        self._samples: dict[Hashable, Samples | None] = {}
        self.remarks = Remarks(self.zones, self.subcells)
        self.points = PointShares(space, self.remarks)

    def samples(
        self,
        key: str,
        label: Hashable,
        functions: InZone,
        regions: Iterable[str],
        also: np.ndarray | bool = False,
    ) -> Samples | None:
        """Points in the cells where the nodes do not resolve these functions, if there are any."""
        names = tuple(sorted(set(regions)))
        if (label := (label, names, also is False)) not in self._samples:
            is_needed = self.space.cell_dimension > 0
            self._samples[label] = (
                self._quadrature.samples(functions, names, also) if is_needed else None
            )
        if (found := self._samples[label]) and not found.is_whole and key:
            self.remarks[key] = (
                "it has more detail between the nodes than can be integrated, so its total may be "
                "off; refine the mesh, smooth it, or give its thin parts as regions"
            )
        return found

    def samples_of(
        self, key: str, profiles: Iterable[Profile], regions: Iterable[str]
    ) -> Samples | None:
        if not (own := tuple(dict.fromkeys(filter(has_detail, profiles)))):
            return None
        regions = {*regions, *regions_of(*own)}
        return self.samples(key, own, lambda zone: [in_zone(p, zone) for p in own], regions)

    def mixture(
        self,
        regions: Iterable[str],
        per: Mapping[str, Varying] = {},
        within: str | None = None,
        profiles: Sequence[Profile] = (),
        key: str = "",
    ) -> Mixture:
        """The zones of these regions at each node, confined to the region `within` if given.

        Where `profiles` have detail within cells, the zones are divided further. `key` is theirs.
        """
        names = {*regions, *([within] if within else [])} | regions_of(*per.values(), *profiles)
        everything = [*per.values(), *profiles]
        self.remarks.note_edges(key, names - regions_of(*per.values()))
        if any(profile in self._related for profile in profiles):
            everything = [*self._related, *everything]
        if samples := self.samples_of(key, everything, names):
            self.remarks.note_detail(key, samples, profiles)
            every = sorted(names | regions_of(*filter(has_detail, everything)))
            weights = [value for value in per.values() if value.uniform is None]
            return mixture_of(self.zones, self.subcells, samples, every, weights, within, profiles)
        mixture = self.zones.mixture(names)
        if within:
            mixture = self.zones.confined(mixture, within)
        for own, value in per.items():
            if value.regions:
                mixture = mixture.weighted(self.in_slots(own, value, mixture))
        return mixture

    def in_slots_of(self, profile: Profile, mixture: Mixture) -> np.ndarray:
        if mixture.entries:
            return mixture.entries.means(mixture.entries.values(profile), len(mixture.which))
        result = np.zeros(mixture.which.shape)
        for index, zone in enumerate(mixture.zones):
            held = mixture.which == index
            result[held] = self.subcells.at(in_zone(profile, zone), self.space.x[held.nonzero()[1]])
        return result

    def coverage(
        self,
        region: str | None,
        per: Mapping[str, Varying] = {},
        needs: Mapping[str, Varying] = {},
    ) -> np.ndarray:
        """The share of each node's tissue that lies in the region. It integrates to the volume.

        `needs` has values that are one or zero. Tissue in which any is zero does not count.
        """
        mixture = self.mixture(bounding(region, needs), per, profiles=[*needs.values()])
        return (mixture.weights * self.covered(region, needs, mixture)).sum(axis=0)

    def covered(
        self, region: str | None, needs: Mapping[str, Varying], mixture: Mixture
    ) -> np.ndarray:
        """One for each slot of each node that `coverage` counts, and zero for the others."""
        factors = [self.in_slots(key, value, mixture) for key, value in needs.items()]
        inside = mixture.inside(region) if region else np.ones(mixture.which.shape)
        return np.prod([inside, *factors], axis=0)

    def _layers(self, value: Varying) -> list[tuple[np.ndarray, Part]]:
        """Each of the value's parts, with the share of each cell where it holds."""
        shares = np.zeros((len(value.parts), len(self.space.cells)))
        for zone, part in self.zones.in_cells(value.regions).items():
            shares[holding_in(value, [zone])[0]] += part.mean(axis=1)
        return list(zip(shares, value.parts, strict=True))

    def holds(self, value: Varying, index: int, mixture: Mixture) -> np.ndarray:
        """Whether part number `index` of the value applies in each slot of each node."""
        return holding_in(value, mixture.zones)[mixture.which] == index

    def weights(self, key: str, value: Varying) -> list[tuple[np.ndarray, Part]]:
        """Each of the value's parts, with its weight at each node."""
        self.remarks.note_hidden(key, value)
        mixture = self.mixture(value.regions)
        return [
            ((mixture.weights * self.holds(value, index, mixture)).sum(axis=0), part)
            for index, part in enumerate(value.parts)
        ]

    def _evaluate(self, part: Part, x: np.ndarray, **others: np.ndarray | float) -> np.ndarray:
        if isinstance(part, tuple):
            return np.stack([self._evaluate(entry, x, **others) for entry in part], axis=1)
        if isinstance(part, FromFile):
            return np.broadcast_to(part.course.nearest(others["t"]), len(x))
        if isinstance(part, FromMap):
            return self.sampler.value(part, x)
        if isinstance(part, IsPositive):
            return 1.0 * (self._evaluate(part.of, x) > NOTHING)
        if isinstance(part, Formula):
            names = dict(zip("xyz", x.T, strict=True)) | others
            values = part.evaluate(
                lambda name: 0.0 if name == f"{INITIAL}t" else names[name.removeprefix(INITIAL)]
            )
            return np.broadcast_to(values, len(x))
        return np.broadcast_to(part, len(x))

    def require(self, key: str, value: Varying, values: np.ndarray, x: np.ndarray) -> None:
        with together(self.space.comm):
            if (wrong := np.argwhere(~value.allowed.holds(values))).size:
                raise CaseError(
                    f"{key}: at {self.space.where(x[wrong[0, 0]])} it is "
                    f"{values[tuple(wrong[0])]:g} in SI units; it must be {value.allowed.wording}"
                )

    def in_slots(self, key: str, value: Varying, mixture: Mixture, time: float = 0.0) -> np.ndarray:
        if entries := mixture.entries:
            x, rows_in = entries.points.x, entries.points.of_zones
            values = rows_in(
                lambda zone, rows: self._evaluate(part_in(value, zone), x[rows], t=time)
            )
            self.require(_at_time(key, time), value, values, x)
            return entries.means(values[entries.point], len(mixture.which))
        result = np.zeros(mixture.which.shape)
        for index, part in enumerate(value.parts):
            held = self.holds(value, index, mixture)
            x = self.space.x[held.nonzero()[1]]
            result[held] = values = self._evaluate(part, x, t=time)
            self.require(_at_time(key, time), value, values, x)
        return result

    def nodal(
        self, key: str, value: Varying, time: float = 0.0, per: Mapping[str, Varying] = {}
    ) -> np.ndarray:
        """The value at each node. Where regions meet it is their mean, which keeps the total."""
        if value.uniform is not None:
            return np.full(self.space.nodes.local, value.uniform)
        self.remarks.note_hidden(key, value)
        mixture = self.mixture(value.regions, per, profiles=[value], key=key)
        return (mixture.weights * self.in_slots(key, value, mixture, time)).sum(axis=0)

    def pointwise(self, key: str, value: Varying, time: float = 0.0) -> np.ndarray:
        """The value exactly at each node, not averaged over nearby regions, as a surface needs."""
        if not value.regions:
            return self.in_slots(key, value, self.zones.mixture(()), time)[0]
        cells = self.space.cells
        holding, result = np.zeros(cells.shape, int), np.zeros(cells.shape)
        for index, region in enumerate(value.regions, 1):
            holding[self.zones.holds_corners(region)] = index
        for index, part in enumerate(value.parts):
            x = self.space.x[cells[holding == index]]
            result[holding == index] = values = self._evaluate(part, x, t=time)
            self.require(_at_time(key, time), value, values, x)
        return self.space.at_nodes(result)[:, 0]

    def converted(
        self,
        value: Varying,
        samples: Samples,
        convert: Callable[[np.ndarray, np.ndarray], np.ndarray],
        **others: np.ndarray,
    ) -> np.ndarray:
        """Like `by_cell`, at the points of samples. `others` are by point."""

        def in_a_zone(zone: Zone, rows: np.ndarray) -> np.ndarray:
            x, own = samples.x[rows], {name: values[rows] for name, values in others.items()}
            return convert(self._evaluate(part_in(value, zone), x, **own), x)

        return samples.of_zones(in_a_zone)

    def require_throughout(self, key: str, value: Varying, times: np.ndarray) -> None:
        """Check the range of a value that depends on time, at these times and sampled nodes."""
        for weight, part in self.weights(key, value):
            x = self.space.x[weight > NOTHING]
            x = x[:: len(x) // 20 + 1]
            everywhere, always = np.tile(x, (len(times), 1)), times.repeat(len(x))
            values = self._evaluate(part, everywhere, t=always)
            wrong = always[~value.allowed.holds(values)]
            self.require(_at_time(key, wrong[0] if wrong.size else 0), value, values, everywhere)

    def by_cell(
        self,
        value: Varying,
        convert: Callable[[np.ndarray, np.ndarray], np.ndarray],
        **others: np.ndarray,
    ) -> np.ndarray:
        """Evaluate a value at each cell's nodes and apply `convert`. It may jump between cells.

        `others` gives the values, at those nodes, of the other names in the value's formulas. For
        a value that is the same everywhere, the first two axes have length one.
        """
        if not value.regions and is_constant(value.default):
            origin = np.zeros((1, 3))
            return convert(self._evaluate(value.default, origin), origin)[None]
        others = {name: np.broadcast_to(v, self.space.cells.shape) for name, v in others.items()}
        result = np.zeros(())
        for shares, part in self._layers(value):
            weight = np.repeat(shares, self.space.cells.shape[1])
            held = np.flatnonzero(weight > NOTHING)
            x = self.space.x[self.space.cells.ravel()[held]]
            converted = convert(
                self._evaluate(part, x, **{n: v.ravel()[held] for n, v in others.items()}), x
            )
            layer = np.zeros((len(weight), *converted.shape[1:]))
            layer[held] = (converted.T * weight[held]).T
            result = result + layer
        result = result.reshape(*self.space.cells.shape, *result.shape[1:])
        is_plain = not (others or any(isinstance(part, tuple) for part in value.parts))
        if is_plain and (samples := self.samples_of("", [value], ())):
            cells, means = samples.means(self.converted(value, samples, convert))
            result[cells] = means[:, None]
        return result


def bounding(region: str | None, needs: Mapping[str, Varying]) -> list[str]:
    """The regions whose edges may bound what `Regions.coverage` counts."""
    return [name for value in needs.values() for name in value.regions] + [region or ""] * bool(
        region
    )


def _at_time(key: str, time: float) -> str:
    return f"{key} (when t = {time:g} s)" if time else key
