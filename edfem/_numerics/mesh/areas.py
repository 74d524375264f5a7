"""The area that each node has of a surface in the tissue: a region's edge, a side or a tag."""

from collections.abc import Mapping
from dataclasses import replace

import dolfinx
import numpy as np

from edfem._formulas.profile import Profile, has_detail, of_part
from edfem._formulas.varying import Varying
from edfem._numerics.mesh.cutting import by_zone
from edfem._numerics.mesh.outlines import Contour, Tagged, Voxels
from edfem._numerics.mesh.pieces import Pieces
from edfem._numerics.mesh.regions import Regions, bounding
from edfem._numerics.mesh.surface import Surface
from edfem._numerics.mesh.zones import holding_in
from edfem._support.errors import key_of

_LOST = 0.03  # of a surface's area
_MISSED = 0.05  # of a value on a surface: what the nodes may miss
_PIECES = 20_000  # detail on a surface that needs more than these is taken to be missed


class Areas:
    """Finds areas at the local nodes, in powers of the metre.

    Only that part of a surface counts which, on at least one of its sides, lies in the region
    `within` and has none of `needs` at zero. The nodes in `absent` pass their share to the others.
    """

    def __init__(
        self, regions: Regions, within: str | None, needs: Mapping[str, Varying], absent: np.ndarray
    ) -> None:
        self._space, self._zones, self._cutter = (
            regions.space,
            regions.zones,
            regions.zones.cutter(),
        )
        self._regions, self._within, self._needs, self._absent = regions, within, needs, absent

    def of_region(self, name: str) -> np.ndarray:
        """Its edge within the mesh. Where it ends with the mesh, it has none."""
        shape = self._zones.shapes[name]
        if isinstance(shape, Tagged):
            inner, outer = (self._by_facet(shape.has == side) > 0 for side in (True, False))
            inside, outside = (self._facets(inner & outer, shape.has == s) for s in (True, False))
        else:
            share = self._regions.coverage(name)[self._space.cells]
            is_near = (share.max(axis=1) > 0) & (share.min(axis=1) < 1)
            if isinstance(shape, Voxels):  # the steps of its pixels would add to its area
                shape = Contour(0.5 - share, self._space.cell_type)
            inside, outside = shape.edge(self._cutter.simplices(is_near))
            if isinstance(shape, Contour) and shape is not self._zones.shapes[name]:
                self._note_lost_detail(name, shape, outside)
        touched = np.maximum(
            self._counted(inside, {name: True}), self._counted(outside, {name: False})
        )
        return np.minimum(touched, self._areas(outside))

    def _note_lost_detail(self, name: str, traced: Contour, edge: Pieces) -> None:
        """An edge that is traced through cells of size h lies about curvature * h^2 / 12 too far
        inwards. So the volume that it misses tells how much of its area is lost."""
        space = self._space
        missed = (self._cutter.inside(traced) * space.cell_integrals).sum()
        missed = space.nodes.total(missed) - space.integral(self._regions.coverage(name))
        areas = self._areas(edge)[: space.nodes.owned] / space.domain.unit ** (
            space.swept_dimension - 1
        )
        sizes = np.ptp(space.corners(), axis=1).max(axis=1, initial=0) / space.domain.unit
        sizes = space.at_nodes(sizes[:, None].repeat(space.cells.shape[1], axis=1))
        layer = space.nodes.total(areas @ sizes[: space.nodes.owned, 0])
        if 12 * missed**2 > _LOST * layer**2:
            self._regions.remarks[key_of(["regions", name])] = (
                "its map has detail as small as the cells, so its surface has too little area; "
                "refine the mesh"
            )

    def of_side(self, key: str, side: str) -> np.ndarray:
        surface = Surface(self._space)
        return self.of_facets(surface.numbers(surface.select(key, side, None)))

    def of_tag(self, key: str, tag: str | int) -> np.ndarray:
        """The tagged facets, on the outer surface or within the mesh."""
        space = self._space
        return self.of_facets(space.domain.tagged(f"{key}.tag", space.cell_dimension - 1, tag))

    def of_facets(self, numbers: np.ndarray) -> np.ndarray:
        everywhere = np.ones(len(self._space.cells), bool)
        chosen, sharing = self._summed(numbers) > 0, self._by_facet(everywhere)
        outer, inner = (self._facets(chosen & (sharing == count), everywhere) for count in (1, 2))
        return self._counted(outer) + np.minimum(self._counted(inner), self._areas(inner) / 2)

    def exactly(self, numbers: np.ndarray) -> Pieces:
        """Some outer facets, with their corners on the nodes."""
        cells, sides = np.nonzero(self._summed(numbers) > 0)
        return self._cutter.facets(cells, sides, aside=0.0)

    def _sides(self) -> np.ndarray:
        """The number of each facet of this rank's cells, as (cell, side)."""
        space, topology = self._space, self._space.mesh.topology
        topology.create_connectivity(space.cell_dimension, space.cell_dimension - 1)
        links = topology.connectivity(space.cell_dimension, space.cell_dimension - 1).array
        count = 1 + space.cell_dimension if space.simplex else 2 * space.cell_dimension
        return links.reshape(-1, count)[: len(space.cells)]

    def _summed(self, numbers: np.ndarray) -> np.ndarray:
        """How often all ranks together list each facet, as (cell, side)."""
        sides, space = self._sides(), self._space
        counts = dolfinx.la.vector(space.mesh.topology.index_map(space.cell_dimension - 1))
        np.add.at(counts.array, numbers, 1)
        counts.scatter_reverse(dolfinx.la.InsertMode.add)
        counts.scatter_forward()
        return counts.array[sides]

    def _by_facet(self, cells: np.ndarray) -> np.ndarray:
        """How many cells of a mask each facet belongs to, as (cell, side)."""
        return self._summed(self._sides()[cells].ravel())

    def _facets(self, chosen: np.ndarray, cells: np.ndarray) -> Pieces:
        return self._cutter.facets(*np.nonzero(chosen & cells[:, None]))

    def _counted(self, facets: Pieces, known: Mapping[str, bool] = {}) -> np.ndarray:
        """`known` says of some regions whether these facets are seen from inside them."""
        names = set(bounding(self._within, self._needs)) - set(known)
        parts = by_zone(facets, {name: self._zones.shapes[name] for name in sorted(names)})
        areas = np.zeros(self._space.nodes.local)
        for zone, part in parts.items():
            zone |= {name for name, is_inside in known.items() if is_inside}
            lacks = any(v.parts[holding_in(v, [zone])[0]] == 0 for v in self._needs.values())
            if not lacks and self._within in (None, *zone):
                areas += self._own_areas(part)
        return self._space.nodes.summed(areas)

    def _areas(self, facets: Pieces) -> np.ndarray:
        return self._space.nodes.summed(self._own_areas(facets))

    def _own_areas(self, facets: Pieces) -> np.ndarray:
        space, areas = self._space, self._space.angle * self._cutter.areas(facets)
        nodes, whole = space.vertices[facets.owners], areas.sum(axis=1, keepdims=True)
        areas[(areas < 1e-7 * whole) | self._absent[nodes]] = 0  # facets lie a little to one side
        areas *= whole / np.maximum(areas.sum(axis=1, keepdims=True), 1e-300)
        return np.bincount(nodes.ravel(), areas.ravel(), space.nodes.local).astype(float)


def differs_on(regions: Regions, key: str, value: Varying, areas: np.ndarray) -> bool:
    """Whether the value on a surface is not its mean over the tissue around those nodes."""
    if value.uniform is not None:
        return False
    shares = (Varying(0.0, {name: 1.0}) for name in value.regions)
    for own in shares if value.regions else [value]:
        mean, there = regions.nodal("", own), regions.pointwise(key, own)
        missed, size = regions.space.nodes.total(np.array([mean - there, abs(mean)]) @ areas)
        if abs(missed) > _MISSED * size:
            return True
    return False


def misses_detail(regions: Regions, value: Varying, facets: np.ndarray, times: np.ndarray) -> bool:
    """Whether the nodes of these outer facets miss a part of the value, such as a narrow strip."""
    space, owned = regions.space, regions.space.nodes.owned
    if value.uniform is not None or space.cell_dimension < 2:
        return False

    def areas(within: str | None) -> np.ndarray:
        nowhere = np.zeros(space.nodes.local, bool)
        return Areas(regions, within, {}, nowhere).of_facets(facets)[:owned]

    whole = areas(None)
    for name in value.regions:
        held = regions.pointwise("", Varying(0.0, {name: 1.0}))[:owned]
        sums = np.array([whole.sum(), areas(name).sum(), whole @ held])
        total, true, nodal = space.nodes.total(sums)
        if abs(nodal - true) > _MISSED * min(true, total - true) + 1e-6 * total:
            return True
    profiles = (of_part(part, {"t": float(time)})[0] for part in value.parts for time in times)
    pieces = Areas(regions, None, {}, np.zeros(space.nodes.local, bool)).exactly(facets)
    return any(_misses(regions, own, pieces) for own in dict.fromkeys(filter(has_detail, profiles)))


def _misses(regions: Regions, profile: Profile, facets: Pieces) -> bool:
    """Each facet's integral is held against that of its corners, beside the whole relief."""
    subcells, total = regions.subcells, regions.space.nodes.total
    facets = replace(facets, labels=np.arange(len(facets.owners)))
    pieces, left = subcells.resolved([profile], facets, total(len(facets.owners)) + _PIECES)
    areas, x = regions.zones.cutter().areas(pieces).sum(axis=1), subcells.placed(facets.x)
    values = subcells.at(profile, subcells.placed(pieces.x.mean(axis=1)))
    corners = subcells.at(profile, x.reshape(-1, 3)).reshape(x.shape[:2]).mean(axis=1)
    gaps = np.bincount(pieces.labels, areas * (values - corners[pieces.labels]), len(corners))
    mean = total(areas @ values) / total(areas.sum())
    sums = [abs(gaps).sum(), areas @ abs(values - mean), areas @ abs(values)]
    missed, relief, size = total(np.array(sums))
    return left > _MISSED or bool(missed > _MISSED * regions.space.degree**2 * relief + 1e-6 * size)
