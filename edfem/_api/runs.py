"""The public functions that solve a case once, and draw it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from edfem._api.arguments import PathLike, as_case, as_folder, as_time, communicator
from edfem._api.simulation import Simulation
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from mpi4py import MPI

    import dolfinx
    import xarray as xr
    from matplotlib.figure import Figure

    from edfem._case.case import Case
    from edfem._results.result import Result
    from edfem._simulation.meshing import Tags
    from edfem._simulation.weak_form import WeakForm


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
    """Run a case in time.

    Args:
        case: A Case, a case file or the name of a built-in case.
        output: The folder for the results. With none, they last for as long as you hold them.
        start: "rest", or an earlier result to go on from. It stands for the key `time.start`.
        overwrite: Replace the results that the folder holds.
        resume: Go on from what the folder holds.
        mesh: A DOLFINx mesh, in place of the case's own.
        tags: Its MeshTags of cells, of facets, or both.
        comm: The MPI ranks that share the work, by default all. They all call this together.
        progress: Show a progress bar.

    Returns:
        A Result.
    """
    case = as_case(case)
    from edfem._case.case import spec_of

    with Simulation(
        case,
        output,
        start=start,
        overwrite=overwrite,
        resume=resume,
        mesh=mesh,
        tags=tags,
        comm=comm,
    ) as simulation:
        simulation.advance_to(spec_of(case).time.end, progress=progress)
        return simulation.result()


def spread(
    case: Case | PathLike,
    when: str,
    output: PathLike | None = None,
    *,
    atlas: PathLike | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Result:
    """Follow a front over a large tissue, as plane waves on the quickest paths.

    The full model launches the front, and short runs on a line give each tissue's wave. You get
    a warning or an error where that approximation does not hold. The first rank does the work.

    Args:
        case: A Case, a case file or the name of a built-in case.
        when: What marks the front, as in "ecs.K > 10 mM".
        atlas: A map with named labels, each of which becomes a region.
        output, overwrite, comm, progress: As in `simulate`.

    Returns:
        A Result, with a table of `arrivals`. Its `summary["spread"]` has the `error` of the
        approximation over the later part of the launch.
    """
    ready, comm = as_case(case), communicator(comm)
    from edfem._simulation.spread.command import spread_on_root
    from edfem._simulation.surroundings import in_parallel

    with in_parallel(comm):
        return spread_on_root(
            ready, when, as_folder(output), as_folder(atlas), overwrite, progress, comm
        )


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
    """Find the state that the tissue settles in, while its sources are held constant.

    You get a warning if that state is unstable, or if the tissue never settles.

    Args:
        case: A Case, a case file or the name of a built-in case.
        at: The time whose sources are held, in seconds or with a unit. By default it is the
            middle of the first stretch in which the most sources are on.
        output, overwrite, mesh, tags, comm: As in `simulate`.

    Returns:
        A Result with one time. Its `summary["stability"]` has the leading eigenvalues.
    """
    ready, comm = as_case(case), communicator(comm, mesh)
    from edfem._simulation.meshing import space_of
    from edfem._simulation.starting import decide_start
    from edfem._simulation.steady import steady_result
    from edfem._simulation.surroundings import in_parallel, locked
    from edfem._support.parallel import on_root

    time = as_time(at, "at")
    with in_parallel(comm), locked(comm, as_folder(output)) as folder:
        on_root(comm, lambda: decide_start(ready, folder, overwrite, False))
        return steady_result(ready, space_of(ready, comm, mesh, tags), folder, time)


def weak_form(
    case: Case | PathLike,
    *,
    mesh: dolfinx.mesh.Mesh | None = None,
    tags: Tags = (),
    comm: MPI.Intracomm | None = None,
) -> WeakForm:
    """Give the case's equations as plain DOLFINx objects, to extend and to step yourself.

    Args:
        case: A Case, a case file or the name of a built-in case.
        mesh, tags, comm: As in `simulate`.

    Returns:
        An object with `space`, `u`, `rate`, `residual`, `bcs`, `fields`, `tests`, `dx` and
        `set_time`, which the manual's page on Python explains.
    """
    case, comm = as_case(case), communicator(comm, mesh)
    from edfem._case.case import spec_of
    from edfem._simulation.discretisation import DiscreteProblem
    from edfem._simulation.meshing import space_of
    from edfem._simulation.surroundings import in_parallel
    from edfem._simulation.weak_form import weak_form_of

    if spec_of(case).mesh.is_point and mesh is None:
        raise CaseError("mesh: a weak form needs one; add [mesh] to the case")
    if spec_of(case).mesh.adapt:
        raise CaseError("mesh.adapt: a weak form stays on one mesh; remove this key")
    if not spec_of(case).solver.closure:  # a user's term may carry a current
        case = case.replace({"solver.closure": "potential"})
    with in_parallel(comm):
        return weak_form_of(DiscreteProblem(case, space_of(case, comm, mesh, tags)))


def rest(case: Case | PathLike, *, comm: MPI.Intracomm | None = None) -> Case:
    """Find the state that the tissue settles in with no sources.

    Args:
        case: A Case, a case file or the name of a built-in case.
        comm: As in `simulate`.

    Returns:
        The Case, with that state as its initial values.
    """
    case, comm = as_case(case), communicator(comm)
    from edfem._simulation.steady import resting_changes
    from edfem._simulation.surroundings import in_parallel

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
    """Draw the figures of a result or of a study.

    Args:
        result: A Result, its folder, or a study's folder. A list of results, or a dictionary of
            them by label, is drawn together.
        output: The folder for the figures, by default the result's own.
        ion: The ion that maps show, by default K or the first.
        time: The time that maps and profiles show, by default that of the largest change.
        animate: Write a GIF as well.
        quantities: The names of the quantities to draw, in place of the usual ones.
        limits: The two ends of the axis for a quantity, "time", "x" or a study's key.
        log: Draw what is positive on a logarithmic scale.
        format: "png", "pdf" or "svg", or "mp4" for a movie in place of the figures.

    Returns:
        The paths of the files.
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


def figure(
    source: Result
    | PathLike
    | Sequence[Result | PathLike]
    | Mapping[str, Result | PathLike]
    | xr.Dataset,
    kind: str | None = None,
    *,
    ion: str | None = None,
    time: float | None = None,
    quantities: Sequence[str] = (),
    limits: Mapping[str, Sequence[float | str]] | None = None,
    log: bool = False,
) -> Figure:
    """Draw one figure of a result or of a study, which a notebook shows and you can edit.

    Args:
        source: What `plot` takes, or the table that a study has returned.
        kind: For a result, the name of one of the files that `plot` writes, such as "profiles".
            By default it is "maps" in 2D and 3D, and else "time_courses".
        ion, time, quantities, limits, log: As in `plot`.

    Returns:
        A Matplotlib Figure.
    """
    import xarray as xr

    from edfem._plots.figures import draw_one, labelled
    from edfem._plots.options import Options
    from edfem._plots.saving import fit_texts
    from edfem._plots.studies import figure_of
    from edfem._results.folder import FIELDS, FIGURE

    names = [quantities] if isinstance(quantities, str) else list(quantities)
    options, study = (
        Options(names, limits or {}, log),
        source if isinstance(source, xr.Dataset) else None,
    )
    folder = Path(source) if isinstance(source, str | os.PathLike) else None
    # The folder of a fit to one experiment is a run as well.
    is_study = folder and (folder / FIGURE).is_file() and not (kind and (folder / FIELDS).exists())
    if (own := folder if is_study else study) is None:
        return draw_one(labelled(source), kind, ion, time, options)
    if kind or ion or time is not None:
        raise CaseError("kind, ion and time: a study has one figure, and no maps; leave them out")
    drawn, _, look = figure_of(own, options)
    fit_texts(drawn)
    look.require_effect()
    return drawn


def export(
    result: Result | PathLike,
    path: PathLike,
    *,
    quantities: Sequence[str] = (),
    probes: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a result as NetCDF, with units and coordinates.

    Args:
        result: A Result or its folder.
        path: The file, which ends in .nc.
        quantities: The names of the quantities to write, by default all.
        probes: Write the values at the probes, and not at every node.
        overwrite: Replace the file if it exists.

    Returns:
        The path.
    """
    from edfem._results.export import export as write
    from edfem._results.result import Result, load

    if not isinstance(result, Result | str | os.PathLike):
        raise CaseError("export takes a result or its folder")
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    write(
        result if isinstance(result, Result) else load(result), Path(path), names, probes, overwrite
    )
    return Path(path)
