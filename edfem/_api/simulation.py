"""A live simulation: build once, then step it, change it and run it again."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from edfem._api.arguments import PathLike, as_case, as_folder, as_time, communicator
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

    import dolfinx
    import numpy as np
    from numpy.typing import ArrayLike

    from edfem._case.case import Case
    from edfem._results.result import Result
    from edfem._simulation.meshing import Tags
    from edfem._simulation.time_loop import TimeLoop

_ROUNDING = 1e-11  # of a time that a loop has added up from its steps


class Simulation:
    """A run that you advance yourself, and may change on the way.

    Use it in a `with` block, or call `close`. Under MPI, all ranks call each method together.

    Args:
        case: A Case, a case file or the name of a built-in case. Its `time.end` is the furthest
            that the run can go.
        output: The folder for the results, if you want one.
        start, overwrite, resume, mesh, tags, comm: As in `simulate`.
    """

    def __init__(
        self,
        case: Case | PathLike,
        output: PathLike | None = None,
        *,
        start: Result | PathLike | None = None,
        overwrite: bool = False,
        resume: bool = False,
        mesh: dolfinx.mesh.Mesh | None = None,
        tags: Tags = (),
        comm: MPI.Intracomm | None = None,
    ) -> None:
        case, self._comm = as_case(case), communicator(comm, mesh)
        from edfem._simulation.simulation import Simulator
        from edfem._simulation.surroundings import in_parallel, locked

        self._start = start  # a result with no folder of its own lasts only while it is held
        if start is not None and start not in ("initial", "rest"):
            start = Path(getattr(start, "path", start)).absolute()  # type: ignore[arg-type]
        self._case = case if start is None else case.replace({"time.start": start})
        self._simulator, self._block = Simulator(self._comm, mesh, tags), ExitStack()
        with in_parallel(self._comm), ExitStack() as stack:
            self._folder = stack.enter_context(locked(self._comm, as_folder(output)))
            self._loop = self._simulator.start(self._case, self._folder, overwrite, resume)
            loops = self._loops = [self._loop]
            stack.callback(lambda: loops.pop().close(is_kept=output is not None))
            self._stack = stack.pop_all()
        if self._comm.size == 1:  # several ranks would not collect it at the same moment
            weakref.finalize(self, self._stack.close)

    @contextmanager
    def _open(self) -> Iterator[TimeLoop]:
        from edfem._simulation.surroundings import in_parallel

        if not self._loops:
            raise CaseError("the simulation is closed; use it within its `with` block")
        with in_parallel(self._comm):
            yield self._loop

    @property
    def time(self) -> float:
        """The time that the run has reached, in seconds."""
        return float(self._loop.time)

    def advance_to(self, time: float | str, *, progress: bool = False) -> None:
        """Run on. If that fails, the simulation stays where it was before this call.

        Args:
            time: The time to reach, in seconds or with a unit.
            progress: Show a progress bar.
        """
        with self._open() as loop:
            target = as_time(time, "time") or 0.0
            low, high = target * (1 - _ROUNDING), target * (1 + _ROUNDING)
            if not high >= loop.time:
                raise CaseError(
                    f"time: the run is at {loop.time:g} s; give a later time, or use `reset`"
                )
            if low > (end := loop.times[-1]):
                raise CaseError(
                    f"time.end: it is {end:g} s; `set` a later one to reach {target:g} s"
                )
            near = loop.times[slice(*loop.times.searchsorted([low, high]))]
            loop.advance_to(near[0] if len(near) else target, progress)

    def set(self, changes: Mapping[str, Any]) -> None:
        """Change numbers of the case from now on, keeping the state and the totals.

        A key that would change the structure, the start or a total is refused, and nothing changes.

        Args:
            changes: The new values by their keys, as in `Case.replace`.
        """
        from edfem._simulation.changes import settable

        with self._open() as loop:
            case = loop.problem.case.replace(changes)
            if values := settable(loop.problem.case, case):
                self._simulator.space_for(case)
                loop.change(case, values)

    def read(self, name: str, points: ArrayLike | None = None) -> np.ndarray:
        """Give a quantity's present values, in its unit in results.

        Args:
            name: Any quantity of a result.
            points: Where to read it, in micrometres. By default it is read at the probes.

        Returns:
            An array with an entry for each probe or point, and a last axis for a vector.
        """
        with self._open() as loop:
            return loop.read(name, points)

    def result(self) -> Result:
        """Give a Result of all outputs so far, and the warnings that the run has given rise to."""
        with self._open() as loop:
            return loop.result()

    def reset(self, changes: Mapping[str, Any] | None = None) -> None:
        """Go back to the start. The output folder, if there is one, then holds the new run.

        Args:
            changes: Values in place of those of the case that the simulation began with. Any key
                may change, and earlier calls of `set` and `reset` count for nothing.
        """
        with self._open() as old:
            case = self._case.replace(changes) if changes else self._case
            old.advise()
            self._loop = self._loops[0] = self._simulator.start(case, self._folder, True, False)
            old.close(is_kept=False)

    def close(self) -> None:
        """Save the run so far in its folder, if it has one, and free the solvers."""
        if self._loops:
            with self._open() as loop, self._stack:
                loop.advise()

    def __enter__(self) -> Self:
        from edfem._support.parallel import never_hanging

        self._block.callback(self.close)
        self._block.enter_context(never_hanging(self._comm))  # one rank may fail in the user's code
        return self

    def __exit__(self, *error: Any) -> None:
        self._block.__exit__(*error)
