"""Decide after each step whether the mesh still serves, and build the problem on the next one."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._case.schema import Spec
from edfem._model.protocol.patterns import patterns_in_laws, patterns_in_values
from edfem._numerics.adaptive.nested import Nested, Outgrown, edge_lengths
from edfem._numerics.adaptive.size_field import SizeField
from edfem._numerics.adaptive.spaces import Coarse, FineSpace
from edfem._numerics.mesh.space import Space
from edfem._results.checkpoint import read_meshes
from edfem._results.fieldfile import Header
from edfem._simulation.adapt.carrying import carry
from edfem._simulation.adapt.features import Features
from edfem._simulation.adapt.needs import Needs
from edfem._simulation.adapt.readings import Readings
from edfem._simulation.adapt.saving import FineSaving
from edfem._simulation.compiled_model import CompiledModel
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.layout import Layout
from edfem._simulation.meshing import memory
from edfem._support.errors import CaseError, EdfemError, RunError, warn
from edfem._support.parallel import on_root

# Whether to go on, to go on from this step on a new mesh, or to take the step again on a finer one.
type Verdict = Literal["keep", "renew", "repeat"]

_FAR_OFF = 4.0  # times the allowed error
_LIFE = 100  # steps that a mesh should last
_BRIEF = 5  # steps: a mesh that lasted fewer is only refined, so that the changes come to an end
_REVIEW = 25  # steps between two looks at whether a much coarser mesh would do
_BYTES_PER_FIELD, _BYTES_PER_RANK = 1700, 3500  # at a node; on a cortex, while two meshes exist


def default_finest(space: Space, tolerance: float) -> float:
    """In metres. Tissue is no continuum below a few micrometres, but a small piece may get less."""
    extent = (space.domain.high - space.domain.low).max() * space.domain.unit
    across = (5000, 200, 100)[space.cell_dimension - 1]
    return min(4e-6, extent / across) * min((tolerance / 5e-4) ** 0.5, 1)


def most_nodes(fields: int, space: Space) -> float:
    return memory(space.comm) / (_BYTES_PER_FIELD * fields + _BYTES_PER_RANK * space.comm.size)


class MeshAdapter:
    """Lengths are in the mesh's unit. `floor` is the mesh that all later ones refine."""

    def __init__(
        self, case: Case, space: Space, compiled: CompiledModel | None, halvings: int = 0
    ) -> None:
        """The floor's edges get so many `halvings` more than anything asks for."""
        self._halvings = halvings
        self._readings: Readings | None = None
        self._case, self._comm, self._unit = case, space.comm, space.domain.unit
        spec, self._compiled = spec_of(case), compiled
        self.layout = Layout(space, spec)
        self.coarse = Coarse(space, self.layout.places(), bool(spec.maps))
        self._most_nodes = most_nodes(spec.field_count, space)
        self._bound_for, self._bound_by, self._age, self._began = 0.0, 0.0, 0, np.nan
        self._seeded_at = np.inf
        self.floor: Nested = self.coarse.mesh
        self._follow(spec)

    def _follow(self, spec: Spec) -> None:
        assert spec.mesh.adapt
        finest = spec.mesh.adapt.finest or default_finest(self.coarse.space, spec.time.tolerance)
        self._spec, self._features = spec, Features(spec, self.coarse, finest / self._unit)

    def take(self, problem: DiscreteProblem) -> None:
        """Go on from the state of a problem on one of the meshes."""
        self._follow(problem.spec)
        self._watch(problem)

    def see_features(self) -> bool:
        """Refine the floor for the problem's regions and sources. Returns whether it changed."""
        problem, before = self.problem, self.floor
        patterns = patterns_in_values(self._spec)
        patterns += patterns_in_laws(problem.tissue, problem.model.laws)
        self.floor = self._features.refined(before, patterns, self._most_nodes)
        self._steps = _BRIEF  # so that the next mesh starts from the floor
        return self.floor is not before

    def first[T](
        self, start: Callable[[DiscreteProblem], T], earlier: Path | None, resumes: bool
    ) -> tuple[DiscreteProblem, T]:
        """The problem on a mesh that resolves its start, with what `start` gave for it.

        `earlier` is the folder whose checkpoint `start` will load.
        """
        with self._within_memory(CaseError, "its start"):
            if not earlier:
                return self._afresh(start)
            saved = on_root(self._comm, lambda: read_meshes(earlier))
            meshes = {name: Nested(**arrays) for name, arrays in saved.items()}
            given = meshes.get("given", self.coarse.mesh).points
            if given.shape != self.coarse.mesh.points.shape or not np.allclose(
                given, self.coarse.mesh.points
            ):
                raise CaseError(f"mesh: {earlier} was run on another mesh; use the same one")
            problem = self._built(meshes.get("fine", self.coarse.mesh))
            found, self.floor = start(problem), meshes.get("floor", self.coarse.mesh)
            self._watch(problem)
            if not resumes:  # this case may have other regions and sources
                self.see_features()
                self._look(self._state)
                self._without_new_baths(self._state)
                self._move_to(self._refined(self.floor))
            return self.problem, found

    def _afresh[T](self, start: Callable[[DiscreteProblem], T]) -> tuple[DiscreteProblem, T]:
        refined, in_values = self._features.refined, patterns_in_values(self._spec)
        mesh = self.floor = refined(
            self._features.opened(self._most_nodes), in_values, self._most_nodes
        )
        while True:
            # Only the warnings of the last mesh count.
            with warnings.catch_warnings(record=True, action="always") as caught:
                problem = self._built(mesh)
                if mesh is self.floor:
                    in_laws = patterns_in_laws(problem.tissue, problem.model.laws)
                    self.floor = refined(mesh, in_laws, self._most_nodes)
                    if self.floor is not mesh:
                        mesh = self.floor
                        continue
                    if self._halvings:
                        mesh = self.floor = mesh.halved(self._halvings, self._most_nodes)
                        self._halvings = 0
                        continue
                found = start(problem)
            self._watch(problem)
            self._look(self._state)
            if self._needs.free <= 1 or (mesh := self._refined(mesh)) is self._space.nested:
                break
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        if problem.model.has_own_baseline:  # which every later mesh must resolve too
            self.floor = mesh
        return problem, found

    @contextmanager
    def _within_memory(self, kind: type[EdfemError], when: str) -> Iterator[None]:
        try:
            yield
        except Outgrown as error:
            raise kind(
                f"mesh.adapt: for {when} the mesh needs over {error.args[0]:,} nodes, which would "
                "outgrow the memory; raise mesh.adapt.finest or time.tolerance"
                + ", or resume the run with more memory"
                * (kind is RunError)
            ) from None

    def _built(self, mesh: Nested) -> DiscreteProblem:
        space = FineSpace(self.coarse, mesh, self._spec.mesh.symmetry)
        problem = DiscreteProblem(self._case, space, self._compiled)
        self._compiled = problem.compiled
        return problem

    def _watch(self, problem: DiscreteProblem) -> None:
        assert isinstance(problem.space, FineSpace)
        self.problem, self._space = problem, problem.space
        self._needs, self._state = Needs(problem, self._features), problem.terms.state.copy()
        self._steps, self._load, self._life, self.time = 0, 0.0, 0.0, np.nan
        self._is_seen = False

    def _without_new_baths(self, state: np.ndarray) -> np.ndarray:
        self.problem.without_new_baths(dict(zip(self.problem.system.columns, state.T, strict=True)))
        return state

    def _look(self, state: np.ndarray, taken: float = np.inf) -> None:
        self._needs.look(state, (state - self._state) / taken)
        self._is_seen = True

    def _state_at(self, now: float, u: np.ndarray) -> np.ndarray:
        problem = self.problem
        problem.terms.move_to(u)
        state = problem.terms.state.copy()
        fields = dict(zip(problem.system.columns, state.T, strict=True))
        for process in problem.model.processes:  # a jump at this time has had no effect yet
            process.impose(fields, now * (1 - 1e-12))
        return state

    def begin(self, now: float, u: np.ndarray) -> None:
        """See the state that the next step starts from."""
        self._state, self.time = self._without_new_baths(self._state_at(now, u)), now

    def judge(self, now: float, u: np.ndarray, outputs: int) -> Verdict:
        """See a step that has passed so many outputs. Unless it is to be repeated, `time` then is
        `now`."""
        problem, state, taken = self.problem, self._state_at(now, u), now - self.time
        began = problem.forcing.stretch_began  # at a switch, or with this mesh
        self._age = 0 if self._steps and began != self._began else self._age + 1
        # After a switch, little is known of what comes in more than the time since then.
        self._began, pace = began, min(_LIFE, (now - began) / taken)
        if is_due := (self._steps + 1) % _REVIEW == 0 or self._age < _BRIEF:
            self._look_for_seeds(now)
        if is_due or self._needs.may_exceed(state, _FAR_OFF):
            self._look(state, taken)
        free, bound = self._needs.free, self._needs.bound
        if free > _FAR_OFF:
            return "repeat"
        if bound > _FAR_OFF / 2:
            self._bound_for += taken
            self._bound_by += taken * bound
        self._state, self.time, self._life = state, now, pace * taken
        self._steps, problem.before_baths = self._steps + 1, {}
        self.note_outputs(outputs)
        return "renew" if free > 1 or self._is_wasteful(pace) else "keep"

    def _look_for_seeds(self, now: float) -> None:
        """Refining comes too late for a tail that has already spread on large cells."""
        was_seeded = self._needs.is_seeded
        if self._needs.look_for_seeds() > _FAR_OFF**2 and not was_seeded and self.time > 0:
            self._seeded_at = min(self._seeded_at, now)

    def note_outputs(self, count: int) -> None:
        """So many are taken from the present state."""
        shape = len(self.problem.system.fields), len(self.layout.probe_points)
        self._readings = self._readings or Readings(*shape)
        self._readings.note(self.problem, self._needs, self._state, count)

    def _is_wasteful(self, pace: float) -> bool:
        """Whether the state needs far fewer nodes than it has at some time on this mesh."""
        has_long_steps = self._steps > max(3 * pace, _BRIEF)
        is_due = self._steps % _REVIEW == 1 or has_long_steps
        if not is_due or len(self._space.nested.points) < 1.5 * len(self.floor.points):
            return False
        space, sizes = self._space, self._needs.sizes()
        volumes = space.on_nodes(
            edge_lengths(space.corners() / self._unit).max(axis=1).repeat(space.cells.shape[1])
            ** space.cell_dimension
        )
        load = space.nodes.total(
            (volumes / np.maximum(sizes, self._features.finest) ** space.cell_dimension).sum()
        )
        self._load = max(self._load, load)
        return bool(load < self._load / 3)

    def move_on(self, verdict: Verdict) -> np.ndarray:
        """Put `problem` on a new mesh, at `time`. Returns by how much each total has changed."""
        with self._within_memory(RunError, f"t = {self.time:.6g} s"):
            if verdict == "repeat":
                return self._move_to(self._refined(self._space.nested))
            if not self._is_seen:
                self._look(self._state)
            coarse = self._space.nested if self._steps < _BRIEF else self.floor
            return self._move_to(self._refined(coarse, self._life))

    def _refined(self, mesh: Nested, life: float = 0.0) -> Nested:
        """For the state that was last looked at, and for the seconds that the mesh should last."""
        features = self._features
        parts = [*self._comm.allgather(self._needs.points(life)), self._at_probes()]
        points, sizes = map(np.concatenate, zip(*parts, strict=True))
        size_field = SizeField(points, sizes, features.finest, features.coarsest)
        return mesh.refined(size_field, self._most_nodes)

    def _at_probes(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells around a probe never grow again, so that what it reads does not jump."""
        mesh = self._space.nested
        points = np.reshape([*self.layout.probe_points.values()], (-1, mesh.points.shape[1]))
        points = points * 1e-6 / self._unit
        nearest = (((mesh.points - point) ** 2).sum(axis=1).argmin() for point in points)
        around = (mesh.corners[(mesh.cells == vertex).any(axis=1)] for vertex in nearest)
        return points, np.array([1.19 * edge_lengths(own).max(axis=1).min() for own in around])

    def _move_to(self, mesh: Nested) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # the first mesh has given them
            space = FineSpace(self.coarse, mesh, self._spec.mesh.symmetry)
            problem, changes = carry(self.problem, self._state, space)
        self._watch(problem)
        return changes

    def saving(self, header: Header) -> FineSaving:
        return FineSaving(self.problem, header, self.layout)

    def meshes(self) -> dict[str, dict[str, np.ndarray]]:
        """For a checkpoint."""
        meshes = {"given": self.coarse.mesh, "floor": self.floor, "fine": self._space.nested}
        return {
            name: {"points": mesh.points, "cells": mesh.cells, "parents": mesh.parents}
            for name, mesh in meshes.items()
        }

    def advise(self, duration: float) -> None:
        if self._readings:
            self._readings.advise()
        if self._seeded_at < np.inf:
            warn(
                self._comm.rank,
                f"mesh.adapt: from t = {self._seeded_at:.3g} s the least traces multiply, but they "
                "had spread on large cells until then, so a front may come early; use a fine mesh "
                "that does not adapt",
            )
        if self._bound_for > 0.1 * duration:
            finest = 1e6 * self._unit * self._features.finest
            needed = finest * (self._bound_for / self._bound_by) ** 0.5
            warn(
                self._comm.rank,
                f"mesh.adapt.finest: for {self._bound_for:.2g} s the solution needed smaller cells "
                f"than {finest:.2g} um, so it is less accurate than time.tolerance asks; lower "
                f"this key to about {needed:.2g} um",
            )
