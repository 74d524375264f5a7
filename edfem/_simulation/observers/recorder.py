"""Give a run's outputs, checkpoints and summary to its store as it goes."""

from __future__ import annotations

import platform
import time
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import petsc4py
import ufl

from edfem._model.keys.compartments import FRACTION
from edfem._model.protocol.episodes import Episodes, episodes, notable, splice
from edfem._model.tissue.charge import CHECKS, Charges
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.quantities import from_si
from edfem._numerics.grid import OUTSIDE
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.time.conservation import Conservation
from edfem._numerics.tolerances import negligible
from edfem._results.checkpoint import ABSENT, Checkpoint
from edfem._results.crossings import NOTED
from edfem._results.fieldfile import FieldReader, Header, Stage
from edfem._results.fine import ADAPTIVE, HAS_FINE
from edfem._results.folder import FIELDS, PASSAGES, TRACES
from edfem._results.hdf import FORMAT
from edfem._results.memory import MemoryReader, Outputs
from edfem._results.result import as_points
from edfem._results.stages import Stages
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.header import header_of
from edfem._simulation.observers.arrivals import ArrivalLog, noted_in
from edfem._simulation.observers.stores import OnDisk, Store
from edfem._simulation.observers.traces import TraceLog
from edfem._support.errors import CaseError, RunError, unknown, warn
from edfem._support.parallel import on_root
from edfem._support.version import __version__

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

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
    changes: list[dict[str, Any]] = field(default_factory=list)  # each has a time and values
    episodes: Episodes | None = None  # if changes have made them other than the case's
    sites: dict[str, Any] = field(default_factory=dict)  # what the summary says of them
    spread: str | None = None  # the comparison, if plane waves stand in for a run


def versions() -> dict[str, str]:
    return {
        "edfem": __version__,
        "python": platform.python_version(),
        **{lib.__name__: lib.__version__ for lib in (dolfinx, ufl, petsc4py, np, h5py)},
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
    }


class Recorder:
    def __init__(
        self,
        problem: DiscreteProblem,
        store: Store,
        times: np.ndarray,
        record: Progress,
        origin: Nodal,
        tracer: TraceLog,
        adapter: MeshAdapter | None = None,
    ) -> None:
        """`origin` has the values that the whole run began with."""
        self.store, self.record, self.tracer, self._adapter = store, record, tracer, adapter
        self._comm, self._waiting = problem.comm, list[float]()
        self._problem, self._origin = problem, origin
        self._slabs = (adapter or problem).layout.slabs
        self.move_to(problem)
        header = self._header = self._described()
        has_arrivals = store.keeps_fields and not (record.steady or problem.spec.mesh.is_point)
        if record.outputs:
            assert isinstance(store, OnDisk)
            reader, rows = FieldReader(store.folder.path / FIELDS), header.file_indices
            # An earlier release may have begun the run, and noted less.
            has_arrivals = bool(adapter) or NOTED in reader.model
            if adapter:  # it describes the first mesh, which is gone
                header.model = reader.model
                header.properties = {n: reader.constant(n)[rows].T for n in header.properties}
        self._episodes = {} if record.steady else episodes(problem.spec, problem.model.schedule)
        header.model["episodes"] = notable(self._episodes, problem.spec.time.end)
        if problem.spec.output.fine and isinstance(store, OnDisk):
            header.model[HAS_FINE] = True
        if has_arrivals:
            header.model[NOTED] = noted_in(problem)
        record.run, record.state_names = header.model["run"], list(problem.system.columns)
        self._symmetry_is_solved = problem.tissue.closure == "local" and not record.steady
        # The largest errors so far. They are None where a reservoir or the closure voids a check.
        record.conservation = (
            dict.fromkeys([*self._conservation.names, *CHECKS]) | record.conservation
        )
        record.imbalance = record.imbalance or [0.0] * len(problem.system.totals)
        self.solver: dict[str, str | int] = {"closure": problem.tissue.closure}
        self.summarise("running")
        self._open(times)

    def _described(self) -> Header:
        return self._fine.header() if self._fine else self._on_the_mesh()

    def _on_the_mesh(self) -> Header:
        return header_of(self._problem, self._charges, self.record.run)

    def _open(self, times: np.ndarray) -> None:
        record, header, rows = self.record, self._header, self.store.rows
        self.times, self._is_described = times, not record.changes
        self.store.open(header, self._slabs, times, record.outputs)
        self._arrivals = None
        if NOTED in header.model:
            parts = rows[PASSAGES], record.passage_bytes, header.file_indices, len(times)
            self._arrivals = ArrivalLog(self._problem, *parts)
        self.tracer.begin(rows[TRACES], record.trace_bytes, record.extremes)

    def go_back(self, time: float, times: np.ndarray) -> None:
        """Forget what came after that time, and go on with these output times."""
        self.flush()
        record, rows = self.record, self.store.rows
        record.outputs = int(times.searchsorted(time, "right"))

        def cut(name: str, width: int) -> int:
            return on_root(self._comm, lambda: rows[name].keep_until(time, width))

        record.trace_bytes = cut(TRACES, 2 + len(self.tracer.names)) if self.tracer.names else 0
        record.passage_bytes = cut(PASSAGES, 4) if self._arrivals else 0
        self._open(times)

    def move_to(self, problem: DiscreteProblem) -> None:
        """Go on with another problem, after a flush. One on another mesh has its own origin."""
        if problem.space is not self._problem.space:
            self._origin = problem.tissue.start
        self._problem, system = problem, problem.system
        self._charges, self._fine = Charges(problem.tissue, self._origin), None
        self._conservation: Conservation = Conservation(problem.terms)
        self._whole: Header | None = None
        if self._adapter:
            self._fine = self._adapter.saving(self._on_the_mesh())
        self.nodes = problem.space.nodes.total(problem.space.nodes.owned)
        self.record.most_nodes = max(self.record.most_nodes, self.nodes)
        size = max(_BATCH_VALUES // (len(problem.units) * self.nodes), 1)
        self._ghosted = Ghosted(system.nodes, len(system.variables))
        self._unknowns = np.empty((size, *self._ghosted.array.shape))
        self._controls = np.empty((size, len(system.controls.values)))
        self._is_output = np.zeros(size, bool)
        self.tracer.move_to(problem)

    def note_change(self, time: float, values: dict[str, Any], is_in_place: bool) -> None:
        """The problem has got these values. Those that change in place describe no tissue."""
        record, problem = self.record, self._problem
        self._is_described &= is_in_place
        if values:
            record.changes.append({"time": time, "values": values})
            record.episodes = self._episodes if record.episodes is None else record.episodes
            splice(record.episodes, episodes(problem.spec, problem.model.schedule), time)

    def _add_stage(self) -> None:
        """Describe the tissue anew, except for what no change may touch."""
        header, first = self._described().whole(self._slabs), self._header.model
        fixed = {f"{n}.{own}" for n in first["compartments"] for own in ("static_charge", FRACTION)}
        model = first | header.model
        if self._fine:
            constants = first[ADAPTIVE]["constants"]
            model[ADAPTIVE]["constants"] |= {name: constants[name] for name in fixed}
        properties = {name: own for name, own in header.properties.items() if name not in fixed}
        self.store.add_stage(self.record.outputs, Stage(model, properties, header.edge_cells))
        self._is_described = True

    @property
    def notes_steps(self) -> bool:
        return self._arrivals is not None

    def stored(self, u: np.ndarray) -> np.ndarray:
        """The stored quantities under the present controls, as (name, local node)."""
        self._ghosted.set(u)
        controls = self._problem.system.controls.values[None]
        return self._as_saved(self._problem.stored(self._ghosted.array[None], controls))[:, 0]

    def given(self, values: np.ndarray) -> np.ndarray:
        """From the local nodes to those of the mesh that the run was given, along the last axis."""
        return self._fine.given(values) if self._fine else values

    def read(self, u: np.ndarray, name: str, points: ArrayLike | None) -> np.ndarray:
        """A quantity at these unknowns, under the present controls."""
        problem, layout, now = self._problem, self._problem.layout, self.stored(u)
        if points is None and not layout.probe_points:
            raise CaseError("output.probes: the case has none; add one, or give points")
        if points is None and name in problem.units:
            own = layout.probes.sampled(now[list(problem.units).index(name)])
            return problem.space.nodes.total(own)
        if points is not None and problem.spec.mesh.is_point:
            raise CaseError("points: the case has no mesh; leave them out")
        # All else is read from a result on the present mesh, of the origin and of this state.
        pairs = zip(problem.units.items(), now, strict=True)
        first = [
            self._origin.get(own, v / from_si(unit)) * from_si(unit) for (own, unit), v in pairs
        ]
        header = self._whole = self._whole or self._on_the_mesh().whole(layout.slabs)
        fields = layout.slabs.whole(np.stack([first, now], axis=1))
        stages = Stages(MemoryReader(Outputs(header, np.arange(2.0), fields), 2))
        at = np.array([*layout.probe_points.values()]) if points is None else points
        at = np.array(at) if points is None else as_points(at, header.grid)
        if (header.grid.locate(at)[2] > OUTSIDE).any():
            warn(self._comm.rank, "points: one lies outside the mesh, and reads NaN; give it in um")
        quantities = stages.at_probes() if points is None else stages.at_points(at)
        if name not in quantities:
            raise CaseError(unknown("quantity", name, quantities))
        if self._adapter and (base := quantities[name].deviation_of):
            raise CaseError(f"{name}: an adaptive mesh has left the start behind; read {base}")
        values = quantities[name].at(np.array([1]))[0]
        return values[:, 0] if values.shape[1:] == (1,) else values

    def add(self, when: float, u: np.ndarray, is_output: bool = True) -> None:
        """An output, or the end of a step for the passages."""
        self._is_output[len(self._waiting)] = is_output
        self._ghosted.set(u)
        self._unknowns[len(self._waiting)] = self._ghosted.array
        self._controls[len(self._waiting)] = self._problem.system.controls.values
        self._waiting.append(when)
        if len(self._waiting) == len(self._unknowns):
            self._flush()

    def flush(self) -> None:
        """Write all that waits, before the problem or its parameters change."""
        self._flush()
        self.tracer.flush()

    def _flush(self) -> None:
        times, self._waiting, problem = self._waiting, [], self._problem
        if not times:
            return
        started = time.perf_counter()
        u, controls = self._unknowns[: len(times)], self._controls[: len(times)]
        is_output = self._is_output[: len(times)]
        fields = outputs = problem.stored(u, controls, fields_only=not is_output.any())
        if self._arrivals:
            outputs = fields.compress(is_output, axis=1)
            self._arrivals.add(problem, times, is_output, self.given(self._as_saved(fields)))
        if is_output.any():
            self._write(list(compress(times, is_output)), outputs)
        self.spend("of_which_output", time.perf_counter() - started)

    def _write(self, times: list[float], fields: np.ndarray) -> None:
        problem = self._problem
        if problem.space.nodes.total(int(not np.isfinite(fields.sum()))):
            broken = problem.space.nodes.total(~np.isfinite(fields).all(axis=2) * 1)
            when, name = np.argwhere(broken.T)[0]
            if when:
                self._write(times[:when], fields[:, :when])  # keep the sound ones
            self.store.commit(self.record.outputs)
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
        at_probes = problem.space.nodes.total(problem.layout.probes.sampled(fields))
        extras = self._fine.extras(fields) if self._fine else {}
        if not self._is_described:
            self._add_stage()
        given = self.given(fields)
        if HAS_FINE in self._header.model and isinstance(self.store, OnDisk):
            header = self._on_the_mesh()
            self.store.write_fine(self.record.outputs, times, header, problem.layout.slabs, fields)
        self.store.write(self.record.outputs, times, given, extras, at_probes)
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
        for values, unit in zip(fields, problem.units.values(), strict=False):
            if from_si(unit) != 1:
                values *= from_si(unit)
        problem.blank_out(fields)
        return fields

    def _check(self, values: Nodal) -> None:
        errors = self._conservation.errors(values, np.array(self.record.imbalance))
        if self._symmetry_is_solved:
            errors |= self._charges.errors(values)
        for name, error in errors.items():
            self.record.conservation[name] = max(self.record.conservation[name] or 0.0, error)

    def account(
        self, solver: dict[str, str], counts: dict[str, int], imbalance: np.ndarray
    ) -> None:
        """Take the figures of the whole run so far."""
        self.solver |= solver
        self.record.counts, self.record.imbalance = counts, imbalance.tolist()
        if "node_steps" in counts:  # of the split method
            laws = self._problem.terms.laws
            self._conservation.allow_for([*laws.turnover, *laws.feedback])

    def spend(self, task: str, seconds: float) -> None:
        self.record.seconds[task] = self.record.seconds.get(task, 0.0) + seconds

    def checkpoint(self, when: float, u: np.ndarray, durable: bool) -> None:
        self._flush()
        problem, record = self._problem, self.record
        self.tracer.flush(durable)
        record.trace_bytes, record.extremes = self.tracer.bytes_written, self.tracer.extremes
        if self._arrivals:
            if durable:
                self._arrivals.make_durable()
            record.passage_bytes = self._arrivals.bytes_written
        values = problem.values_at(u)
        self._check(values)
        parts = {"state": problem.without_new_baths(values), "origin": self._origin}
        if problem.model.has_own_baseline:
            parts["baseline"] = problem.tissue.baseline
        if problem.model.supports:
            parts[ABSENT] = {name: 1.0 * problem.model.absent(name) for name in values}
        arrays = {key: np.array([part[name] for name in values]) for key, part in parts.items()}
        arrays["points"] = problem.layout.grid.points.T
        record.time, record.complete = when, record.outputs == len(self.times)
        meshes = self._adapter.meshes() if self._adapter else {}
        checkpoint = Checkpoint(asdict(record), arrays, meshes)
        self.store.checkpoint(checkpoint, problem.layout.slabs, durable)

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
            "conservation": record.conservation,
            "changes": record.changes,
            **more,
            "versions": versions(),
        }
        if record.sites:
            summary["sites"] = deepcopy(record.sites)
        if record.episodes is not None:
            summary["episodes"] = notable(record.episodes, problem.spec.time.end)
        self.store.summarise(summary)
