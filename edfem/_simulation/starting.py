"""Where a run starts: the case's initial values, rest, an earlier result or its own checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._model.recordings.laws import SURFACE_CHARGE
from edfem._model.tissue.initial import Nodal, counter_charge
from edfem._numerics.mesh.space import Space
from edfem._results.checkpoint import ABSENT, read_checkpoint, read_record
from edfem._results.fieldfile import FieldReader
from edfem._results.folder import CHECKPOINT, FIELDS, PASSAGES, PROBES, SWEEP, TRACES, Folder
from edfem._simulation.compiled_model import CompiledModel
from edfem._simulation.diagnosis.advice import advise, advise_on_timing
from edfem._simulation.diagnosis.onset import brief_at_rest
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.inputs import differences, fingerprint
from edfem._simulation.observers.recorder import Progress
from edfem._simulation.stationary import Stationary, stationary
from edfem._support.errors import CaseError, warn

if TYPE_CHECKING:
    from edfem._simulation.adapt.adapter import MeshAdapter


def relax(problem: DiscreteProblem) -> tuple[Nodal, Stationary]:
    """The values that the tissue settles at with every source off, and that state."""
    problem.forcing.switch_off()
    found = stationary(problem, "found no resting state: ", is_the_task=False)
    rest = problem.values_at(found.u)
    for key in brief_at_rest(problem.model, problem.terms, problem.forcing):
        warn(
            problem.comm.rank,
            f"{key}: it comes on at t = 0 or fades soon after, but rest is found with it held as "
            "it is at t = 0. For rest without it, let it start a little later; for rest with it, "
            "let its window start before 0",
        )
    return rest, found


def start_afresh(problem: DiscreteProblem) -> Progress:
    """Set the problem's start as `time.start` says."""
    start = problem.spec.time.start
    if start == "rest":
        rest, _ = relax(problem)
        problem.begin_at(rest, rest)
    if not isinstance(start, Path):
        return Progress()
    try:
        record, _ = _load(problem, start)
    except CaseError as error:
        raise CaseError(
            f'time.start: {error}. The choices are "initial", "rest" or a folder'
        ) from None
    reached = record["time"]
    if not record["complete"]:
        warn(problem.comm.rank, f"time.start: {start} is partial; going on from t = {reached:g} s")
    return Progress(time=0.0 if record["steady"] else reached)


def require_resumable(case: Case, folder: Folder) -> bool:
    """Whether there is a checkpoint to go on from. With none, the run starts again."""
    fields, probes = folder.path / FIELDS, folder.path / PROBES
    try:
        holds_results = fields.exists() and len(FieldReader(fields).times)
    except (OSError, KeyError, ValueError):
        raise CaseError(f"{fields} is damaged; start again with --overwrite") from None
    if SWEEP in folder.own_files():
        raise CaseError(f"{folder.path} holds a sweep; name the folder of one of its runs")
    if not (holds_results or (folder.path / CHECKPOINT).exists()):
        return False
    record = Progress(**read_record(folder.path))
    if record.steady:
        raise CaseError(
            f"{folder.path} holds a steady state; name it in time.start to go on from it"
        )
    if changed := differences(record.case, fingerprint(case)):
        raise CaseError(
            "\n".join(
                [f"the case differs from the one in {folder.path}, so it cannot resume:", *changed]
            )
            + f"\nresume with {folder.path / 'case.toml'}, or start again with --overwrite"
        )
    if spec_of(case).time.end < record.time:
        raise CaseError(
            f"time.end: the run has already reached {record.time:g} s; give a later end"
        )
    sizes = {fields: 1, probes: record.probe_bytes, folder.path / TRACES: record.trace_bytes}
    sizes[folder.path / PASSAGES] = record.passage_bytes
    if any(size and not (p.exists() and p.stat().st_size >= size) for p, size in sizes.items()):
        raise CaseError(f"{folder.path} has lost results since its checkpoint; use --overwrite")
    return True


def resume(problem: DiscreteProblem, folder: Folder) -> tuple[Progress, Nodal]:
    """The checkpoint's record, and the values that the whole run began with."""
    record, origin = _load(problem, folder.path)
    return Progress(**record), origin


def _load(problem: DiscreteProblem, folder: Path) -> tuple[dict[str, Any], Nodal]:
    layout, nodes = problem.layout, problem.space.nodes
    checkpoint = read_checkpoint(folder, layout.slabs)
    names, saved = checkpoint.record["state_names"], checkpoint.arrays.pop("points")
    # A charge that sources have left is now a part of the static charge, so it may come and go.
    optional = {counter_charge(n) for n in problem.spec.compartments} | {SURFACE_CHARGE}
    if different := (set(names) ^ set(problem.system.columns)) - optional:
        raise CaseError(f"only one of this case and {folder} has {min(different)}; make them agree")
    points = layout.grid.points[: nodes.owned].T
    if nodes.total(int(points.shape != saved.shape or not np.allclose(points, saved, 1e-9, 1e-6))):
        raise CaseError(f"mesh: {folder} was run on another mesh; use the same one")
    parts = {
        key: dict.fromkeys(optional, np.zeros(nodes.local))
        | dict(zip(names, layout.with_ghosts(rows).T, strict=True))
        for key, rows in checkpoint.arrays.items()
    }
    absent, initial = parts.pop(ABSENT, {}), problem.tissue.initial
    for n in (n for n in problem.spec.cells if f"{n}.volume_fraction" in initial and absent):
        if nodes.total(int((absent[f"{n}.v_m"] > problem.model.absent(f"{n}.v_m")).any())):
            raise CaseError(
                f"cells.{n}.volume_fraction: {folder} lacks the cell in places, and with swelling "
                "the volumes come from there; let it be absent in the same places"
            )
    for key, name in product(parts.keys() - {"origin"}, absent.keys() & initial.keys()):
        parts[key][name] = np.where(absent[name], initial[name], parts[key][name])
    problem.begin_at(parts["state"], parts.get("baseline"))
    return checkpoint.record, parts["origin"]


def prepare(problem: DiscreteProblem) -> Progress:
    """Everything that can refuse a new run, or warn of it."""
    record, end = start_afresh(problem), problem.spec.time.end
    if end <= record.time:
        raise CaseError(f"time.end: the earlier result ends at {record.time:g} s; give a later end")
    review(problem, record.time)
    return record


def review(problem: DiscreteProblem, start: float) -> None:
    problem.forcing.check_currents(problem.terms, start, problem.spec.time.end)
    advise_on_timing(problem.model, start)
    if early := [time for time in problem.spec.output.times if time < start]:
        finding = f"output.times: {early[0]:g} s is before the start at {start:g} s"
        warn(problem.comm.rank, f"{finding}; remove it")
    problem.forcing.switch_off()
    advise(
        problem.spec, problem.model, problem.terms, check_rest=problem.spec.time.start == "initial"
    )
    problem.terms.move_to(0.0)


def started[T](
    case: Case,
    space: Space,
    start: Callable[[DiscreteProblem], T],
    resumed: Path | None = None,
    compiled: CompiledModel | None = None,
    halvings: int = 0,
) -> tuple[DiscreteProblem, T, MeshAdapter | None]:
    """The problem on its first mesh, what `start` gave for it, and what adapts that mesh."""
    spec = spec_of(case)
    if not spec.mesh.adapt:
        problem = DiscreteProblem(case, space, compiled)
        return problem, start(problem), None
    from edfem._simulation.adapt.adapter import MeshAdapter  # SciPy is slow to import

    adapter = MeshAdapter(case, space, compiled, halvings)
    earlier = resumed or (spec.time.start if isinstance(spec.time.start, Path) else None)
    return *adapter.first(start, earlier, bool(resumed)), adapter


def decide_start(case: Case, folder: Folder | None, overwrite: bool, resuming: bool) -> bool:
    """Whether the run goes on from a checkpoint. Refuses a folder that it may not touch."""
    if overwrite and resuming:
        raise CaseError("give either --overwrite or --resume")
    if not folder:
        if resuming:
            raise CaseError("resume: name the output folder of the run to resume")
        return False
    if resuming:
        return require_resumable(case, folder)
    if not overwrite:
        folder.require_free()
    return False
