"""The public functions that solve a case once, and draw it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from edfem._api.arguments import PathLike, as_case, as_folder, as_time, communicator
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

    import dolfinx

    from edfem._case.case import Case
    from edfem._results.folder import Folder
    from edfem._results.result import Result
    from edfem._runs.exposed import WeakForm
    from edfem._runs.meshing import Tags


def _starting_from(case: Case, start: Result | PathLike | None) -> Case:
    if start is None:
        return case
    if start not in ("initial", "rest"):
        start = Path(getattr(start, "path", start)).absolute()  # type: ignore[arg-type]
    return case.replace({"time.start": start})


def simulate(
    case: Case | PathLike,
    output: PathLike | None = None,
    *,
    start: Result | PathLike | None = None,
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
    case, comm = as_case(case), communicator(comm, mesh)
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
    case: Case | PathLike,
    output: PathLike | None = None,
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
    ready, comm = as_case(case), communicator(comm, mesh)
    from edfem._runs.meshing import space_of
    from edfem._runs.run import decide_start, run_to_steady
    from edfem._runs.surroundings import in_parallel, with_folder
    from edfem._support.parallel import on_root

    time = as_time(at, "at")

    def task(folder: Folder) -> None:
        on_root(comm, lambda: decide_start(ready, folder, overwrite, False))
        run_to_steady(ready, space_of(ready, comm, mesh, tags), folder, time)

    with in_parallel(comm):
        return with_folder(comm, output, task)


def weak_form(
    case: Case | PathLike,
    *,
    mesh: dolfinx.mesh.Mesh | None = None,
    tags: Tags = (),
    comm: MPI.Intracomm | None = None,
) -> WeakForm:
    """The case's UFL residual on its mixed space, in plain DOLFINx objects, to extend and step."""
    case, comm = as_case(case), communicator(comm, mesh)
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


def rest(case: Case | PathLike, *, comm: MPI.Intracomm | None = None) -> Case:
    """The case with its initial values replaced by the state that it relaxes to with no sources."""
    case, comm = as_case(case), communicator(comm)
    from edfem._runs.resting import resting_changes
    from edfem._runs.surroundings import in_parallel

    with in_parallel(comm):
        return case.replace(resting_changes(case, comm)[0])


def plot(
    result: Result | PathLike | Sequence[Result | PathLike] | Mapping[str, Result | PathLike],
    output: PathLike | None = None,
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
    from edfem._plots.options import Options
    from edfem._results.folder import FIELDS, FIGURE

    names = [quantities] if isinstance(quantities, str) else list(quantities)
    options, folder = Options(names, limits or {}, log, format), as_folder(output)
    only = result[0] if isinstance(result, list | tuple) and len(result) == 1 else result
    if not (isinstance(only, str | os.PathLike) and Path(only, FIGURE).is_file()):
        return draw_all(labelled(result), folder, ion, time, animate, options)
    from edfem._plots.studies import draw_study, kept_in

    if not Path(only, FIELDS).exists():
        if ion or animate or time is not None:
            raise CaseError("--ion, --time and --animate: a study has no maps; leave them out")
        return [draw_study(Path(only), folder, options)]
    # The folder of a fit to one experiment is a run as well.
    paths = draw_all(labelled(result), folder, ion, time, animate, options)
    measured = kept_in(Path(only))[2].get("measured", {})
    fitted = [name for name in names if name in measured]
    if (names and not fitted) or paths[0].suffix == ".mp4":
        return paths
    own = {name: ends for name, ends in options.limits.items() if name in ("time", *measured)}
    return [*paths, draw_study(Path(only), folder, Options(fitted, own, log, format))]


def export(
    result: Result | PathLike,
    path: PathLike,
    *,
    quantities: Sequence[str] = (),
    probes: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a result as a NetCDF file."""
    from edfem._results.export import export as write
    from edfem._results.result import Result, load

    if not isinstance(result, Result | str | os.PathLike):
        raise CaseError("export takes a result or its folder")
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    write(
        result if isinstance(result, Result) else load(result), Path(path), names, probes, overwrite
    )
    return Path(path)
