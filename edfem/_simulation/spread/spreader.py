"""`edfem spread`: it has the `run` of a `Simulator`, so a study can use either."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from edfem._case.case import Case, spec_of
from edfem._model.tissue.tissue import POTENTIAL
from edfem._results.checkpoint import read_record
from edfem._results.folder import CHECKPOINT, SUMMARY, Folder
from edfem._results.hdf import FORMAT
from edfem._results.levels import comparison, level_of
from edfem._results.result import Result
from edfem._results.waves import SPREAD, titled
from edfem._simulation.adapt.adapter import MeshAdapter
from edfem._simulation.diagnosis.advice import advise_on_keys, advise_on_timing
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.layout import Layout
from edfem._simulation.observers.recorder import versions
from edfem._simulation.observers.stores import store_for
from edfem._simulation.simulation import Request, Simulator
from edfem._simulation.spread import premises
from edfem._simulation.spread.fields import Fields
from edfem._simulation.spread.following import held_back
from edfem._simulation.spread.meshes import in_simplices, prepared
from edfem._simulation.spread.passage import Passage
from edfem._simulation.spread.saving import Saving
from edfem._simulation.starting import decide_start
from edfem._simulation.surroundings import locked
from edfem._support.errors import CaseError, warn


class Spreader(Simulator):
    """It works on one rank."""

    def __init__(self, when: str, say: Callable[[str], None] = lambda stage: None) -> None:
        super().__init__(MPI.COMM_SELF)
        if comparison(when, "when")[0] == POTENTIAL:
            raise CaseError(f"when: {POTENTIAL} has no zero of its own; follow a concentration")
        self.when, self._say = when, say

    def run(
        self, case: Case, request: Request, output: Path | None = None, resuming: bool = False
    ) -> tuple[Result, dict[str, Any]]:
        with locked(self.comm, output) as folder:
            if resuming and folder and (record := self._finished(case, folder)):
                return Result(folder.path), record["extremes"]
            return self.spread(case, request, folder, overwrite=True)

    def _finished(self, case: Case, folder: Folder) -> dict[str, Any] | None:
        record = read_record(folder.path) if (folder.path / CHECKPOINT).exists() else {}
        if record and record.get(SPREAD) != self.when:
            raise CaseError(
                f"{folder.path} is not from a spread with this front; use another folder"
            )
        is_done = record and record["time"] == spec_of(case).time.end
        return record if is_done and (folder.path / SUMMARY).exists() else None

    def spread(
        self, case: Case, request: Request, folder: Folder | None, overwrite: bool
    ) -> tuple[Result, dict[str, Any]]:
        """The folder must be locked."""
        with held_back() as doubts:
            found = self._spread(case, request, folder, overwrite)
        for doubt in dict.fromkeys(doubts):  # several of its meshes may give the same one
            warn(0, doubt)
        return found

    def _spread(
        self, case: Case, request: Request, folder: Folder | None, overwrite: bool
    ) -> tuple[Result, dict[str, Any]]:
        began, times = time.perf_counter(), request.outputs(case)
        decide_start(case, folder, overwrite, False)
        given, solved = prepared(case)
        spec, layout = spec_of(solved), Layout(self.space_for(given), spec_of(given))
        space, order = in_simplices(layout.space, spec.mesh.symmetry, bool(spec.maps))
        with held_back():
            first, _ = MeshAdapter(solved, space, None).first(lambda problem: None, None, False)
        level = level_of(self.when, first.units)
        advise_on_timing(first.model, 0.0)
        advise_on_keys(spec, 0)
        size = 8.0 * len(times) * len(first.units) * layout.slabs.total
        size *= bool(folder or request.keeps_fields)
        store = store_for(case, layout.space, folder, size)
        try:
            store.make_room(size, is_new=False)
            passage = Passage(first, level, request, self._say)
            with held_back():
                problem = DiscreteProblem(solved, passage.space, first.compiled)
            fields = Fields(passage, problem, times, has_a_bath=not spec_of(case).closed)
            self._say("checking the premises")
            for doubt in premises.doubts(passage, fields.most_by_currents):
                warn(0, doubt)
            self._say("writing the result")
            saving, solving = Saving(passage, problem, layout, order, fields), time.perf_counter()
            store.make_room(size, is_new=True)
            extremes = saving.write(store, times, self.when, request.after)
            now, runs = time.perf_counter(), passage.table.runner.runs
            summary = {
                "format": FORMAT,
                "title": titled(spec.title),
                "status": "complete",
                "message": None,
                "time_reached": times[-1],
                "outputs": len(times),
                "ranks": 1,
                "nodes": layout.slabs.total,
                "most_nodes": passage.space.nodes.local,
                "unknowns": layout.slabs.total * len(problem.system.variables),
                "solver": {"method": SPREAD, "steps": passage.launcher.steps, "plane_waves": runs},
                "timings": {"setup": 0.0, "solve": now - began, "of_which_output": now - solving},
                "conservation": {},
                "changes": [],
                SPREAD: {"when": self.when, **_findings(passage), "regions": saving.regions()},
                "versions": versions(),
            }
            store.summarise(summary)
            return store.result(), extremes
        finally:
            store.remove()


def _findings(passage: Passage) -> dict[str, Any]:
    table, unit = passage.table, passage.space.domain.unit
    errors = [launch.error for launch in passage.launches if launch.error is not None]
    return {
        "error": max(errors, default=None),
        "launches": [
            {
                "keys": own.keys,
                "until": own.end,
                "reach": 1e6 * unit * own.reach,
                "error": own.error,
            }
            for own in passage.launches
        ],
        "waves": [
            {"at": (1e6 * own.place.x[0]).tolist(), "speed": 6e4 * own.speed} for own in table.waves
        ],
        "lag": table.lag,
    }
