"""Two-way coupling with a network in NEURON."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

from edfem._api.arguments import PathLike, as_case, communicator
from edfem._api.simulation import Simulation, loop_of, present_loop, start_again
from edfem._support.errors import RunError

if TYPE_CHECKING:
    from mpi4py import MPI

    from numpy.typing import ArrayLike

    from edfem._case.case import Case
    from edfem._results.result import Result
    from edfem._simulation.time_loop import TimeLoop

_LONGEST_DELAY = 10  # ms, as is usual for ParallelContext.set_maxstep


class NeuronLink:
    """The tissue around the cells that NEURON has. Make it once the cells are complete.

    The tissue gets the charge that each ion carries, and each segment gets its outside
    concentrations. Only the newest link is open: making one closes the one before.

    Args:
        case: A Case, a case file or the name of a built-in case, with a 3D mesh. It gives the end.
        sections: NEURON's sections on this rank. By default they are all of them.
        output: The folder for the results, if you want one.
        origin: Where the tissue's origin lies in NEURON's coordinates, in micrometres.
        start, overwrite, comm: As in `simulate`.
    """

    _newest: weakref.ref[NeuronLink] | None = None

    def __init__(
        self,
        case: Case | PathLike,
        sections: Iterable[Any] | None = None,
        output: PathLike | None = None,
        *,
        origin: ArrayLike = (0, 0, 0),
        start: Result | PathLike | None = None,
        overwrite: bool = False,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        case, comm = as_case(case), communicator(comm)
        if not find_spec("neuron"):
            raise RunError('NeuronLink needs NEURON 9; install it with pip install "neuron>=9"')
        from edfem._case.case import spec_of
        from edfem._simulation.network.coupling import Coupling
        from edfem._simulation.network.matching import as_origin, require_inside
        from edfem._simulation.sites import with_sites

        if NeuronLink._newest and (earlier := NeuronLink._newest()):
            earlier._close(advises=False)  # noqa: SLF001
        case, origin = with_sites(case), as_origin(origin)
        coupling = self._coupling = Coupling(spec_of(case), sections, origin, comm)
        #: The tissue's `Simulation`, for `set`, `reset` and `read`. Only the link advances it.
        self.simulation = Simulation(case, output, start=start, overwrite=overwrite, comm=comm)
        try:
            with loop_of(self.simulation) as loop:
                require_inside(coupling.balls.centres, origin, loop.problem.space)
                self._detach = weakref.finalize(
                    self, coupling.attach(partial(present_loop, self.simulation))
                )
        except BaseException:
            self.simulation.close()
            raise
        self._detach.atexit = False
        NeuronLink._newest = weakref.ref(self)
        if comm.rank == 0:
            print(self, file=sys.stderr)

    def __repr__(self) -> str:
        coupling = self._coupling
        pairs = ", ".join(f"{ion} with {k}" for ion, k in coupling.matched.items())
        others = f"; the case has no {', '.join(coupling.unmatched)}" * bool(coupling.unmatched)
        return f"NeuronLink of {len(coupling.balls.radii):,} segments, matching {pairs}{others}"

    @contextmanager
    def _open(self) -> Iterator[TimeLoop]:
        """The tissue starts again whenever NEURON has."""
        if self._coupling.is_fresh:
            start_again(self.simulation)
        with loop_of(self.simulation) as loop:
            self._coupling.check(loop)
            yield loop

    def run(self, *, progress: bool = False) -> Result:
        """Initialise NEURON at `h.v_init`, run it and the tissue to the end, and give the Result.

        Args:
            progress: Show a progress bar.
        """
        from neuron import h

        from edfem._simulation.network.intervals import run_to_the_end
        from edfem._simulation.surroundings import progress_bar

        start_again(self.simulation)
        with loop_of(self.simulation) as loop:
            h.load_file("stdrun.hoc")
            if loop.problem.comm.size > 1:
                h.ParallelContext().set_maxstep(max(_LONGEST_DELAY, 2 * h.dt))
            h.init()
        with self._open() as loop:
            shown = progress and loop.problem.comm.rank == 0
            with progress_bar(shown, loop.time, loop.times[-1]) as show:
                run_to_the_end(self._coupling, loop, show)
        return self.result()

    def exchange(self) -> None:
        """Bring the tissue up to NEURON's time, and give the cells what they now feel.

        Call it in a loop of your own, after `h.finitialize` and then after each `h.continuerun`.
        """
        with self._open() as loop:
            self._coupling.exchange_on_demand(loop)

    def result(self) -> Result:
        """Give a Result of all outputs so far, and the warnings that the run has given rise to."""
        with loop_of(self.simulation) as loop:
            self._coupling.advise(loop)
        return self.simulation.result()

    def close(self) -> None:
        """Give NEURON its own concentrations and reversal potentials back, and close the tissue."""
        self._close(advises=True)

    def _close(self, advises: bool) -> None:
        try:
            if advises and self._detach.alive:
                self._coupling.advise(present_loop(self.simulation))
        finally:
            self._detach()
        self.simulation.close()

    def __enter__(self) -> Self:
        self.simulation.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        try:
            if error[0] is None:
                self.close()
        finally:
            self._detach()
            self.simulation.__exit__(*error)
