"""What surrounds a run: its folder, signals, threads and progress bar."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

from edfem._results.folder import Folder
from edfem._support.parallel import never_hanging, on_root


@contextmanager
def in_parallel(comm: MPI.Intracomm) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(never_hanging(comm))
        if MPI.COMM_WORLD.size > 1 and "OPENBLAS_NUM_THREADS" not in os.environ:
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))  # the ranks already fill the cores
        yield
        PETSc.garbage_cleanup(comm)  # or a script's many runs would pile up under MPI


@contextmanager
def locked(comm: MPI.Intracomm, output: Path | None) -> Iterator[Folder | None]:
    folder = Folder(output) if output else None
    with ExitStack() as stack:
        if folder:
            on_root(comm, lambda: stack.enter_context(folder.locked()))
        yield folder


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """SIGINT and SIGTERM are noted in the list, so that the run can stop between two steps."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return
    before = [signal.signal(number, lambda number, _: caught.append(number)) for number in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def progress_bar(shown: bool, start: float, end: float) -> Iterator[Callable[[float, int], None]]:
    """Gives a function that takes the time and the number of nodes."""
    if not shown:
        yield lambda time, nodes: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar}| t = {n:.4g} of {total:g} s{desc} [{elapsed}]"
    with tqdm(total=end, initial=start, file=sys.stderr, leave=False, bar_format=layout) as bar:

        def show(time: float, nodes: int) -> None:
            bar.set_description_str(f", {nodes:,} nodes" * (nodes > 1), refresh=False)
            bar.update(min(time, end * (1 - 1e-9)) - bar.n)

        yield show
