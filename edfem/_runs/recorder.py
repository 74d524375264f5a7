"""Put a run's outputs, checkpoints and summary on disk as it goes."""

import json
import platform
import shutil
import time
from dataclasses import asdict, dataclass, field
from typing import Any

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import petsc4py
import ufl

import edfem
from edfem._errors import CaseError, RunError, warn
from edfem._memory import release_freed_memory
from edfem._mesh.ghosts import Ghosted
from edfem._parallel import on_root
from edfem._results.checkpoint import Checkpoint, write_checkpoint
from edfem._results.fieldfile import FieldWriter
from edfem._results.folder import CHECKPOINT, FIELDS, PROBES, SUMMARY, Folder
from edfem._results.hdf import FORMAT
from edfem._results.quantities import SCALES
from edfem._runs.inputs import fingerprint, save_inputs
from edfem._runs.problem import Problem
from edfem._tissue.conservation import Conservation

_BATCH_VALUES = 600_000  # small problems save many output times at once
_CHECKS_PER_BATCH = 6  # of conservation: checking every output would slow small runs
_MOST_BYTES = 1e14


@dataclass
class Record:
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


def require_disk(problem: Problem, outputs: int, folder: Folder) -> None:
    needed = 8.0 * outputs * len(problem.units) * problem.slabs.total
    finding = f"output.every: the fields will take {needed / 1e9:.3g} GB"
    if needed > _MOST_BYTES:
        raise CaseError(f"{finding}, over the limit of {_MOST_BYTES / 1e12:g} TB; save fewer times")
    if needed > (free := on_root(problem.comm, lambda: shutil.disk_usage(folder.path).free)):
        warn(problem.comm.rank, f"{finding}, and {free / 1e9:.3g} GB is free; save fewer times")


class Recorder:
    def __init__(
        self,
        problem: Problem,
        folder: Folder,
        times: np.ndarray,
        record: Record,
        origin: np.ndarray,
    ) -> None:
        self._problem, self._folder, self.record, self._origin = problem, folder, record, origin
        self._comm, assembly = problem.comm, problem.assembly
        header = problem.header(origin, record.run)
        record.run, record.state_names = header.model["run"], assembly.state_names
        record.case = on_root(self._comm, lambda: fingerprint(problem.case))
        self._before = Record(**asdict(record))
        symmetry_is_solved = assembly.closure == "local" and not record.steady
        self._conservation = Conservation(problem.space, origin, symmetry_is_solved)
        self._conservation.errors |= record.conservation
        self._imbalance = np.array(record.imbalance or np.zeros(len(problem.spec.ions)))
        self.solver: dict[str, Any] = {"closure": assembly.closure}
        self._seconds_writing, self._planned = 0.0, len(times)

        on_root(self._comm, lambda: folder.claim(FIELDS, PROBES, SUMMARY, CHECKPOINT))
        self.summarise("running")
        save_inputs(problem, folder)
        self._fields = FieldWriter(folder, problem.slabs, header, times, record.outputs)
        problem.probes.begin(folder.path / PROBES, problem.units, record.probe_bytes)

        size = max(_BATCH_VALUES // (len(problem.units) * problem.slabs.total), 1)
        self._ghosted = Ghosted(problem.space.nodes, len(assembly.unknowns))
        self._unknowns = np.empty((size, *self._ghosted.array.shape))
        self._controls = np.empty((size, len(assembly.controls)))
        self._waiting: list[float] = []
        if size == 1:
            del header
            release_freed_memory()
        self._scales = np.array([SCALES[unit] for unit in problem.units.values()])[:, None, None]

    def add(self, when: float, u: np.ndarray, controls: np.ndarray) -> None:
        self._ghosted.set(u)
        self._unknowns[len(self._waiting)] = self._ghosted.array
        self._controls[len(self._waiting)] = controls
        self._waiting.append(when)
        if len(self._waiting) == len(self._unknowns):
            self._flush()

    def _flush(self) -> None:
        times, self._waiting, problem = self._waiting, [], self._problem
        if not times:
            return
        started = time.perf_counter()
        fields = problem.fields(self._unknowns[: len(times)], self._controls[: len(times)])
        if problem.space.nodes.total(int(not np.isfinite(fields.sum()))):
            broken = problem.space.nodes.total(~np.isfinite(fields).all(axis=2) * 1)
            when, name = np.argwhere(broken.T)[0]
            self._waiting = times[:when]  # keep the sound ones
            self._flush()
            self._fields.commit(self.record.outputs)
            raise RunError(
                f"{list(problem.units)[name]} is not finite at t = {times[when]:g} s; check its "
                "formula, and that no concentration in a logarithm or a root reaches zero"
            )
        count = problem.spec.concentration_count
        for index in range(len(times))[:: -max(len(self._unknowns) // _CHECKS_PER_BATCH, 1)]:
            self._conservation.check(fields[:count, index], self._imbalance)
        # Within the tolerance a concentration is zero. Deeper undershoot stays, to keep the totals.
        if (c := fields[:count]).min(initial=0) < 0:
            noise = problem.spec.time.tolerance * problem.assembly.unknowns.concentration_scales
            c[(c < 0) & (c > -noise[:, None, None])] = 0
        fields[count:] *= self._scales[count:]
        self._fields.write(self.record.outputs, fields)
        problem.probes.write(times, fields)
        self.record.outputs += len(times)
        if len(self._unknowns) == 1:  # a large mesh
            del fields
            release_freed_memory()
        self._seconds_writing += time.perf_counter() - started

    def account(self, counts: dict[str, int], imbalance: np.ndarray, **seconds: float) -> None:
        """Add this process's figures to those of the run before it was resumed."""
        before, record = self._before, self.record
        record.counts = {name: before.counts.get(name, 0) + n for name, n in counts.items()}
        self._imbalance = self._problem.space.nodes.total(imbalance) + (before.imbalance or 0)
        seconds["of_which_output"] = self._seconds_writing
        record.seconds = {name: before.seconds.get(name, 0) + s for name, s in seconds.items()}

    def checkpoint(self, when: float, u: np.ndarray, durable: bool) -> None:
        """Outputs go first, then the checkpoint that counts them, then the count for readers."""
        self._flush()
        problem, record, assembly = self._problem, self.record, self._problem.assembly
        if durable:
            self._fields.sync()
            problem.probes.sync()
        assembly.set_unknowns(u)
        arrays = {
            "state": assembly.state.T,
            "origin": self._origin.T,
            "points": problem.grid.points.T,
        }
        if assembly.baseline is not assembly.initial:
            arrays["baseline"] = assembly.baseline.T
        count = problem.spec.concentration_count
        self._conservation.check(assembly.state.T[:count], self._imbalance)
        record.complete = record.outputs == self._planned
        record.time, record.probe_bytes = when, problem.probes.bytes_written
        record.imbalance, record.conservation = self._imbalance.tolist(), self._conservation.errors
        write_checkpoint(self._folder, problem.slabs, Checkpoint(asdict(record), arrays), durable)
        self._fields.commit(record.outputs)

    def summarise(self, status: str, message: str | None = None) -> None:
        problem, record = self._problem, self.record
        summary = {
            "format": FORMAT,
            "title": problem.spec.title,
            "status": status,
            "message": message,
            "time_reached": record.time,
            "outputs": record.outputs,
            "ranks": self._comm.size,
            "unknowns": problem.slabs.total * len(problem.assembly.unknowns),
            "solver": self.solver | record.counts,
            "timings": record.seconds,
            "conservation": self._conservation.errors,
            "versions": {
                "edfem": edfem.__version__,
                "python": platform.python_version(),
                **{lib.__name__: lib.__version__ for lib in (dolfinx, ufl, petsc4py, np, h5py)},
                "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
            },
        }
        on_root(self._comm, lambda: self._folder.write_text(SUMMARY, json.dumps(summary, indent=2)))
