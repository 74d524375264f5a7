"""Points of quadrature within the cells where values in space have detail, zone by zone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import basix
import numpy as np

from edfem._formulas.mapped import FromMap
from edfem._formulas.profile import Profile, in_zone, leaves_of
from edfem._numerics.mesh.cutting import by_zone
from edfem._numerics.mesh.pieces import Pieces
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.subcells import Subcells
from edfem._numerics.mesh.zones import NOTHING, Zone, Zones

type InZone = Callable[[Zone], list[Profile]]  # gives some functions as they are within a zone

_POINTS = 2_000_000  # the most in all, which take a few seconds and some hundred MB
_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_BENT = 0.02  # of a map's range: where it departs less from the nodes' interpolant, those will do


@dataclass
class Samples:
    """Each array has a row for each point. The points of a cell fill it."""

    zones: list[Zone]
    which: np.ndarray  # the index into `zones`
    cells: np.ndarray
    x: np.ndarray
    reference: np.ndarray
    shares: np.ndarray  # of its cell's volume
    is_whole: bool = True  # False if there was more detail than the points could follow

    def only(self, chosen: np.ndarray) -> "Samples":
        parts = (self.which, self.cells, self.x, self.reference, self.shares)
        which, cells, x, reference, shares = (part[chosen] for part in parts)
        return Samples(self.zones, which, cells, x, reference, shares, self.is_whole)

    def of_zones(self, function: Callable[[Zone, np.ndarray], np.ndarray]) -> np.ndarray:
        """The values of a function of a zone and of the indices of its points."""
        rows = [np.flatnonzero(self.which == index) for index in range(len(self.zones))]
        values = np.concatenate([function(*pair) for pair in zip(self.zones, rows, strict=True)])
        return values[np.argsort(np.concatenate(rows))]

    def values(self, profile: Profile, subcells: Subcells) -> np.ndarray:
        """At each point, as the profile is in that point's zone."""
        return self.of_zones(lambda zone, rows: subcells.at(in_zone(profile, zone), self.x[rows]))

    def means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have points, and the mean in each of values that are by point."""
        cells, place = np.unique(self.cells, return_inverse=True)
        sums = np.zeros((len(cells), *values.shape[1:]))
        np.add.at(sums, place, (values.T * self.shares).T)
        return cells, sums


class Quadrature:
    def __init__(self, space: Space, zones: Zones, subcells: Subcells) -> None:
        self._space, self._zones, self._subcells = space, zones, subcells

    def samples(
        self, functions: InZone, regions: Sequence[str], also: np.ndarray | bool = False
    ) -> Samples | None:
        """None if the nodes resolve the functions. `also` marks cells to take in any case."""
        space, in_cells = self._space, self._zones.in_cells(regions)
        varying = {zone: [*dict.fromkeys(filter(leaves_of, functions(zone)))] for zone in in_cells}
        seeds = np.zeros(len(space.cells), bool)
        for zone, profiles in varying.items():
            cells = np.flatnonzero(in_cells[zone].max(axis=1) > NOTHING)
            for profile in profiles:
                seeds[cells] |= self._subcells.unresolved(profile, cells)[0]
        # The tails of a thin feature reach into the next cells.
        marks = space.nodes.summed(space.on_nodes(seeds.repeat(space.cells.shape[1])))
        chosen = (marks[space.cells] > 0).any(axis=1) | also
        if not space.nodes.total(int(chosen.any())):
            return None
        found = self._filling(chosen, varying, regions)
        is_kept = self._departs(found, varying) | also
        if not space.nodes.total(int(is_kept.any())) and found.is_whole:
            return None
        return found.only(is_kept[found.cells])

    def _filling(
        self, chosen: np.ndarray, varying: dict[Zone, list[Profile]], regions: Sequence[str]
    ) -> Samples:
        space, cutter = self._space, self._zones.cutter()
        points, weights = _rule(space.cell_dimension)
        most, each = (
            _POINTS // len(weights),
            len(cutter.simplices(np.ones(1, bool)[: len(chosen)]).owners),
        )
        is_whole = space.nodes.total(int(chosen.sum()) * each) <= most
        simplices = cutter.simplices(chosen & is_whole)
        parts = by_zone(simplices, {name: self._zones.shapes[name] for name in regions})
        found: list[Pieces] = []
        for zone, profiles in varying.items():
            pieces, left = parts.get(zone, simplices.none()), 0.0
            if profiles:
                pieces, left = self._subcells.resolved(profiles, pieces, most)
            found.append(pieces)
            is_whole &= left < 0.1
        corners = np.concatenate([pieces.corners for pieces in found])
        which = np.arange(len(found)).repeat([len(pieces.owners) for pieces in found])
        cells = np.concatenate([pieces.owners for pieces in found]).repeat(len(weights))
        sides, axes = corners[:, 1:] - corners[:, :1], simplices.axes
        places = (corners[:, :1] + points @ sides).reshape(-1, corners.shape[2])
        sizes = np.sqrt(abs(np.linalg.det(sides[..., :axes] @ sides[..., :axes].mT)))
        volumes = np.outer(sizes, weights).ravel() * places[:, 0] ** space.radial_power
        shares = volumes / np.bincount(cells, volumes)[cells] if len(cells) else volumes
        x = self._subcells.placed(places[:, :axes])
        whole = Samples(
            [*varying], which.repeat(len(weights)), cells, x, places[:, axes:], shares, is_whole
        )
        return whole.only(shares > 0)

    def _departs(self, found: Samples, varying: dict[Zone, list[Profile]]) -> np.ndarray:
        """The cells in which a function is not what the nodes would interpolate."""
        space, at = self._space, self._subcells.at
        departs, basis = np.zeros(len(space.cells), bool), basis_at(space, found.reference)
        for index, profiles in enumerate(varying.values()):
            rows = np.flatnonzero(found.which == index)
            nodes, place = np.unique(space.cells[found.cells[rows]], return_inverse=True)
            for profile in profiles:
                values, nodal = at(profile, found.x[rows]), at(profile, space.x[nodes])
                interpolated = (nodal[place.reshape(basis[rows].shape)] * basis[rows]).sum(axis=1)
                least = 1e-9 * abs(values)
                if any(isinstance(leaf, FromMap) for leaf in leaves_of(profile)):
                    ends = np.array([values.max(initial=-np.inf), -values.min(initial=np.inf)])
                    least = least + _BENT * space.nodes.largest_of_each(ends).sum()
                with np.errstate(invalid="ignore"):
                    departs[found.cells[rows][abs(values - interpolated) > least]] = True
        return departs


def _rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Basix's default for tetrahedra has points on the edges, which may lie on a jump."""
    kind = basix.QuadratureType.xiao_gimbutas if dimension > 1 else basix.QuadratureType.default
    return basix.make_quadrature(_SIMPLICES[dimension - 1], 4, kind)


def basis_at(space: Space, reference: np.ndarray) -> np.ndarray:
    """The space's basis functions at points of the reference cell, as (point, node)."""
    if not len(reference):
        return np.zeros((0, space.cells.shape[1]))
    element = space.V.element.basix_element
    return element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
