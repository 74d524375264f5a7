"""Put a run's outputs, checkpoints and summary on disk as it goes."""

from __future__ import annotations

import json
import platform
import shutil
import time
from dataclasses import asdict, dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import petsc4py
import ufl

from edfem._model.protocol.episodes import episodes
from edfem._model.tissue.charge import CHECKS, Charges
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.quantities import from_si
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.time.conservation import Conservation
from edfem._numerics.tolerances import negligible
from edfem._results.checkpoint import Checkpoint, write_checkpoint
from edfem._results.crossings import NOTED
from edfem._results.fieldfile import FieldReader, FieldWriter
from edfem._results.folder import CHECKPOINT, FIELDS, PASSAGES, PROBES, SUMMARY, TRACES, Folder
from edfem._results.hdf import FORMAT
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.header import header_of
from edfem._simulation.inputs import fingerprint, save_inputs
from edfem._simulation.observers.arrivals import ArrivalLog, noted_in
from edfem._simulation.observers.traces import TraceLog
from edfem._support.errors import CaseError, RunError
from edfem._support.parallel import on_root
from edfem._support.version import __version__

if TYPE_CHECKING:
    from edfem._simulation.adapt.adapter import MeshAdapter

_BATCH_VALUES = 600_000  # small problems save many output times at once
_CHECK_EVERY = 70  # outputs of a batch, for conservation: checking all would slow small runs


@dataclass
class Progress:
    """How far a run has come. A checkpoint holds it."""

    time: float = 0.0
    steady: bool = False
    complete: bool = False
    outputs: int = 0
    probe_bytes: int = 0
    run: str | None = None
    state_names: list[str] = field(default_factory=list)
    case: dict[str, Any] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    imbalance: list[float] = field(default_factory=list)
    conservation: dict[str, float | None] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    trace_bytes: int = 0
    extremes: dict[str, Any] = field(default_factory=dict)
    passage_bytes: int = 0
    most_nodes: int = 0


def require_disk(
    problem: DiscreteProblem, nodes: int, outputs: int, folder: Folder, replaced: bool
) -> None:
    """Room for so many more outputs. The fields that are there may be about to be `replaced`."""
    needed = 8.0 * outputs * len(problem.units) * nodes

    def room() -> float:
        old = folder.path / FIELDS
        freed = 512 * old.stat().st_blocks if replaced and old.exists() else 0
        return shutil.disk_usage(folder.path).free + freed

    if needed > (free := on_root(problem.comm, room)):
        raise CaseError(
            f"output.every: the fields will take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is "
            "free; save fewer times, or use a folder on another disk"
        )


class Recorder:
    def __init__(
        self,
        problem: DiscreteProblem,
        folder: Folder,
        times: np.ndarray,
        record: Progress,
        origin: Nodal,
        tracer: TraceLog,
        adapter: MeshAdapter | None = None,
    ) -> None:
        """`origin` has the values that the whole run began with."""
        self._folder, self.record, self._comm, self._adapter = (
            folder,
            record,
            problem.comm,
            adapter,
        )
        self._before = Progress(**asdict(record))
        self._attach(problem, origin)
        header = (
            self._fine.header() if self._fine else header_of(problem, self._charges, record.run)
        )
        if adapter and record.outputs:  # it describes the first mesh, which is gone
            reader, rows = FieldReader(folder.path / FIELDS), header.file_indices
            header.model = reader.model
            header.properties = {name: reader.constant(name)[rows].T for name in header.properties}
        if not record.steady:
            header.model["episodes"] = episodes(problem.spec, problem.model.schedule)
        has_passages = not (record.steady or problem.spec.mesh.is_point)
        if record.outputs:  # an earlier release may have begun the run, and noted less
            has_passages = bool(adapter) or NOTED in FieldReader(folder.path / FIELDS).model
        if has_passages:
            header.model[NOTED] = noted_in(problem)
        record.run, record.state_names = header.model["run"], list(problem.system.columns)
        record.case = on_root(self._comm, lambda: fingerprint(problem.case))
        self._symmetry_is_solved = problem.tissue.closure == "local" and not record.steady
        # The largest errors so far. They are None where a reservoir or the closure voids a check.
        self._errors = dict.fromkeys([*self._conservation.names, *CHECKS]) | record.conservation
        self._imbalance = np.array(record.imbalance or np.zeros(len(problem.system.totals)))
        self.solver: dict[str, str | int] = {"closure": problem.tissue.closure}
        self._seconds_writing, self._planned = 0.0, len(times)

        names = [FIELDS, PROBES, SUMMARY, CHECKPOINT, *[TRACES] * bool(tracer.names)]
        on_root(self._comm, lambda: folder.claim(*names, *[PASSAGES] * has_passages))
        self.summarise("running")
        save_inputs(problem, (adapter or problem).layout.space, folder)
        slabs = (adapter or problem).layout.slabs
        self._fields = FieldWriter(folder, slabs, header, times, record.outputs)
        self._arrivals = None
        if has_passages:
            path, kept = folder.path / PASSAGES, record.passage_bytes
            self._arrivals = ArrivalLog(problem, path, kept, header.file_indices, len(times))
        self._begin_probes(tracer, record.probe_bytes, record.trace_bytes, record.extremes)

    def _attach(self, problem: DiscreteProblem, origin: Nodal) -> None:
        self._problem, self._origin, system = problem, origin, problem.system
        self._charges, self._conservation = (
            Charges(problem.tissue, origin),
            Conservation(problem.terms),
        )
        self._fine = self._adapter and self._adapter.saving(
            header_of(problem, self._charges, self.record.run)
        )
        self.nodes = problem.space.nodes.total(problem.space.nodes.owned)
        self.record.most_nodes = max(self.record.most_nodes, self.nodes)
        size = max(_BATCH_VALUES // (len(problem.units) * self.nodes), 1)
        self._ghosted = Ghosted(system.nodes, len(system.variables))
        self._unknowns = np.empty((size, *self._ghosted.array.shape))
        self._controls = np.empty((size, len(system.controls.values)))
        self._waiting: list[float] = []
        self._is_output = np.zeros(size, bool)

    def _begin_probes(
        self, tracer: TraceLog, probe_bytes: int, trace_bytes: int, extremes: dict[str, Any]
    ) -> None:
        self._problem.layout.probes.begin(
            self._folder.path / PROBES, self._problem.units, probe_bytes
        )
        tracer.begin(self._folder.path / TRACES, trace_bytes, extremes)
        self.tracer = tracer

    def leave(self) -> None:
        """Write all that waits, before the mesh changes."""
        self._flush()
        self.tracer.flush()

    def move_to(self, problem: DiscreteProblem, tracer: TraceLog, changes: np.ndarray) -> None:
        """Go on with a problem on a new mesh, whose totals differ by `changes` from the last."""
        counts = self.record.counts
        self._before.counts = counts | {"mesh_changes": counts.get("mesh_changes", 0) + 1}
        self._before.imbalance = (self._imbalance + changes).tolist()
        old, probe_bytes = self.tracer, self._problem.layout.probes.bytes_written
        self._attach(problem, problem.tissue.start)
        self._begin_probes(tracer, probe_bytes, old.bytes_written, old.extremes)

    @property
    def notes_steps(self) -> bool:
        return self._arrivals is not None

    def add(self, when: float, u: np.ndarray, is_output: bool = True) -> None:
        """An output, or the end of a step for the passages."""
        self._is_output[len(self._waiting)] = is_output
        self._ghosted.set(u)
        self._unknowns[len(self._waiting)] = self._ghosted.array
        self._controls[len(self._waiting)] = self._problem.system.controls.values
        self._waiting.append(when)
        if len(self._waiting) == len(self._unknowns):
            self._flush()

    def _flush(self) -> None:
        times, self._waiting, problem = self._waiting, [], self._problem
        if not times:
            return
        started = time.perf_counter()
        fields = problem.stored(self._unknowns[: len(times)], self._controls[: len(times)])
        is_output = self._is_output[: len(times)]
        if self._arrivals:
            shown = self._as_saved(fields.copy() if is_output.any() else fields)
            given = self._fine.given(shown) if self._fine else shown
            self._arrivals.add(problem, times, is_output, given)
        if not is_output.all():
            times, fields = list(compress(times, is_output)), fields[:, is_output]
        if times:
            self._write(times, fields)
        self._seconds_writing += time.perf_counter() - started

    def _write(self, times: list[float], fields: np.ndarray) -> None:
        problem = self._problem
        if problem.space.nodes.total(int(not np.isfinite(fields.sum()))):
            broken = problem.space.nodes.total(~np.isfinite(fields).all(axis=2) * 1)
            when, name = np.argwhere(broken.T)[0]
            if when:
                self._write(times[:when], fields[:, :when])  # keep the sound ones
            self._fields.commit(self.record.outputs)
            raise RunError(
                f"{list(problem.units)[name]} is not finite at t = {times[when]:g} s; check its "
                "formula, and that no concentration in a logarithm or a root reaches zero"
            )
        for index in range(len(times))[::-_CHECK_EVERY]:
            self._check(dict(zip(problem.units, fields[:, index], strict=True)))
        saved = dict(zip(problem.units, fields, strict=True))
        for process in problem.model.processes:
            process.note(saved, problem.system)
        fields = self._as_saved(fields)
        given, extras = (
            (self._fine.given(fields), self._fine.extras(fields)) if self._fine else (fields, {})
        )
        self._fields.write(self.record.outputs, given, extras)
        problem.layout.probes.write(times, fields)
        self.record.outputs += len(times)

    def _as_saved(self, fields: np.ndarray) -> np.ndarray:
        """From SI, in place."""
        problem = self._problem
        # Within the tolerance an amount is zero. Deeper undershoot stays, to keep the totals.
        system = problem.system
        errors = negligible(system, problem.spec.time.tolerance)
        for declared, error, values in zip(system.fields, errors, fields, strict=False):
            if declared.relative_up_to and values.min(initial=0) < 0:
                values[(values < 0) & (values > -error)] = 0
        for values, unit in zip(fields, problem.units.values(), strict=True):
            if from_si(unit) != 1:
                values *= from_si(unit)
        problem.blank_out(fields)
        return fields

    def _check(self, values: Nodal) -> None:
        errors = self._conservation.errors(values, self._imbalance)
        if self._symmetry_is_solved:
            errors |= self._charges.errors(values)
        for name, error in errors.items():
            self._errors[name] = max(self._errors[name] or 0.0, error)

    def describe(self, solver: dict[str, str]) -> None:
        self.solver |= solver
        if "split" in solver["method"] or "node_steps" in self._before.counts:
            laws = self._problem.terms.laws
            self._conservation.allow_for([*laws.turnover, *laws.feedback])

    def account(self, counts: dict[str, int], imbalance: np.ndarray, **seconds: float) -> None:
        """Add this process's figures to those of the run before it was resumed."""
        before, record = self._before, self.record
        record.counts = before.counts | {
            name: before.counts.get(name, 0) + n for name, n in counts.items()
        }
        self._imbalance = self._problem.space.nodes.total(imbalance) + (before.imbalance or 0)
        seconds["of_which_output"] = self._seconds_writing
        record.seconds = {name: before.seconds.get(name, 0) + s for name, s in seconds.items()}

    def checkpoint(self, when: float, u: np.ndarray, durable: bool) -> None:
        """Outputs go first, then the checkpoint that counts them, then the count for readers."""
        self._flush()
        problem, record = self._problem, self.record
        if durable:
            self._fields.sync()
            problem.layout.probes.sync()
        self.tracer.flush(durable)
        record.trace_bytes, record.extremes = self.tracer.bytes_written, self.tracer.extremes
        if self._arrivals:
            self._arrivals.flush(durable)
            record.passage_bytes = self._arrivals.bytes_written
        values = problem.values_at(u)
        self._check(values)
        parts = {"state": values, "origin": self._origin}
        if problem.model.has_own_baseline:
            parts["baseline"] = problem.tissue.baseline
        arrays = {key: np.array([part[name] for name in values]) for key, part in parts.items()}
        arrays["points"] = problem.layout.grid.points.T
        record.complete = record.outputs == self._planned
        record.time, record.probe_bytes = when, problem.layout.probes.bytes_written
        record.imbalance, record.conservation = self._imbalance.tolist(), self._errors
        checkpoint = Checkpoint(
            asdict(record), arrays, self._adapter.meshes() if self._adapter else {}
        )
        write_checkpoint(self._folder, problem.layout.slabs, checkpoint, durable)
        self._fields.commit(record.outputs)

    def summarise(self, status: str, message: str | None = None, **more: object) -> None:
        problem, record = self._problem, self.record
        summary = {
            "format": FORMAT,
            "title": problem.spec.title,
            "status": status,
            "message": message,
            "time_reached": record.time,
            "outputs": record.outputs,
            "ranks": self._comm.size,
            "nodes": self.nodes,
            "most_nodes": record.most_nodes,
            "unknowns": self.nodes * len(problem.system.variables),
            "solver": self.solver | record.counts,
            "timings": record.seconds,
            "conservation": self._errors,
            **more,
            "versions": {
                "edfem": __version__,
                "python": platform.python_version(),
                **{lib.__name__: lib.__version__ for lib in (dolfinx, ufl, petsc4py, np, h5py)},
                "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
            },
        }
        on_root(self._comm, lambda: self._folder.write_text(SUMMARY, json.dumps(summary, indent=2)))
