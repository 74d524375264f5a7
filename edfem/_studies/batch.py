"""What studies share: one simulation, a folder of numbered runs, and tasks for the ranks."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from edfem._case.case import Case, spec_of
from edfem._results.folder import CHECKPOINT, Folder
from edfem._results.waves import titled
from edfem._simulation.inputs import copies
from edfem._simulation.inspection import inspect
from edfem._simulation.simulation import Simulator
from edfem._simulation.surroundings import locked
from edfem._studies.report import Tick
from edfem._support.errors import CaseError, EdfemError
from edfem._support.parallel import on_root, together

# Gives some of a study's cases, and makes each only when it is needed.
type CaseShare = Callable[[slice], Iterable[Case]]


@dataclass
class Study:
    """How a study is carried out, whatever it asks."""

    output: Path | None
    overwrite: bool
    resume: bool
    progress: bool
    comm: MPI.Intracomm
    spread: str | None = None  # the front that `spread` follows, if that stands in for each run
    _simulators: dict[tuple[int, bool], Simulator] = field(default_factory=dict, init=False)

    def labelled(self, model: dict[str, Any]) -> dict[str, Any]:
        """A run's description, with a title that says if the study's runs are approximate."""
        return model | {"title": titled(model["title"])} if self.spread else model

    def simulator(self, experiment: int = 0, on_all_ranks: bool = False) -> Simulator:
        """The one that all runs of an experiment use, by default on this rank alone."""
        is_shared = on_all_ranks and self.comm.size > 1
        if (experiment, is_shared) not in self._simulators:
            comm = self.comm if is_shared else MPI.COMM_SELF
            self._simulators[experiment, is_shared] = Simulator(comm)
            if self.spread is not None:
                from edfem._simulation.spread.spreader import Spreader  # SciPy is slow to import

                self._simulators[experiment, is_shared] = Spreader(self.spread)
        return self._simulators[experiment, is_shared]


def run_name(index: int) -> str:
    return f"run-{index + 1:03}"


def shared_out[T](
    comm: MPI.Intracomm, task: Callable[[int], T], count: int, tick: Tick | None = None
) -> dict[int, T | EdfemError]:
    """Do each task on one rank, and tell all ranks. Those after a signal are left undone."""
    mine: dict[int, T | EdfemError] = {}
    for index in range(comm.rank, count, comm.size):
        try:
            mine[index] = task(index)
        except EdfemError as error:
            mine[index] = error
            if is_signal(error):
                break
        if tick:  # the other ranks go at about the same pace
            tick(min(comm.size, count - index), "")
    return dict(sorted(item for part in comm.allgather(mine) for item in part.items()))


def is_signal(outcome: object) -> bool:
    return isinstance(outcome, EdfemError) and bool(getattr(outcome, "signal", 0))


@contextmanager
def study_folder(study: Study, table: str, cases: CaseShare) -> Iterator[Folder | None]:
    """Lock the folder, and clear it of an earlier study unless this one resumes it."""
    comm, output, overwrite, resume = study.comm, study.output, study.overwrite, study.resume
    if overwrite and resume:
        raise CaseError("give either --overwrite or --resume")
    if resume and not output:
        raise CaseError("resume: name the output folder of the study to resume")
    with locked(comm, output) as folder:
        if folder and not resume:
            on_root(comm, lambda: _require_replaceable(folder, table, cases, overwrite))
            with together(comm):  # earlier results go only when every case is known to be sound
                for mine in cases(slice(comm.rank, None, comm.size)) if folder.own_files() else ():
                    with warnings.catch_warnings(action="ignore"):
                        inspect(mine, MPI.COMM_SELF)
            on_root(comm, lambda: _make_room(folder))
        yield folder


def _require_replaceable(folder: Folder, table: str, cases: CaseShare, overwrite: bool) -> None:
    if not overwrite:
        folder.require_free()
    folder.require_ours([table])
    root = folder.path.resolve()
    for case in cases(slice(None)) if folder.own_files() else ():
        needed = list(copies(case).values())
        if isinstance(start := spec_of(case).time.start, Path):
            needed.append(start / CHECKPOINT)
        for path in needed:
            if path.resolve().is_relative_to(root):
                raise CaseError(
                    f"the study needs {path}, which it would replace; use another folder"
                )


def _make_room(folder: Folder) -> None:
    for earlier in map(Folder, sorted(folder.path.glob("run-[0-9][0-9][0-9]*"))):
        if earlier.own_files():
            with earlier.locked():
                earlier.clear()
    folder.clear()
