"""What all public functions take: a case, a path and the ranks."""

from __future__ import annotations

import os
import signal
import threading
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from edfem._support.errors import CaseError, RunError

if TYPE_CHECKING:
    from mpi4py import MPI

    import dolfinx

    from edfem._case.case import Case

type PathLike = str | os.PathLike[str]

_HOW_TO_INSTALL = """\
edfem needs DOLFINx 0.11 with PETSc and MPI to solve, and {problem}.
  Linux x86-64:  in edfem's folder, pip install ".[binary]"  (not over a conda or system DOLFINx)
  elsewhere:     conda env create -f environment.yml, or use the Docker image
Reading and plotting results works without it. See docs/install.md."""


def world() -> MPI.Intracomm:
    """All ranks, once the solver's libraries are known to be there."""
    try:
        from mpi4py import MPI

        import dolfinx
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise RunError(_HOW_TO_INSTALL.format(problem=f"importing it failed ({error})")) from None
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
        raise RunError(_HOW_TO_INSTALL.format(problem=f"this is DOLFINx {dolfinx.__version__}"))
    if (version := PETSc.Sys.getVersion()) < (3, 23, 5):
        found = f"this is PETSc {'.'.join(map(str, version))}, where it needs 3.23.5 or newer"
        raise RunError(_HOW_TO_INSTALL.format(problem=found))
    if PETSc.ScalarType.__name__ != "float64":
        raise RunError(_HOW_TO_INSTALL.format(problem="this PETSc is not for real doubles"))
    if threading.current_thread() is threading.main_thread():
        # PETSc takes a closed pipe, as in `edfem check | head`, or a plain kill for a crash.
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE) or signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
    return MPI.COMM_WORLD


def as_case(case: Case | PathLike) -> Case:
    from edfem._case.case import Case, read_case

    if not isinstance(case, Case | str | os.PathLike):
        raise CaseError("expected an edfem.Case, a case file or the name of a built-in case")
    return case if isinstance(case, Case) else read_case(case)


def communicator(
    comm: MPI.Intracomm | None, mesh: dolfinx.mesh.Mesh | None = None
) -> MPI.Intracomm:
    everyone = world()
    return getattr(mesh, "comm", everyone if comm is None else comm)


def as_folder(output: PathLike | None) -> Path | None:
    return None if output is None else Path(output)


def as_time(given: object, name: str) -> float | None:
    from edfem._formulas import units

    try:
        given = float(given) if isinstance(given, Real) and not isinstance(given, bool) else given
        return None if given is None else units.seconds(given)
    except ValueError as error:
        raise CaseError(f"{name}: {error}") from None
