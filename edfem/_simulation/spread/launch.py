"""The full model on a patch around some triggers, until it disturbs the patch's rim."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from edfem._case.case import Case
from edfem._formulas.varying import Varying
from edfem._model.sources.keys import Source
from edfem._model.tissue.tissue import outline_of
from edfem._numerics.adaptive.nested import Nested, edge_lengths
from edfem._numerics.adaptive.spaces import FineSpace
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.zones import Zones
from edfem._numerics.paths.simplices import parts
from edfem._results.levels import Level
from edfem._results.result import Result
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.layout import Layout
from edfem._simulation.simulation import Request, Simulator
from edfem._simulation.spread.cases import Draft, values_in
from edfem._simulation.spread.following import FollowedRun, held_back
from edfem._simulation.spread.triggers import Trigger

ACROSS = 8  # cells within a patch's reach
AT_REST = "the rim of the launch"  # a probe, which is the zero of its potentials
_DISTURBED = 0.1  # of the way to the level. What the rim reflects is then a hundredth at the front.


@dataclass
class Launch:
    """Its arrays are by local node of its patch's `space`, and its lengths in the mesh's unit."""

    triggers: list[Trigger]
    reach: float
    space: FineSpace
    outline: np.ndarray  # points of the triggers' edges
    covered: np.ndarray  # the cells of the first mesh that the patch is cut from
    is_triggered: np.ndarray
    arrival: np.ndarray  # infinity is for never
    end: float
    is_at_the_rim: bool  # whether that is why it has ended, and not the end of the case
    state: dict[str, np.ndarray]  # at its end
    result: Result
    places: np.ndarray  # of its nodes in the result
    doubts: list[str]
    error: float | None = None  # of the plane waves, over its later part

    @property
    def last_on(self) -> float:
        return max(trigger.end for trigger in self.triggers)

    @property
    def keys(self) -> str:
        return ", ".join(dict.fromkeys(trigger.key for trigger in self.triggers))


class Launcher:
    def __init__(self, first: DiscreteProblem, level: Level, request: Request) -> None:
        """`first` is on a mesh of the whole tissue that sees all triggers."""
        assert isinstance(first.space, FineSpace)
        self._first, self._level, self._request = first, level, request
        self._coarse, self._mesh = first.space.coarse, first.space.nested
        self._simulator, self.steps = Simulator(MPI.COMM_SELF), 0

    def _patch(
        self, triggers: list[Trigger], reach: float
    ) -> tuple[Nested, np.ndarray, np.ndarray]:
        """Its parents are cells of the first mesh. With a mask of those, and the outline."""
        mesh = replace(self._mesh, parents=np.arange(len(self._mesh.cells)))
        core = np.isin(mesh.parents, np.concatenate([trigger.cells for trigger in triggers]))
        outside = np.isin(np.arange(len(mesh.points)), mesh.cells[~core])
        size, edge = reach / ACROSS, core & outside[mesh.cells].any(axis=1)
        rim = mesh.part(edge if edge.any() else core)
        outline = rim.refined(lambda _, cells: np.full(len(cells), size), np.inf).points
        tree = KDTree(outline)

        def is_near(corners: np.ndarray) -> np.ndarray:
            return tree.query(corners.mean(axis=1))[0] < reach + edge_lengths(corners).max(axis=1)

        patch = mesh.part(core | is_near(mesh.corners))
        patch = patch.refined(lambda x, cells: np.where(is_near(x[cells]), size, np.inf), np.inf)
        is_within = (tree.query(patch.points)[0] < reach)[patch.cells].any(axis=1)
        # The far wall of a sulcus is near, and yet no part of it.
        numbers = parts(patch.cells, kept := core[patch.parents] | is_within)
        return patch.part(kept & np.isin(numbers, numbers[core[patch.parents]])), core, outline

    def _case(self, space: FineSpace, at_rest: np.ndarray) -> tuple[Case, list[str]]:
        """Without what lies outside the patch, and the keys of the tables that this turns off."""
        draft, spec, grid = Draft(self._first.case), self._first.spec, space.grid(1)
        used = {n for _, v in values_in(spec) if isinstance(v, Varying) for n in v.regions}
        used, sampler = used | set(spec.confined.values()), Sampler(space)
        outlines = {n: outline_of(n, spec.regions[n], space, sampler) for n in used}
        off = draft.keep_regions(Zones(space, outlines, may_be_empty=True).covering())

        def holds(point: Any) -> bool:
            return bool(grid.locate(np.array([point]))[2][0] < 1e-6)

        for key, source in spec.tables_of(Source).items():
            if not source.at:
                continue
            place = np.array([source.at]) / space.domain.unit
            place = self._coarse.nearest(place)[1] if space.domain.is_surface else place
            if not holds(1e6 * space.domain.unit * place[0]):
                draft.switch_off(key)
                off.append(key)
        draft.keep_all_cells()
        probes = {n: x for n, x in self._first.layout.probe_points.items() if holds(x)}
        gone = tuple(f"{key}." for key in off)
        is_traced = probes and (spec.output.trace or self._request.after is not None)
        draft.table(("output",)).update(
            probes={
                n: [f"{own!r} um" for own in x]
                for n, x in (probes | {AT_REST: at_rest.tolist()}).items()
            },
            reference=AT_REST,
            trace=[n for n in self._first.units if is_traced and not n.startswith(gone)],
        )
        return draft.case(), off

    def launch(self, triggers: list[Trigger], reach: float) -> Launch:
        patch, core, outline = self._patch(triggers, reach)
        own = replace(patch, parents=self._mesh.parents[patch.parents])
        space = FineSpace(self._coarse, own, self._first.spec.mesh.symmetry)
        is_triggered = np.isin(space.numbers, patch.cells[core[patch.parents]])
        ways = KDTree(outline).query(patch.points[space.numbers])[0] * ~is_triggered
        rim, request = ways >= reach, Request(self._request.times, after=self._request.after)
        self._simulator.space_for = lambda case: space
        with held_back() as doubts:
            case, off = self._case(space, space.grid(1).points[ways.argmax()])
            with FollowedRun(self._simulator, case, request, self._level) as run:
                most = (1 - _DISTURBED) * run.first[rim]
                run.advance(self._first.spec.time.end, lambda: (run.excess[rim] > most).any())
                loop = run.loop
                names = list(loop.problem.units)
                state = dict(zip(names, loop.recorder.given(loop.at_nodes(names)), strict=True))
                result, places = loop.result(), Layout(space, loop.problem.spec).places()
        self.steps += result.summary["solver"]["steps"]
        # What is off, or acts elsewhere, is so only on the patch.
        elsewhere = {*off, *self._first.spec.timed} - {trigger.key for trigger in triggers}
        idle = tuple(f"{key}: it is never on" for key in elsewhere)
        return Launch(
            *(triggers, reach, space, outline, np.unique(patch.parents), is_triggered),
            *(np.nan_to_num(run.arrival, nan=np.inf), loop.time, loop.time < loop.times[-1]),
            *(state, result, places),
            [own for own in doubts if not (own.startswith(idle) or AT_REST in own)],
        )
