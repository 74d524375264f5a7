"""The launches of a case, and their fronts' passage through the whole tissue."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from edfem._numerics.adaptive.nested import Nested, edge_lengths
from edfem._numerics.adaptive.spaces import FineSpace
from edfem._numerics.grid import interpolated, inverse
from edfem._numerics.paths.simplices import neighbours
from edfem._results.levels import Level
from edfem._simulation.adapt.adapter import default_finest, most_nodes
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.simulation import Request
from edfem._simulation.spread.carrying import carried_on, paths_in
from edfem._simulation.spread.launch import ACROSS, Launch, Launcher
from edfem._simulation.spread.plane_waves import Ignition
from edfem._simulation.spread.tissues import Places, Tissues, turned
from edfem._simulation.spread.triggers import AT_THE_START, SIMULATE, Trigger, find_triggers
from edfem._simulation.spread.wave_table import Speeds, WaveTable
from edfem._support.errors import warn

# By dimension, of the launch's later part. What is left fades, and costs a third of this. In a
# volume the paths' own error is a part of it, which no longer launch would mend.
_AGREEMENT = 0.03, 0.03, 0.05
_FIRST_REACH = 50  # of the finest cells; each further launch reaches twice as far
_MORE_TRIES = 2  # launches of a front that disagree with its plane waves
# By dimension: the size of a cell over its distance from the triggers, and beside an edge.
_GRADING, _AT_AN_EDGE = (0.01, 0.08, 0.25), (0.002, 0.015, 0.06)
_JUMP = 1.1  # between the speeds of two cells, where they meet at an edge of the tissue


class Passage:
    """`arrival` is by local node of `space`, with infinity for never; so is each of `fronts`."""

    def __init__(
        self, first: DiscreteProblem, level: Level, request: Request, say: Callable[[str], None]
    ) -> None:
        """`first` is on a mesh of the whole tissue that sees all triggers."""
        assert isinstance(first.space, FineSpace)
        self.spec, self._first, self._level, self._say = first.spec, first.space, level, say
        self.agreement = _AGREEMENT[first.space.cell_dimension - 1]
        triggers, self.left_out = find_triggers(first, level)
        self._bolus = [cell for own in triggers if own.key == AT_THE_START for cell in own.cells]
        self.table = WaveTable(Tissues(first.case, first.space, self.left_out), level, first.units)
        self.launcher, self.launches = Launcher(first, level, request), list[Launch]()
        self.second: list[Trigger] = []  # those that come after a front
        while triggers:
            if self._is_passed(triggers[0]):
                self.second.append(triggers.pop(0))
            else:
                self.launches.append(self._launch([triggers.pop(0)], triggers))
        say("finding the paths")
        self.space, self.places, self.speeds = self._fine_enough()
        self.known = [self._on_the_mesh(launch) for launch in self.launches]
        self.fronts = self._carried_on()
        self._leave_out_second_fronts()
        self.arrival = np.min([np.full(self.space.nodes.local, np.inf), *self.fronts], axis=0)

    def _is_passed(self, trigger: Trigger) -> bool:
        return any(
            launch.is_at_the_rim and np.isin(trigger.cells, launch.covered).any()
            for launch in self.launches
        )

    def _launch(self, group: list[Trigger], pending: list[Trigger]) -> Launch:
        """Enlarge the patch until the plane waves agree. It takes the triggers that it meets."""
        domain, tries = self._first.domain, 0
        reach = _FIRST_REACH * default_finest(self._first, 5e-4) / domain.unit
        reach = self.launches[-1].reach if self.launches and self.table.ignition else reach
        while True:
            self._say(f"launching {group[0].key}, over {1e6 * reach * domain.unit:.3g} um")
            launch = self.launcher.launch(group, reach)
            met = [
                own.start < launch.end and np.isin(own.cells, launch.covered).any()
                for own in pending
            ]
            if any(met):
                group = group + [own for own, is_met in zip(pending, met, strict=True) if is_met]
                pending[:] = [own for own, is_met in zip(pending, met, strict=True) if not is_met]
                continue
            if not launch.is_at_the_rim:
                return launch
            ends_soon = launch.end < launch.last_on < 2 * launch.end - launch.arrival.min()
            is_ignited = not ends_soon and (self.table.ignition or self._ignites(launch))
            if is_ignited and self._have_all_fired(launch):
                launch.error = self._error(launch)
                if launch.error < self.agreement or (tries := tries + 1) > _MORE_TRIES:
                    return launch
            # A small mesh gives a first reach that is less than the front is wide.
            reach = max(2 * reach, ACROSS * self.table.width / domain.unit)

    def _have_all_fired(self, launch: Launch) -> bool:
        reached = KDTree(launch.space.nested.points[launch.space.numbers][launch.arrival < np.inf])
        ways = (reached.query(self._first.nested.corners[own.cells])[0] for own in launch.triggers)
        return all(own.min() < launch.reach / ACROSS for own in ways)

    def _ignites(self, launch: Launch) -> bool:
        (free,) = np.nonzero((launch.arrival < np.inf) & ~launch.is_triggered)
        if not len(free):
            return False
        # Beside the trigger the tissue may be dead, so try where the front has come later too.
        later = free[launch.arrival[free] >= (launch.arrival[free].min() + launch.end) / 2]
        excess = self._level.excess(launch.state[self._level.name])
        nodes = [own[np.nanargmax(excess[own])] for own in (free, later) if len(own)]
        return any(self._ignites_from(launch, node) for node in dict.fromkeys(nodes))

    def _ignites_from(self, launch: Launch, node: int) -> bool:
        space = launch.space
        reach, began = launch.reach * space.domain.unit, launch.arrival.min()
        speed = reach / (launch.end - began)
        place = self.in_cells(space)[0][[(space.cells == node).any(axis=1).argmax()]]
        state = {name: float(values[node]) for name, values in launch.state.items()}
        # Tissue that is not quite at rest drifts, so take it as a front finds it half-way.
        across = np.linalg.norm(space.domain.high - space.domain.low) * space.domain.unit / speed
        self._say("running plane waves")
        age = began + min(self.spec.time.end - began, across) / 2
        return self.table.ignite(Ignition(place, state, 6 * reach, speed), age)

    def _error(self, launch: Launch) -> float:
        """Hand the front over half-way, and see by what share the time since then is off."""
        space, arrival = launch.space, launch.arrival
        free = arrival[(arrival < np.inf) & ~launch.is_triggered]
        halfway = (free.min(initial=launch.end) + launch.end) / 2
        places = self.in_cells(space)[0]
        speeds = self.table.with_lags(self.table.speeds(space, places), places)
        known = np.where(arrival <= halfway, arrival, np.inf)
        found = carried_on(space, paths_in(space, speeds), speeds, known, self.table.lag)
        later = (arrival > halfway) & np.isfinite(arrival + found)
        if not later.any():
            return 1.0
        return float(
            np.linalg.norm(found[later] - arrival[later]) / np.linalg.norm(arrival[later] - halfway)
        )

    def in_a_bolus(self, space: FineSpace) -> np.ndarray:
        """By cell. What its initial values differ by there is a trigger, and not the tissue."""
        if not self._bolus:
            return np.zeros(len(space.cells), bool)
        own, mesh = space.original_cells(), space.nested
        cells = self._first.nested.locate(mesh.corners[own].mean(axis=1), mesh.parents[own])[0]
        return np.isin(cells, self._bolus)

    def in_cells(self, space: FineSpace) -> tuple[Places, np.ndarray]:
        places, is_cut = self.table.tissues.in_cells(space)
        if (inside := self.in_a_bolus(space)).any():
            rows, (others,) = np.arange(len(places)), np.nonzero(~inside)
            rows[inside] = others[KDTree(places.x[others]).query(places.x[inside])[1]]
            places = replace(places, x=places.x[rows], zones=places.zones[rows])
        return places, is_cut

    def _fine_enough(self) -> tuple[FineSpace, Places, Speeds]:
        """A mesh for the paths. An error counts by its share of the way, so far cells are large."""
        first, rank, most = self._first, self._first.cell_dimension - 1, most_nodes(0, self._first)
        mesh = first.nested
        if self.launches:
            tree = KDTree(np.concatenate([launch.outline for launch in self.launches]))
            least = min(launch.reach for launch in self.launches) / ACROSS

            def graded(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
                corners = points[cells]
                ways = tree.query(corners.mean(axis=1))[0] - edge_lengths(corners).max(axis=1) / 2
                return np.maximum(least / (4, 1, 1)[rank], _GRADING[rank] * ways)

            mesh = mesh.refined(graded, most)
        while True:
            space = FineSpace(first.coarse, mesh, self.spec.mesh.symmetry)
            places, is_cut = self.in_cells(space)
            speeds, beside = self.table.speeds(space, places), neighbours(space.cells)
            if not self.table.ignition:
                return space, places, speeds
            own, others = speeds.mean[:, None], speeds.mean[beside]
            jumps = (np.maximum(own, others) > _JUMP * np.minimum(own, others)) & (beside >= 0)
            corners = space.corners() / space.domain.unit
            width = self.table.width / space.domain.unit * (1, 1, 3)[rank] or least
            sizes = np.maximum(width, _AT_AN_EDGE[rank] * tree.query(corners.mean(axis=1))[0])
            is_large = (is_cut | jumps.any(axis=1)) & (edge_lengths(corners).max(axis=1) > sizes)
            if not is_large.any():
                return space, places, self.table.with_lags(speeds, places)
            mesh = _halved(mesh, corners[is_large], most)

    def stencil(self, launch: Launch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes that lie in a launch's patch, with its nodes around each and their weights."""
        grid, points = launch.space.grid(1), self.space.grid(1).points
        low, high = grid.points.min(axis=0) - 1e-6, grid.points.max(axis=0) + 1e-6
        (near,) = np.nonzero(((points >= low) & (points <= high)).all(axis=1))
        nodes, weights, excess = grid.locate(points[near])
        return near[excess < 1e-7], nodes[excess < 1e-7], weights[excess < 1e-7]

    def _on_the_mesh(self, launch: Launch) -> np.ndarray:
        known, (own, nodes, weights) = np.full(self.space.nodes.local, np.inf), self.stencil(launch)
        found = interpolated(
            np.where(launch.arrival < np.inf, launch.arrival, np.nan)[nodes], weights
        )
        known[own] = np.nan_to_num(found, nan=np.inf)
        return known

    def _carried_on(self) -> list[np.ndarray]:
        if not any(launch.is_at_the_rim for launch in self.launches):
            return list(self.known)
        carry = partial(carried_on, self.space, paths_in(self.space, self.speeds), self.speeds)
        pairs = zip(self.launches, self.known, strict=True)
        return [
            carry(known, self.table.lag) if own.is_at_the_rim else known for own, known in pairs
        ]

    def _leave_out_second_fronts(self) -> None:
        """The launch of a later trigger has taken its tissue to be at rest."""
        for index in reversed(range(len(self.launches))):
            launch, began = self.launches[index], self.known[index].min()
            site = (
                self.known[index] == began
                if began < np.inf
                else np.zeros_like(self.known[index], bool)
            )
            if any((front[site] < began).any() for front in self.fronts[:index]):
                self.second += launch.triggers
                for own in (self.launches, self.known, self.fronts):
                    del own[index]
        for key in dict.fromkeys(trigger.key for trigger in self.second):
            start = min(trigger.start for trigger in self.second if trigger.key == key)
            warn(
                0,
                f"{key}: at t = {start:.4g} s it acts where a front has been, and is left out, "
                f"since plane waves pass each place once; for a second wave, {SIMULATE}",
            )

    def slopes(self) -> np.ndarray:
        """The gradient of the arrival in each cell, in s/m. It is NaN where there is none."""
        corners, times = self.space.corners(), self.arrival[self.space.cells]
        times = np.where(np.isfinite(times), times, np.nan)
        to_space = inverse(corners[:, 1:] - corners[:, :1])
        return np.einsum("cak,ck->ca", to_space, times[:, 1:] - times[:, :1])

    @cached_property
    def shares(self) -> np.ndarray:
        """Of each wave in each cell, for the direction in which the front passes."""
        places = self.places
        if self.table.tissues.anisotropic:
            slopes = np.nan_to_num(self.slopes())
            places = turned(
                places, np.where(slopes.any(axis=1)[:, None], slopes, places.directions)
            )
        return self.table.shares(places)


def _halved(mesh: Nested, corners: np.ndarray, most: float) -> Nested:
    """With the longer edges of some of its cells bisected."""
    tree, sizes = KDTree(corners.mean(axis=1)), edge_lengths(corners).max(axis=1)

    def wanted(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        ways, nearest = tree.query(points[cells].mean(axis=1))
        return np.where(ways < 1e-6 * sizes[nearest], 0.6 * sizes[nearest], np.inf)

    return mesh.refined(wanted, most)
