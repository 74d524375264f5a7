"""The means of values in space over the tissue that each node stands for, where cells have detail.

The points around a node are sorted into a few slots of like values, as its zones are. A term that
is linear in a value then has the exact total, and so has any term of values with two levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edfem._formulas.profile import Profile
from edfem._numerics.mesh.pieces import hats
from edfem._numerics.mesh.samples import Samples
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.subcells import Subcells
from edfem._numerics.mesh.zones import NOTHING, Mixture, Zones

_MOST_SPLITS = 3  # each may double the slots, and with them the cost of a term


@dataclass
class Entries:
    """A rank's parts of the nodes' tissue. Each is a point, and the volume that it gives a node."""

    space: Space
    subcells: Subcells
    points: Samples  # those in the cells with detail, and then the nodes for all other cells
    point: np.ndarray
    node: np.ndarray
    weight: np.ndarray
    slot: np.ndarray | None = None

    def values(self, profile: Profile) -> np.ndarray:
        """By entry."""
        return self.points.values(profile, self.subcells)[self.point]

    def summed(
        self, values: np.ndarray, column: np.ndarray | int = 0, count: int = 1
    ) -> np.ndarray:
        """As (column, node), over all ranks."""
        local = self.space.nodes.local
        sums = np.bincount(self.node * count + column, values, local * count)
        return self.space.nodes.summed(sums.reshape(local, count)).T

    def means(self, values: np.ndarray, slots: int) -> np.ndarray:
        """As (slot, node). A slot that a node does not need repeats its first."""
        assert self.slot is not None
        with np.errstate(invalid="ignore", divide="ignore"):
            amounts = np.where(self.weight > 0, self.weight * values, 0)
            sizes = self.summed(self.weight, self.slot, slots)
            means = self.summed(amounts, self.slot, slots) / sizes
        return np.where(sizes > 0, means, means[0])


def mixture_of(
    zones: Zones,
    subcells: Subcells,
    samples: Samples,
    regions: Sequence[str],
    weights: Sequence[Profile],
    within: str | None,
    profiles: Sequence[Profile],
) -> Mixture:
    """Weighted by the product of `weights`, and with slots in which `profiles` vary little."""
    entries = _entries(zones, subcells, samples, regions)
    is_inside = np.array([not within or within in zone for zone in samples.zones])
    factor = 1.0 * is_inside[entries.points.which[entries.point]]
    for profile in weights:
        factor = np.where(factor > 0, factor * entries.values(profile), 0)
    has_any = (
        entries.summed(entries.weight * factor)[0]
        > NOTHING * entries.summed(entries.weight * (factor > 0))[0]
    )
    entries.weight = entries.weight * np.where(has_any[entries.node], factor, 1)

    labels, count = entries.points.which[entries.point], len(samples.zones)
    for profile in profiles:
        values = entries.values(profile)
        entries.slot = labels
        means = entries.means(values, count)[labels, entries.node]
        is_above = (values - means > 1e-9 * abs(means)) & (entries.weight > 0)
        if count < len(samples.zones) << _MOST_SPLITS and entries.space.nodes.total(
            int(is_above.any())
        ):
            labels, count = labels + count * is_above, 2 * count

    sizes = entries.summed(entries.weight, labels, count)
    order = np.argsort(-sizes, axis=0, kind="stable")
    shares = np.take_along_axis(sizes, order, axis=0) / sizes.sum(axis=0)
    slots = int(entries.space.nodes.largest(int((shares > NOTHING).sum(axis=0).max(initial=1))))
    entries.slot = np.argsort(order, axis=0)[labels, entries.node]
    is_kept = (entries.slot < slots) & (shares[entries.slot, entries.node] > NOTHING)
    entries.weight, entries.slot = entries.weight * is_kept, entries.slot * is_kept
    which = np.where(shares > NOTHING, order, order[0])[:slots] % len(samples.zones)
    return Mixture(samples.zones, which, (shares * (shares > NOTHING))[:slots], entries)


def _entries(zones: Zones, subcells: Subcells, samples: Samples, regions: Sequence[str]) -> Entries:
    space, in_cells = zones.space, zones.in_cells(regions)
    sizes, width = space.cell_integrals, space.cells.shape[1]
    if space.degree > 1:  # its basis functions may integrate to zero or less, as in `Zones`
        by_vertex, sizes = (
            sizes @ space.hats,
            sizes.sum(axis=1, keepdims=True).repeat(width, axis=1),
        )
        in_cells = {
            z: (s * by_vertex).sum(axis=1, keepdims=True) / sizes for z, s in in_cells.items()
        }
        parts = samples.shares[:, None].repeat(width, axis=1)
    else:
        parts = samples.shares[:, None] * hats(space.cell_type, samples.reference)
    cells, whole = np.unique(samples.cells), np.zeros(sizes.shape)
    np.add.at(whole, samples.cells, parts)
    parts *= sizes[samples.cells] / whole[samples.cells]
    is_plain = ~np.isin(np.arange(len(sizes)), cells)[:, None]
    rest = np.array([space.on_nodes(sizes * in_cells[zone] * is_plain) for zone in samples.zones])
    which, nodes = np.nonzero(rest > NOTHING * space.node_sizes)
    none, count = np.empty(0), len(samples.x)
    points = Samples(
        samples.zones,
        np.append(samples.which, which),
        none,
        np.vstack([samples.x, space.x[nodes]]),
        none,
        none,
    )
    return Entries(
        space,
        subcells,
        points,
        np.append(np.arange(count).repeat(width), count + np.arange(len(nodes))),
        np.append(space.cells[samples.cells], nodes).astype(np.int64),
        np.append(parts, rest[which, nodes]),
    )
