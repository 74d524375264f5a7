"""A case's regions, and its values that vary in space, laid onto the nodes and the cells."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from edfem._case.checks import key_of
from edfem._case.geometry import Region
from edfem._case.values import Part, Recorded, Varying
from edfem._cells import OUTSIDE, Grid
from edfem._errors import CaseError
from edfem._mesh import cutting
from edfem._mesh.space import Space
from edfem._parallel import together
from edfem._text.formula import INITIAL, Formula


class Regions:
    def __init__(self, space: Space, regions: Mapping[str, Region]) -> None:
        self.space = space
        self.remarks: dict[str, str] = {}  # on values that came to nothing, by key
        self._shares = {n: self._region(key_of(["regions", n]), r) for n, r in regions.items()}

    def _region(self, key: str, region: Region) -> np.ndarray:
        if region.tag is not None:
            shares = np.zeros(self.space.vertices.shape)
            cells = self.space.domain.tagged(f"{key}.tag", self.space.dimension, region.tag)
            shares[cells[cells < len(shares)]] = 1
        elif region.centre and region.radius:
            centre = np.array(region.centre)
            shares = cutting.shares_in_ball(
                self.space.corners(),
                self.space.cell_type,
                centre,
                region.radius,
                self.space.radial_power,
            )
        else:
            shares = cutting.shares_in_ranges(
                self.space.corners(), self.space.cell_type, region.ranges, self.space.radial_power
            )
        if self.space.nodes.largest(shares.max(initial=0)) < 1e-12:
            raise CaseError(
                f"{key}: it covers none of the mesh; move it to {self.space.domain.bounds()}"
            )
        return shares

    def _around_nodes(self, shares: np.ndarray) -> np.ndarray:
        """From shares of cells to shares of nodes, keeping the integral."""
        weights = self.space.cell_integrals
        if self.space.degree > 1:  # its basis functions may integrate to zero or less
            weights = np.broadcast_to(weights.sum(axis=1, keepdims=True), weights.shape)
            shares = shares.mean(axis=1, keepdims=True)
        parts = np.column_stack(
            [self.space.on_nodes(weights * shares), self.space.on_nodes(weights)]
        )
        part, whole = self.space.nodes.summed(parts).T
        return part / whole

    def coverage(self, region: str) -> np.ndarray:
        """The share of the tissue around each node that lies in it. Its integral is the volume."""
        space, shares = self.space, self._shares[region]
        coverage = self._around_nodes(shares)
        if space.degree > 1:
            exact = space.nodes.total((shares * (space.cell_integrals @ space.hats)).sum())
            coverage *= exact / space.integral(coverage)
        return coverage

    def sharing(self, key: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vertices of each point's cell and the point's share of each, as (point, vertex).

        One rank has a point's shares, and the others have zeros.
        """
        space = self.space
        nodes, weights, excess = self._vertex_grid.locate(1e6 * points)
        everyone = np.array(space.comm.allgather(excess))
        outside = np.flatnonzero(everyone.min(axis=0) > (1e-6 if space.dimension == 1 else OUTSIDE))
        if outside.size:
            which = (
                f"{outside.size} of its sites, first number {outside[0]} at "
                f"{space.where(points[outside[0]])}, are"
            )
            raise CaseError(
                f"{key}: {'it is' if len(points) == 1 else which} outside the mesh, which spans "
                f"{space.domain.bounds()}; move them inside"
            )
        return nodes, weights * (everyone.argmin(axis=0) == space.comm.rank)[:, None]

    def densities(self, nodes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The function of degree 1 that stands for amounts at vertices. It has their integral."""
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
        return np.where(volumes > 0, volumes * space.domain.unit**space.swept_dimension, np.inf)

    def _layers(self, value: Varying) -> list[tuple[np.ndarray, Part]]:
        """Each of the value's parts, with the share of each cell where it holds."""
        free, layers = np.ones(self.space.vertices.shape), []
        for name, part in reversed(list(value.regions.items())):
            layers.append((np.minimum(self._shares[name], free), part))
            free = free - layers[-1][0]
        return [*layers, (free, value.default)]

    def note_hidden(self, key: str, value: Varying) -> None:
        for name, (shares, _) in zip(
            reversed(list(value.regions)), self._layers(value), strict=False
        ):
            if self.space.nodes.largest(shares.max(initial=0)) < 1e-9:
                self.remarks[f"{key}.{name}"] = "later regions cover this one, so it has no effect"

    def weights(self, key: str, value: Varying) -> list[tuple[np.ndarray, Part]]:
        """Each of the value's parts, with its weight at each node."""
        self.note_hidden(key, value)
        return [(self._around_nodes(shares), part) for shares, part in self._layers(value)]

    def _evaluate(self, part: Part, x: np.ndarray, **others: np.ndarray | float) -> np.ndarray:
        if isinstance(part, tuple):
            return np.stack([self._evaluate(entry, x, **others) for entry in part], axis=1)
        if isinstance(part, Recorded):
            return np.broadcast_to(part.course.nearest(others["t"]), len(x))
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

    def nodal(self, key: str, value: Varying, time: float = 0.0) -> np.ndarray:
        """A value at each node. Where regions meet, it is their mean by volume."""
        if value.uniform is not None:
            return np.full(self.space.nodes.local, value.uniform)
        result = np.zeros(self.space.nodes.local)
        for weight, part in self.weights(key, value):
            held = weight > 1e-12
            values = self._evaluate(part, self.space.x[held], t=time)
            self.require(key, value, values, self.space.x[held])
            result[held] += weight[held] * values
        return result

    def require_throughout(self, key: str, value: Varying, times: np.ndarray) -> None:
        """Hold a value that follows time to its range, at these times and a sample of the nodes."""
        for weight, part in self.weights(key, value):
            x = self.space.x[weight > 1e-12]
            x = x[:: len(x) // 20 + 1]
            everywhere, always = np.tile(x, (len(times), 1)), times.repeat(len(x))
            values = self._evaluate(part, everywhere, t=always)
            wrong = always[~value.allowed.holds(values)]
            self.require(
                f"{key} (when t = {wrong[0]:g} s)" if wrong.size else key, value, values, everywhere
            )

    def by_cell(
        self,
        value: Varying,
        convert: Callable[[np.ndarray, np.ndarray], np.ndarray],
        **others: np.ndarray,
    ) -> np.ndarray:
        """`convert` of a value at each cell's nodes, with jumps between cells.

        `others` has the values of its formulas' other names there.
        """
        result = np.zeros(())
        for shares, part in self._layers(value):
            weight = np.repeat(shares.mean(axis=1), self.space.cells.shape[1])
            held = np.flatnonzero(weight > 1e-12)
            x = self.space.x[self.space.cells.ravel()[held]]
            converted = convert(
                self._evaluate(part, x, **{n: v.ravel()[held] for n, v in others.items()}), x
            )
            layer = np.zeros((len(weight), *converted.shape[1:]))
            layer[held] = (converted.T * weight[held]).T
            result = result + layer
        return result.reshape(*self.space.cells.shape, *result.shape[1:])
