"""The public functions. Each imports the solver only when it is called."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from edfem._support.errors import CaseError, RunError

if TYPE_CHECKING:
    from mpi4py import MPI

    import dolfinx
    import xarray as xr

    from edfem._case.case import Case
    from edfem._results.folder import Folder
    from edfem._results.result import Result
    from edfem._runs.exposed import WeakForm
    from edfem._runs.meshing import Tags

type _Path = str | os.PathLike[str]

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
        # PETSc takes a closed pipe, as in `edfem check | head`, for a crash; Python knows better.
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE) or signal.SIG_IGN)
    return MPI.COMM_WORLD


def _as_case(case: Case | _Path) -> Case:
    from edfem._case.case import Case, read_case

    if not isinstance(case, Case | str | os.PathLike):
        raise CaseError("expected an edfem.Case, a case file or the name of a built-in case")
    return case if isinstance(case, Case) else read_case(case)


def _communicator(
    comm: MPI.Intracomm | None, mesh: dolfinx.mesh.Mesh | None = None
) -> MPI.Intracomm:
    everyone = world()
    return getattr(mesh, "comm", everyone if comm is None else comm)


def _starting_from(case: Case, start: Result | _Path | None) -> Case:
    if start is None:
        return case
    if start not in ("initial", "rest"):
        start = Path(getattr(start, "path", start)).absolute()  # type: ignore[arg-type]
    return case.replace({"time.start": start})


def simulate(
    case: Case | _Path,
    output: _Path | None = None,
    *,
    start: Result | _Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    mesh: dolfinx.mesh.Mesh | None = None,
    tags: Tags = (),
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Result:
    """Run a case, into the folder `output` or else a temporary one.

    `start` is "rest" or an earlier result, and stands for the key `time.start`. `mesh` is a
    DOLFINx mesh, and `tags` its cell and facet MeshTags. All ranks of `comm` call this together.
    """
    case, comm = _as_case(case), _communicator(comm, mesh)
    from edfem._runs.march import Interrupted
    from edfem._runs.meshing import space_of
    from edfem._runs.run import decide_start, run
    from edfem._runs.surroundings import in_parallel, with_folder
    from edfem._support.parallel import on_root

    if resume and output is None:
        raise CaseError("resume: name the output folder of the run to resume")
    ready = _starting_from(case, start)

    def task(folder: Folder) -> None:
        resuming = on_root(comm, lambda: decide_start(ready, folder, overwrite, resume))
        run(ready, lambda: space_of(ready, comm, mesh, tags), folder, resuming, progress)

    try:
        with in_parallel(comm):
            return with_folder(comm, output, task)
    except Interrupted as error:
        # A script that catches RunError to skip a failed run should still stop on Ctrl-C.
        if error.signal == 2:
            raise KeyboardInterrupt(str(error)) from None
        raise


def steady(
    case: Case | _Path,
    output: _Path | None = None,
    *,
    at: float | str | None = None,
    overwrite: bool = False,
    mesh: dolfinx.mesh.Mesh | None = None,
    tags: Tags = (),
    comm: MPI.Intracomm | None = None,
) -> Result:
    """The steady state under the sources as they are at the time `at`, in seconds or with a unit.

    By default that is the middle of the first stretch in which the most sources are on.
    """
    ready, comm = _as_case(case), _communicator(comm, mesh)
    from edfem._formulas import units
    from edfem._runs.meshing import space_of
    from edfem._runs.run import decide_start, run_to_steady
    from edfem._runs.surroundings import in_parallel, with_folder
    from edfem._support.parallel import on_root

    try:
        time = None if at is None else units.seconds(at)
    except ValueError as error:
        raise CaseError(f"at: {error}") from None

    def task(folder: Folder) -> None:
        on_root(comm, lambda: decide_start(ready, folder, overwrite, False))
        run_to_steady(ready, space_of(ready, comm, mesh, tags), folder, time)

    with in_parallel(comm):
        return with_folder(comm, output, task)


def weak_form(
    case: Case | _Path,
    *,
    mesh: dolfinx.mesh.Mesh | None = None,
    tags: Tags = (),
    comm: MPI.Intracomm | None = None,
) -> WeakForm:
    """The case's UFL residual on its mixed space, in plain DOLFINx objects, to extend and step."""
    case, comm = _as_case(case), _communicator(comm, mesh)
    from edfem._case.case import spec_of
    from edfem._runs.exposed import exposed_form
    from edfem._runs.meshing import space_of
    from edfem._runs.problem import Problem
    from edfem._runs.surroundings import in_parallel

    if spec_of(case).mesh.is_point and mesh is None:
        raise CaseError("mesh: a weak form needs one; add [mesh] to the case")
    if spec_of(case).mesh.adapt:
        raise CaseError("mesh.adapt: a weak form stays on one mesh; remove this key")
    if not spec_of(case).solver.closure:  # a user's term may carry a current
        case = case.replace({"solver.closure": "potential"})
    with in_parallel(comm):
        return exposed_form(Problem(case, space_of(case, comm, mesh, tags)))


def rest(case: Case | _Path, *, comm: MPI.Intracomm | None = None) -> Case:
    """The case with its initial values replaced by the state that it relaxes to with no sources."""
    case, comm = _as_case(case), _communicator(comm)
    from edfem._runs.resting import resting_changes
    from edfem._runs.surroundings import in_parallel

    with in_parallel(comm):
        return case.replace(resting_changes(case, comm))


def clamp(
    case: Case | _Path, cell: str, steps: Iterable[Sequence[object]], *, every: object = None
) -> xr.Dataset:
    """The currents and states of a cell's mechanisms under a voltage clamp, over time.

    `steps` has pairs of a potential and a duration. The concentrations keep their initial values,
    and the states start from their steady state at the first potential.
    """
    case = _as_case(case)
    world()
    from edfem._studies.clamp import clamped, parse_steps

    return clamped(case, cell, [parse_steps(steps)], every)[0]


def sweep(
    case: Case | _Path,
    key: str | Mapping[str, Iterable[object]],
    values: Iterable[object] | None = None,
    output: _Path | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    after: float | str | None = None,
    comm: MPI.Intracomm | None = None,
) -> xr.Dataset:
    """Run the case with each value at `key`, each run on one rank.

    Returns the final, least and greatest value of each stored quantity at each probe. The last
    two are over all of the solver's steps, or over those from the time `after` on. If some runs
    fail, the error has the table of the others as `error.table`.

    A dictionary of keys and their values gives a grid, with a dimension for each key. There a run
    that fails gives a warning, NaN, and its message in the coordinate `error`.
    """
    case, comm = _as_case(case), _communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.sweep import run_sweep

    if isinstance(key, Mapping) and values is not None:
        raise CaseError("a grid holds its own values; give the folder as output=...")
    axes = key if isinstance(key, Mapping) else {key: values}
    with in_parallel(comm):
        folder = None if output is None else Path(output)
        return run_sweep(case, axes, axes is key, folder, overwrite, resume, after, comm, simulate)


def converge(
    case: Case | _Path,
    output: _Path | None = None,
    *,
    accuracy: float | str = "1 %",
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """The estimated largest error of the case as given, for each stored quantity and probe.

    `accuracy` is a share of each quantity's largest change, or an error with a unit. The table's
    `changes` are the settings that would meet it, for `case.replace`.
    """
    case, comm = _as_case(case), _communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.converge import estimate_errors

    with in_parallel(comm):
        folder = None if output is None else Path(output)
        return estimate_errors(case, folder, accuracy, overwrite, progress, comm, simulate)


def fit(
    case: Case | _Path,
    data: _Path,
    vary: Iterable[str],
    output: _Path | None = None,
    *,
    columns: Mapping[str, str | None] | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit the keys in `vary` to a table that is laid out like probes.csv.

    `columns` gives a column of the file another header, or None to leave it out.

    Returns each key's `value` and `standard_error`, and their `correlation`. The table's `changes`
    are the fitted values, for `case.replace`. `output` gets the fitted case, its run and a figure.
    """
    case, comm = _as_case(case), _communicator(comm)
    from edfem._runs.surroundings import in_parallel
    from edfem._studies.fit import run_fit

    if not isinstance(data, str | os.PathLike):
        raise CaseError("data: give the path of a CSV file or an Excel book")
    with in_parallel(comm):
        folder = None if output is None else Path(output)
        return run_fit(
            case, Path(data), vary, columns or {}, folder, overwrite, progress, comm, simulate
        )


def plot(
    result: Result | _Path | Sequence[Result | _Path] | Mapping[str, Result | _Path],
    output: _Path | None = None,
    *,
    ion: str | None = None,
    time: float | None = None,
    animate: bool = False,
    quantities: Sequence[str] = (),
    limits: Mapping[str, Sequence[float | str]] | None = None,
    log: bool = False,
    format: str | None = None,
) -> list[Path]:
    """Draw a result's figures into `output`, by default its own figures folder.

    A list of results, or a dictionary with their labels, is overlaid. Maps show `ion` (by default
    K, or the first) at `time` (by default that of its largest change). `limits` has the two ends of
    the axis for a quantity, "time" or "x". `format` is "png", "pdf" or "svg".
    """
    from edfem._plots.figures import draw_all, labelled

    names = [quantities] if isinstance(quantities, str) else list(quantities)
    folder = None if output is None else Path(output)
    return draw_all(labelled(result), folder, ion, time, animate, names, limits or {}, log, format)
