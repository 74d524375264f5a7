"""A simulation outlives its mesh and its values: it keeps what the next run can use again."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._numerics.mesh.space import Space
from edfem._results.fieldfile import FieldReader
from edfem._results.folder import FIELDS, Folder
from edfem._results.result import Result
from edfem._simulation.changes import replayed
from edfem._simulation.compiled_model import CompiledModel
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import Meshing, Tags
from edfem._simulation.observers.recorder import Progress, Recorder
from edfem._simulation.observers.stores import store_for
from edfem._simulation.starting import decide_start, prepare, resume, started
from edfem._simulation.surroundings import locked
from edfem._simulation.time_loop import TimeLoop, Until, planned
from edfem._support.parallel import on_root

if TYPE_CHECKING:
    import dolfinx


@dataclass(frozen=True)
class Request:
    """What a study wants of a run, besides what its case says."""

    times: Sequence[float] | None = None  # the outputs before the end, in place of the case's
    after: float | None = None  # keep the extremes at the probes, from this time on
    until: Until | None = None
    keeps_fields: bool = True  # or only the stored quantities at the probes, if it has no folder
    halvings: int = 0  # of every edge of the mesh that all adaptive ones refine
    start: Callable[[DiscreteProblem], Progress] = prepare  # sets the state that it begins with

    def outputs(self, case: Case) -> np.ndarray:
        own = spec_of(case).output_times()
        times = np.append(own if self.times is None else self.times, self.after or 0.0)
        return np.append(np.unique(times[times < own[-1] * (1 - 1e-12)]), own[-1])


AS_IN_THE_CASE = Request()


class Simulator:
    def __init__(
        self, comm: MPI.Intracomm, mesh: dolfinx.mesh.Mesh | None = None, tags: Tags = ()
    ) -> None:
        self.comm = comm
        self.space_for: Callable[[Case], Space] = Meshing(comm, mesh, tags)
        self._compiled: CompiledModel | None = None

    def problem(self, case: Case) -> DiscreteProblem:
        """On the mesh as it is given."""
        problem = DiscreteProblem(case, self.space_for(case), self._compiled)
        self._compiled = problem.compiled
        return problem

    def start(
        self,
        case: Case,
        folder: Folder | None,
        overwrite: bool,
        resuming: bool,
        request: Request = AS_IN_THE_CASE,
    ) -> TimeLoop:
        """A run at its start, or at its checkpoint. The folder must be locked."""
        clock, comm = time.perf_counter(), self.comm
        resuming = on_root(comm, lambda: decide_start(case, folder, overwrite, resuming))
        space = self.space_for(case)
        if folder and resuming:
            start = partial(resume, folder=folder)
            problem, (record, origin), adapter = started(
                case, space, start, folder.path, self._compiled
            )
            saved = on_root(comm, lambda: FieldReader(folder.path / FIELDS).planned)[
                : record.outputs
            ]
        else:
            problem, record, adapter = started(
                case, space, request.start, None, self._compiled, request.halvings
            )
            origin, saved = problem.tissue.start, np.array([record.time])
        self._compiled = problem.compiled
        times = planned(request.outputs(case), saved, record.time)
        size = 8.0 * (len(times) - record.outputs) * len(problem.units)
        size *= (adapter or problem).layout.slabs.total * bool(folder or request.keeps_fields)
        store = store_for(case, space, folder, size)
        loop = TimeLoop(problem, adapter, record, times, request.after)
        with loop.closed_on_failure():
            store.make_room(size, is_new=not resuming)
            loop.record_with(Recorder(problem, store, times, record, origin, loop.tracer, adapter))
            if folder and record.changes:
                self.space_for(changed := replayed(case, record.changes, comm.rank))
                loop.change(changed, {})
                resume(loop.problem, folder)  # a field may now exist where at first it did not
        loop.recorder.spend("setup", time.perf_counter() - clock)
        return loop

    def run(
        self,
        case: Case,
        request: Request,
        output: Path | None = None,
        resuming: bool = False,
    ) -> tuple[Result, dict[str, Any]]:
        """A whole run and its extremes. It replaces what the folder holds, or resumes that."""
        with locked(self.comm, output) as folder:
            loop = self.start(case, folder, not resuming, resuming, request)
            try:
                loop.advance_to(loop.times[-1], stop=partial(loop.is_decided, request.until))
                return loop.result(), loop.tracer.extremes
            finally:
                loop.close(is_kept=False)
