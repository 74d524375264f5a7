"""Where a run starts: the case's initial values, rest, an earlier result or its own checkpoint."""

from pathlib import Path

import numpy as np

from edfem._case.case import Case
from edfem._errors import CaseError, warn
from edfem._kernels.assembly import Assembly
from edfem._results.checkpoint import Checkpoint, read_checkpoint, read_record
from edfem._results.fieldfile import FieldReader
from edfem._results.folder import CHECKPOINT, FIELDS, PROBES, SWEEP, Folder
from edfem._runs.inputs import differences, fingerprint
from edfem._runs.problem import Problem
from edfem._runs.recorder import Record
from edfem._solve.steady import solve_steady
from edfem._tissue.forcing import Controls


def relax(assembly: Assembly) -> np.ndarray:
    """The state that the tissue settles in with every source off."""
    Controls(assembly).switch_off()
    assembly.set_unknowns(solve_steady(assembly, "resting state")[0])
    return assembly.state.copy()


def start_afresh(problem: Problem) -> Record:
    """Set the assembly's start as `time.start` says."""
    assembly, start = problem.assembly, problem.spec.time.start
    if start == "rest":
        rest = relax(assembly)
        assembly.begin_at(rest, rest)
    if not isinstance(start, Path):
        return Record()
    try:
        checkpoint = _load(problem, start)
    except CaseError as error:
        raise CaseError(
            f'time.start: {error}. The choices are "initial", "rest" or a folder'
        ) from None
    if not checkpoint.record["complete"]:
        reached = checkpoint.record["time"]
        warn(problem.comm.rank, f"time.start: {start} is partial; going on from t = {reached:g} s")
    time = 0.0 if checkpoint.record["steady"] else checkpoint.record["time"]
    return Record(time=time)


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
    record = Record(**read_record(folder.path))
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
    if case._spec.time.end < record.time:
        raise CaseError(
            f"time.end: the run has already reached {record.time:g} s; give a later end"
        )
    if not (fields.exists() and probes.exists()) or probes.stat().st_size < record.probe_bytes:
        raise CaseError(f"{folder.path} has lost results since its checkpoint; use --overwrite")
    return True


def resume(problem: Problem, folder: Folder) -> tuple[Record, np.ndarray]:
    """The checkpoint's record, and the state that the whole run began in."""
    checkpoint = _load(problem, folder.path)
    return Record(**checkpoint.record), problem.with_ghosts(checkpoint.arrays["origin"])


def _load(problem: Problem, folder: Path) -> Checkpoint:
    assembly, checkpoint = problem.assembly, read_checkpoint(folder, problem.slabs)
    nodes, names = problem.space.nodes, checkpoint.record["state_names"]
    if different := set(names) ^ set(assembly.state_names):
        raise CaseError(f"only one of this case and {folder} has {min(different)}; make them agree")
    points, saved = problem.grid.points[: nodes.owned].T, checkpoint.arrays["points"]
    if nodes.total(int(points.shape != saved.shape or not np.allclose(points, saved, 1e-9, 1e-6))):
        raise CaseError(f"mesh: {folder} was run on another mesh; use the same one")
    order = [names.index(name) for name in assembly.state_names]
    for name in checkpoint.arrays.keys() - {"points"}:
        checkpoint.arrays[name] = checkpoint.arrays[name][order]
    baseline = checkpoint.arrays.get("baseline")
    assembly.begin_at(
        problem.with_ghosts(checkpoint.arrays["state"]),
        assembly.initial if baseline is None else problem.with_ghosts(baseline),
    )
    return checkpoint
