"""A live simulation: build once, then step it, change it and run it again."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from edfem._api.arguments import PathLike, as_case, as_folder, as_time, communicator
from edfem._support.errors import CaseError
from edfem._support.parallel import never_hanging, on_root, require_alike, together

if TYPE_CHECKING:
    from mpi4py import MPI

    import dolfinx
    import numpy as np
    from numpy.typing import ArrayLike

    from edfem._case.case import Case
    from edfem._results.result import Result
    from edfem._simulation.meshing import Tags
    from edfem._simulation.sites import Balls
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
        from edfem._results.result import Result
        from edfem._simulation.simulation import Simulator
        from edfem._simulation.surroundings import in_parallel, locked

        self._start = start  # a result with no folder of its own lasts only while it is held
        self._start_was = _identity(start) if isinstance(start, Result) else None
        if start is not None and start not in ("initial", "rest"):
            start = Path(getattr(start, "path", start)).absolute()  # type: ignore[arg-type]
        self._case = case if start is None else case.replace({"time.start": start})
        self._simulator, self._block = Simulator(self._comm, mesh, tags), ExitStack()
        with in_parallel(self._comm), ExitStack() as stack:
            self._folder = stack.enter_context(locked(self._comm, as_folder(output)))
            if not resume:
                self._require_the_same_start(self._case)
            self._loop = self._simulator.start(self._case, self._folder, overwrite, resume)
            loops = self._loops = [self._loop]
            stack.callback(lambda: loops.pop().close(is_kept=output is not None))
            self._stack = stack.pop_all()
        if self._comm.size == 1:  # several ranks would not collect it at the same moment
            weakref.finalize(self, self._stack.close)

    def _require_the_same_start(self, case: Case) -> None:
        """A run starts from a folder's checkpoint, which another run may have moved on."""
        from edfem._case.case import spec_of
        from edfem._results.result import Result

        start = spec_of(case).time.start
        if not isinstance(start, Path) or start != spec_of(self._case).time.start:
            return
        now = None
        with suppress(CaseError):  # the run itself says what is wrong with that folder
            now = on_root(self._comm, lambda: _identity(Result(start)))
        self._start_was = self._start_was or now
        if now and now != self._start_was:
            raise CaseError(
                f"time.start: {start} has been run on, or run again, since it was taken as the "
                "start; give each run its own folder, or load that result again"
            )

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
            if (target := as_time(time, "time")) is None:
                raise CaseError("time: give the time to reach, in seconds or with a unit")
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
        from edfem._case.case import rewritten_files
        from edfem._simulation.changes import settable

        with self._open() as loop:
            for path in on_root(self._comm, lambda: rewritten_files(loop.problem.case)):
                raise CaseError(f"{path} has changed during the run; use `reset`, not `set`")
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
            return loop.read(str(name), points)

    def add_sites(self, position: ArrayLike, radius: ArrayLike) -> Sites:
        """Put sites into the tissue, at which you can inject currents and read what they feel.

        Call it before the first step. A site is a ball, which spreads what it gives evenly, and
        feels the mean within it. Under MPI, every rank gives all sites.

        Args:
            position: Their centres in micrometres, with a row for each.
            radius: Their radii in micrometres, or one for all.
        """
        from edfem._simulation.sites import as_balls, with_sites

        with self._open() as loop:
            case = with_sites(loop.problem.case)
            (balls := as_balls(position, radius, loop.problem.space)).on(loop.problem)
            if not loop.sites:
                if (
                    loop.recorder.record.outputs > 1
                    or loop.time > loop.times[0]
                    or loop.recorder.record.changes
                ):
                    raise CaseError(
                        "add_sites: call it before the first step or `set`, or give the case a "
                        'source of type = "sites"'
                    )
                self._case = with_sites(self._case)
                self._restart(case)
        return Sites(self, balls)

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
        with self._open():
            self._restart(self._case.replace(changes or {}))

    def _restart(self, case: Case) -> None:
        self._require_the_same_start(case)
        (old := self._loop).advise()
        self._loop = self._loops[0] = self._simulator.start(case, self._folder, True, False)
        if old.sites and self._loop.sites:
            for balls, currents in old.sites.given.items():
                self._loop.sites.inject(balls, self._loop.sites.rows({}, currents.shape[1]))
        old.close(is_kept=False)

    def close(self) -> None:
        """Save the run so far in its folder, if it has one, and free the solvers."""
        self._close(after_an_error=False)

    def _close(self, after_an_error: bool) -> None:
        """A script that a failure has ended keeps all up to that failure."""
        if self._loops:
            with self._open() as loop, self._stack:
                if not after_an_error:
                    loop.catch_up()
                loop.advise()

    def __enter__(self) -> Self:
        self._block.push(lambda kind, *_: self._close(after_an_error=kind is not None))
        self._block.enter_context(never_hanging(self._comm))  # one rank may fail in the user's code
        return self

    def __exit__(self, *error: Any) -> None:
        self._block.__exit__(*error)


# A Simulation shows users only its public methods. The rest of edfem uses these functions.
def loop_of(simulation: Simulation) -> AbstractContextManager[TimeLoop]:
    return simulation._open()  # noqa: SLF001


def present_loop(simulation: Simulation) -> TimeLoop:
    return simulation._loop  # noqa: SLF001


def start_again(simulation: Simulation) -> None:
    """With the values that it has now, unless it is at its start."""
    with loop_of(simulation) as loop:
        if loop.time > loop.times[0]:
            simulation._restart(loop.problem.case)  # noqa: SLF001


class Sites:
    """Sites in a `Simulation`, from its `add_sites`. After a `reset` they inject nothing."""

    def __init__(self, simulation: Simulation, balls: Balls) -> None:
        self._simulation, self._balls = simulation, balls
        self.inject()

    def inject(self, /, **currents: ArrayLike) -> None:
        """Set the currents from now on, in nA and positive out of the cells.

        Args:
            currents: One number or one for each site, by the name of an ion, `capacitive` or
                `nonspecific`. Those that you leave out become zero.
        """
        with loop_of(self._simulation) as loop:
            if not loop.sites:
                raise CaseError('inject: the case no longer has a source of type = "sites"')
            with together(loop.problem.comm):
                rows = loop.sites.rows(currents, len(self._balls.radii))
            require_alike(rows, "inject", loop.problem.comm)
            loop.sites.inject(self._balls, rows)

    def read(self, name: str) -> np.ndarray:
        """Give a quantity's present mean within each site, in its unit in results.

        Args:
            name: Any quantity of a result.

        Returns:
            An array with an entry for each site, and a last axis for a vector.
        """
        import numpy as np

        with loop_of(self._simulation) as loop:
            problem, footprints = loop.problem, self._balls.on(loop.problem)
            if (name := str(name)) in problem.units:
                return footprints.means(loop.at_nodes([name]))[0]
            # What is derived is read at the nodes that have a share in any site.
            points = problem.comm.allgather(problem.layout.grid.points[footprints.nodes])
            found = loop.read(name, np.concatenate(points))
            first = sum(map(len, points[: problem.comm.rank]))
            nodal = np.zeros((problem.space.nodes.local, *found.shape[1:]))
            nodal[footprints.nodes] = found[first : first + len(footprints.nodes)]
            means = footprints.means(np.atleast_2d(nodal.T))
            return means.T if found.ndim > 1 else means[0]


def _identity(result: Result) -> tuple[str, float]:
    from edfem._results.result import reader_of

    return reader_of(result).model["run"], result.summary["time_reached"]
