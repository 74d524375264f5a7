"""The zones into which a case's regions divide the tissue, and their share of each node.

A zone is all that lies in the same regions, so every value of the case is smooth within it. A node
on an edge stands for tissue of several zones. A product there is taken zone by zone and then
averaged, since the product of the averages would get the total wrong.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from edfem._formulas.varying import Varying
from edfem._numerics.mesh.cutting import Cutter, entered
from edfem._numerics.mesh.outlines import Contour, Outline, Tagged, Voxels
from edfem._numerics.mesh.space import Space
from edfem._support.errors import CaseError, key_of

type Zone = frozenset[str]  # the names of the regions that the zone lies in

NOTHING = 1e-12  # a smaller share is rounding


class Mixture(NamedTuple):
    """The zones that each node stands for, in a few slots with one zone each, the largest first.

    A slot that a node does not need repeats its first, with no weight.
    """

    zones: list[Zone]
    which: np.ndarray  # the index into `zones`, as (slot, node)
    weights: np.ndarray  # the zones' shares, as (slot, node); a node's shares sum to one
    entries: Any = None  # the `Entries` of means.py, if values vary within a slot

    def inside(self, region: str) -> np.ndarray:
        return np.array([region in zone for zone in self.zones])[self.which]

    def weighted(self, factor: np.ndarray) -> "Mixture":
        """The mixture reweighted by a density. Nodes with no density keep their weights."""
        weights = self.weights * factor
        whole = weights.sum(axis=0)
        return self._replace(weights=np.divide(weights, whole, self.weights * 1, where=whole > 0))


class Zones:
    def __init__(
        self, space: Space, outlines: Mapping[str, Outline], may_be_empty: bool = False
    ) -> None:
        self.space, self.shapes = space, outlines
        cutter = self.cutter() if outlines else None
        self._shares = {n: cutter.inside(shape) for n, shape in self.shapes.items() if cutter}
        self._mixtures: dict[Zone, Mixture] = {}
        covering = outlines if may_be_empty else self.covering()
        for name in (name for name in outlines if name not in covering):
            raise CaseError(
                f"{key_of(['regions', name])}: it covers none of the mesh; move it to "
                f"{space.domain.bounds()}"
            )

    def covering(self) -> list[str]:
        """The regions that have any of the mesh in them."""
        largest = self.space.nodes.largest
        return [
            n for n, shares in self._shares.items() if largest(shares.max(initial=0)) >= NOTHING
        ]

    def share_of(self, region: str, cells: np.ndarray) -> np.ndarray:
        return self._shares[region][cells].mean(axis=1)

    def cutter(self) -> Cutter:
        return Cutter(self.space.corners(), self.space.cell_type, self.space.radial_power)

    def holds_nodes(self, region: str) -> np.ndarray:
        """Whether each node lies in the region or on its edge."""
        if isinstance(shape := self.shapes[region], Tagged | Contour | Voxels):
            return self.mixture([region]).inside(region).any(axis=0)
        return shape.sides(self.space.x[:, None, : self.space.ambient_dimension])[0]

    def holds_corners(self, region: str) -> np.ndarray:
        """Whether each cell lies in the region just beside each of its nodes, as (cell, node)."""
        space = self.space
        if isinstance(shape := self.shapes[region], Tagged):
            return self._shares[region].any(axis=1)[:, None].repeat(space.cells.shape[1], axis=1)
        if isinstance(shape, Contour):
            return (shape.levels @ space.hats.T + 1e-6 * shape.levels.mean(axis=1)[:, None]) < 0
        x = space.x[space.cells, : space.ambient_dimension]
        x += 1e-6 * (x.mean(axis=1, keepdims=True) - x)
        return shape.sides(x.reshape(-1, 1, space.ambient_dimension))[0].reshape(space.cells.shape)

    def cut_by(self, regions: Iterable[str], between_nodes: bool = False) -> np.ndarray:
        """The cells that have an edge of these regions in them.

        With `between_nodes`, only those whose nodes are all on one side, as around a thin layer.
        """
        found = np.zeros(len(self.space.cells), bool)
        for name in regions:
            shares = self._shares[name]
            is_cut = (shares > NOTHING).any(axis=1) & (shares < 1 - 1e-9).any(axis=1)
            if between_nodes and is_cut.any():
                holds = self.holds_corners(name)
                is_cut &= holds.all(axis=1) == holds.any(axis=1)
            found |= is_cut
        return found

    def in_cells(self, regions: Iterable[str]) -> dict[Zone, np.ndarray]:
        """Each zone's share of each cell and vertex. All ranks list the same zones."""
        names, shape = sorted(set(regions)), self.space.vertices.shape
        # A cell with one edge in it has two zones: one beyond that edge, and one within it.
        known, labels = [frozenset[str]()], np.zeros((2, shape[0]), int)
        within, edges = np.ones(shape), np.zeros(shape[0], int)
        for name in names:
            cells = np.flatnonzero((self._shares[name] > NOTHING).any(axis=1))
            cut = cells[(self._shares[name][cells] < 1 - 1e-9).any(axis=1)]
            beyond = labels[0, cut]
            labels[:, cells] = entered(known, labels[:, cells], name)
            labels[0, cut], within[cut] = beyond, self._shares[name][cut]
            edges[cut] += 1
        parts = {}
        for label in np.unique(labels[:, edges < 2]):
            is_beyond, is_within = (labels == label)[..., None]
            parts[known[label]] = is_within * within + is_beyond * (1 - within)
        if (shared := edges > 1).any():  # a cell cut by several edges needs the exact overlap
            exact = self.cutter().partition(shared, {name: self.shapes[name] for name in names})
            for zone in {*parts, *exact}:
                parts.setdefault(zone, np.zeros(shape))[shared] = exact.get(zone, 0.0)
        mine = [zone for zone, shares in parts.items() if shares.max(initial=0) > NOTHING]
        zones = sorted(set().union(*self.space.comm.allgather(mine)), key=sorted)
        return {zone: parts[zone] if zone in parts else np.zeros(shape) for zone in zones}

    def mixture(self, regions: Iterable[str]) -> Mixture:
        """The zones of these regions at each node, weighted by volume."""
        if (names := frozenset(regions)) not in self._mixtures:
            # With degree 2 and a symmetry the shares are shifted to fit the volumes, so every
            # mixture must come from the one of all regions.
            is_shifted = self.space.degree > 1 and self.space.radial_power and names
            finest = self.in_cells(self.shapes if is_shifted else names)
            parts: dict[Zone, np.ndarray] = {}
            for zone, shares in zip(finest, self._around_nodes([*finest.values()]), strict=True):
                parts[zone & names] = parts.get(zone & names, 0) + shares
            weights = np.array(list(parts.values()))
            which = np.argsort(-weights, axis=0, kind="stable")
            weights = np.take_along_axis(weights, which, axis=0)
            self._mixtures[names] = self._trimmed(Mixture(list(parts), which, weights))
        return self._mixtures[names]

    def confined(self, mixture: Mixture, region: str) -> Mixture:
        """The mixture confined to the region. A node outside the region keeps its first slot."""
        inside = mixture.inside(region)
        first = np.arange(len(inside))[:, None] == 0
        within = mixture.weighted(np.where((inside * mixture.weights).any(axis=0), inside, first))
        order = np.argsort(-within.weights, axis=0, kind="stable")
        which, weights = (np.take_along_axis(a, order, axis=0) for a in within[1:3])
        return self._trimmed(Mixture(mixture.zones, which, weights))

    def _trimmed(self, mixture: Mixture) -> Mixture:
        used = mixture.weights > NOTHING
        slots = max(int(self.space.nodes.largest(int(used.sum(axis=0).max(initial=0)))), 1)
        which = np.where(used, mixture.which, mixture.which[0])[:slots]
        return Mixture(mixture.zones, which, mixture.weights[:slots]).weighted(used[:slots])

    def _around_nodes(self, parts: list[np.ndarray]) -> np.ndarray:
        """Turn the zones' shares of cells into shares of nodes, keeping each zone's volume."""
        space, sizes = self.space, self.space.cell_integrals
        if space.degree > 1:  # its basis functions may integrate to zero or less
            hats, sizes = sizes @ space.hats, sizes.sum(axis=1, keepdims=True)
            volumes = [(shares * hats).sum(axis=1) for shares in parts]
            parts = [volume[:, None] / sizes for volume in volumes]
            sizes = np.broadcast_to(sizes, space.cells.shape)
        amounts = space.nodes.summed(np.column_stack([space.on_nodes(sizes * p) for p in parts])).T
        weights = amounts / amounts.sum(axis=0)
        if space.degree > 1:
            # With a symmetry that misses the volumes a little. Shift the shares on the edges.
            have = space.integral(weights)
            owned = weights[:, : space.nodes.owned]
            overlap = space.nodes.total((owned * space.volume[: space.nodes.owned]) @ owned.T)
            lack = space.nodes.total(np.sum(volumes, axis=1)) - have
            shift = np.linalg.lstsq(np.diag(have) - overlap, lack, rcond=1e-10)[0]
            weights *= 1 + shift[:, None] - shift @ weights
        return weights


def holding_in(value: Varying, zones: Sequence[Zone]) -> np.ndarray:
    """The index of the value's part that applies in each zone. Later regions win."""
    places = {name: index for index, name in enumerate(value.regions, 1)}
    return np.array([max((places.get(name, 0) for name in zone), default=0) for zone in zones])
