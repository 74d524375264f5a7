"""A case's regions, and its values that vary in space, laid onto the nodes and the cells."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.mapped import FromMap
from edfem._formulas.varying import FromFile, IsPositive, Part, Varying, is_constant
from edfem._numerics.grid import OUTSIDE, Grid
from edfem._numerics.mesh.outlines import Outline
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.zones import NOTHING, Mixture, Zone, Zones
from edfem._support.errors import CaseError
from edfem._support.parallel import together

_LEAKY = 4.0  # the ratio of a cut cell's conductances along and across the edge


class Regions:
    """Evaluates a case's values that differ by region or follow formulas, on the mesh.

    The argument `per` of some methods has the values, by key, whose product weights a mean: a
    concentration is per volume of its compartment, and a flux per area of its membrane.
    """

    def __init__(self, space: Space, outlines: Mapping[str, Outline], sampler: Sampler) -> None:
        self.space, self.zones, self.sampler = space, Zones(space, outlines), sampler
        self.remarks: dict[str, str] = {}  # warnings about the case's values, by key

    def mixture(
        self, regions: Iterable[str], per: Mapping[str, Varying] = {}, within: str | None = None
    ) -> Mixture:
        """The zones of these regions at each node, confined to the region `within` if given."""
        names = {*regions, *([within] if within else [])}
        per = {key: value for key, value in per.items() if value.regions}
        mixture = self.zones.mixture(names.union(*(value.regions for value in per.values())))
        if within:
            mixture = self.zones.confined(mixture, within)
        for key, value in per.items():
            mixture = mixture.weighted(self.in_slots(key, value, mixture))
        return mixture

    def coverage(
        self,
        region: str | None,
        per: Mapping[str, Varying] = {},
        needs: Mapping[str, Varying] = {},
    ) -> np.ndarray:
        """The share of each node's tissue that lies in the region. It integrates to the volume.

        `needs` has values that are one or zero. Tissue in which any is zero does not count.
        """
        mixture = self.mixture(bounding(region, needs), per)
        return (mixture.weights * self.covered(region, needs, mixture)).sum(axis=0)

    def covered(
        self, region: str | None, needs: Mapping[str, Varying], mixture: Mixture
    ) -> np.ndarray:
        """One for each slot of each node that `coverage` counts, and zero for the others."""
        factors = [self.in_slots(key, value, mixture) for key, value in needs.items()]
        inside = mixture.inside(region) if region else np.ones(mixture.which.shape)
        return np.prod([inside, *factors], axis=0)

    def sharing(self, key: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of each point's cell and the point's share of each, as (point, vertex).

        One rank has a point's shares, and the others have zeros.
        """
        space = self.space
        nodes, weights, excess = self._vertex_grid.locate(1e6 * points)
        everyone = np.array(space.comm.allgather(excess))
        outside = np.flatnonzero(
            everyone.min(axis=0) > (1e-6 if space.cell_dimension == 1 else OUTSIDE)
        )
        if outside.size:
            which = (
                f"{outside.size} of its sites, first number {outside[0]} at "
                f"{space.where(points[outside[0]])}, are"
            )
            raise CaseError(
                f"{key}: {'it is' if len(points) == 1 else which} {space.domain.outside()}; move "
                "them inside"
            )
        return nodes, weights * (everyone.argmin(axis=0) == space.comm.rank)[:, None]

    def densities(self, nodes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Nodal values of a degree 1 density whose integral is the given amounts at vertices."""
        space = self.space
        summed = np.bincount(nodes.ravel(), amounts.ravel(), space.nodes.local)[: space.nodes.local]
        at_vertices = space.nodes.summed(summed) / self._vertex_volumes
        if space.degree == 1:
            return at_vertices
        return space.at_nodes(at_vertices[space.vertices] @ space.hats.T)[:, 0]

    @cached_property
    def _vertex_grid(self) -> Grid:
        return self.space.grid(1)

    @cached_property
    def _vertex_volumes(self) -> np.ndarray:
        space = self.space
        parts = (space.cell_integrals @ space.hats).ravel()
        volumes = space.nodes.summed(
            np.bincount(space.vertices.ravel(), parts, space.nodes.local) * 1.0
        )
        in_si = space.domain.unit**space.swept_dimension * (space.domain.thickness or 1.0)
        return np.where(volumes > 0, volumes * in_si, np.inf)

    def _layers(self, value: Varying) -> list[tuple[np.ndarray, Part]]:
        """Each of the value's parts, with the share of each cell where it holds."""
        shares = np.zeros((len(value.parts), len(self.space.cells)))
        for zone, part in self.zones.in_cells(value.regions).items():
            shares[holding_in(value, [zone])[0]] += part.mean(axis=1)
        return list(zip(shares, value.parts, strict=True))

    def note_hidden(self, key: str, value: Varying) -> None:
        if value.regions:
            holding = holding_in(value, self.zones.mixture(value.regions).zones)
            for name in (n for index, n in enumerate(value.regions, 1) if index not in holding):
                self.remarks[f"{key}.{name}"] = "later regions cover this one, so it has no effect"

    def holds(self, value: Varying, index: int, mixture: Mixture) -> np.ndarray:
        """Whether part number `index` of the value applies in each slot of each node."""
        return holding_in(value, mixture.zones)[mixture.which] == index

    def weights(self, key: str, value: Varying) -> list[tuple[np.ndarray, Part]]:
        """Each of the value's parts, with its weight at each node."""
        self.note_hidden(key, value)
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
        self.note_hidden(key, value)
        mixture = self.mixture(value.regions, per if value.regions else {})
        return (mixture.weights * self.in_slots(key, value, mixture, time)).sum(axis=0)

    def pointwise(self, key: str, value: Varying, time: float = 0.0) -> np.ndarray:
        """The value exactly at each node, not averaged over nearby regions, as a surface needs."""
        if not value.regions:
            return self.nodal(key, value, time)
        cells = self.space.cells
        holding, result = np.zeros(cells.shape, int), np.zeros(cells.shape)
        for index, region in enumerate(value.regions, 1):
            holding[self.zones.holds_corners(region)] = index
        for index, part in enumerate(value.parts):
            x = self.space.x[cells[holding == index]]
            result[holding == index] = values = self._evaluate(part, x, t=time)
            self.require(_at_time(key, time), value, values, x)
        return self.space.at_nodes(result)[:, 0]

    def note_leak(self, key: str, value: Varying, power: float = 1.0) -> None:
        """Record a warning if the value jumps so much within cells that they leak.

        A cell that a region's edge cuts conducts as the mean of its parts, though across the edge
        they are in series. The conductance is the value raised to `power`.
        """
        if value.regions and all(isinstance(part, float) and part for part in value.parts):
            along, across = (
                self.by_cell(value, lambda v, x, p=sign * power: v**p)  # type: ignore[misc]
                for sign in (1, -1)
            )
            if (ratio := self.space.nodes.largest((along * across).max(initial=0))) > _LEAKY:
                self.remarks[key] = (
                    f"it jumps within cells of the mesh, which then let up to {ratio:.2g} times "
                    "too much across the edge; put the region's edges on nodes, or refine the mesh"
                )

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
        return result.reshape(*self.space.cells.shape, *result.shape[1:])


def bounding(region: str | None, needs: Mapping[str, Varying]) -> list[str]:
    """The regions whose edges may bound what `Regions.coverage` counts."""
    return [name for value in needs.values() for name in value.regions] + [region or ""] * bool(
        region
    )


def _at_time(key: str, time: float) -> str:
    return f"{key} (when t = {time:g} s)" if time else key


def holding_in(value: Varying, zones: Sequence[Zone]) -> np.ndarray:
    """The index of the value's part that applies in each zone. Later regions win."""
    places = {name: index for index, name in enumerate(value.regions, 1)}
    return np.array([max((places.get(name, 0) for name in zone), default=0) for zone in zones])
