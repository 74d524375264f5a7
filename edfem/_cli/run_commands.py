"""The commands for one case or one result."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

import edfem
from edfem._cli.shared import (
    at_option,
    case_argument,
    folder_for,
    no_plot_option,
    on_first_rank,
    output_option,
    overwrite_option,
    read,
    say,
    set_option,
)
from edfem._support.errors import CaseError, unknown
from edfem._support.parallel import is_first_rank

if TYPE_CHECKING:
    from edfem._results.result import Result


def _close(result: Result, folder: Path, no_plot: bool) -> None:
    summary = result.summary
    seconds = sum(summary["timings"].get(part, 0) for part in ("setup", "solve"))
    say(
        f"Done at t = {summary['time_reached']:g} s: {summary['unknowns']:,} unknowns, "
        f"{summary['solver']['steps']} steps, {seconds:.1f} s on {summary['ranks']} rank(s)."
    )
    if changes := summary["solver"].get("mesh_changes"):
        say(f"The mesh changed {changes} times, and had up to {summary['most_nodes']:,} nodes.")
    if "stability" in summary:
        from edfem._simulation.diagnosis.stability import in_words

        say(in_words(summary["stability"]))
    if held := summary.get("held"):
        say(f"No flux depends on {', '.join(held)}, which would drift, and were held instead.")
    checks = {name: error for name, error in summary["conservation"].items() if error is not None}
    if checks:
        say("Conservation errors: " + ", ".join(f"{n} {e:.0e}" for n, e in checks.items()))
    if not no_plot:
        on_first_rank(lambda: edfem.plot(result))
    say(f"Results{'' if no_plot else ' and figures'} are in {folder}")


@click.command()
@case_argument
@output_option
@set_option
@no_plot_option
@overwrite_option
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint in DIR.")
def run(
    case: str,
    output: Path | None,
    settings: tuple[str, ...],
    no_plot: bool,
    overwrite: bool,
    resume: bool,
) -> None:
    """Simulate a case, and draw its figures."""
    folder, ready = folder_for(output, case), read(case, settings)
    if resume and output is None and Path(case).with_name("checkpoint.h5").exists():
        folder = Path(case).parent
    try:
        progress = sys.stderr.isatty()
        result = edfem.simulate(
            ready, folder, overwrite=overwrite, resume=resume, progress=progress
        )
    except (edfem.RunError, KeyboardInterrupt) as error:
        if not (folder / "checkpoint.h5").exists():
            raise
        stopped = isinstance(error, KeyboardInterrupt) or hasattr(error, "signal")
        hint = "; go on with --resume" if stopped else ""
        cause = str(error) or "stopped"
        raise edfem.RunError(f"{cause}\nWhat was saved is in {folder}{hint}") from None
    _close(result, folder, no_plot)


@click.command()
@case_argument
@click.option("--when", required=True, metavar="TEXT", help="The front, as in 'ecs.K > 10 mM'.")
@click.option(
    "--atlas", type=click.Path(path_type=Path), metavar="FILE", help="Tabulate each of its labels."
)
@output_option
@set_option
@no_plot_option
@overwrite_option
def spread(
    case: str,
    when: str,
    atlas: Path | None,
    output: Path | None,
    settings: tuple[str, ...],
    no_plot: bool,
    overwrite: bool,
) -> None:
    """Follow a front over a large tissue, as plane waves on the quickest paths."""
    folder, ready = folder_for(output, case, "-spread"), read(case, settings)
    result = edfem.spread(
        ready, when, folder, atlas=atlas, overwrite=overwrite, progress=sys.stderr.isatty()
    )
    from edfem._simulation.spread.command import table_rows
    from edfem._studies.report import aligned

    summary, found = result.summary, result.summary["spread"]
    if found["regions"]:
        say("\n".join(aligned(table_rows(result))), err=False)
    runs, seconds = summary["solver"]["plane_waves"], summary["timings"]["solve"]
    say(
        f"Done at t = {summary['time_reached']:g} s, by an approximation from {runs} runs on a "
        f"line, in {seconds:.1f} s."
    )
    if found["error"] is not None:
        say(f"It misses the later part of the full model's launch by {found['error']:.1%}.")
    if not no_plot:
        on_first_rank(lambda: edfem.plot(result))
    say(f"Results{'' if no_plot else ' and figures'} are in {folder}")


@click.command()
@case_argument
@output_option
@set_option
@at_option
@no_plot_option
@overwrite_option
def steady(
    case: str,
    output: Path | None,
    settings: tuple[str, ...],
    at: str | None,
    no_plot: bool,
    overwrite: bool,
) -> None:
    """Find the steady state directly."""
    folder = folder_for(output, case, "-steady")
    _close(edfem.steady(read(case, settings), folder, at=at, overwrite=overwrite), folder, no_plot)


@click.command()
@case_argument
@set_option
def rest(case: str, settings: tuple[str, ...]) -> None:
    """Print the resting state, as TOML to paste into the case."""
    from edfem._api.arguments import world
    from edfem._case.case import as_snippet

    before, comm = read(case, settings), world()
    from edfem._simulation.diagnosis.stability import in_words
    from edfem._simulation.steady import resting_changes
    from edfem._simulation.surroundings import in_parallel

    with in_parallel(comm):
        changes, verdict = resting_changes(before, comm)
    say(as_snippet(before, before.replace(changes)), err=False)
    say(in_words(verdict))


@click.command()
@case_argument
@set_option
def check(case: str, settings: tuple[str, ...]) -> None:
    """Validate and describe a case, without solving it."""
    from edfem._api.arguments import world

    ready = read(case, settings)
    try:
        comm = world()
    except edfem.RunError:
        say(ready, err=False)
        say("The keys are valid. Without DOLFINx, the mesh, regions and probes are not checked.")
        return
    from edfem._simulation.inspection import inspect

    findings = inspect(ready, comm)
    say(f"{ready}\n{findings}", err=False)
    say("The case is valid.")


@click.command()
@click.argument(
    "folder", metavar="DIR...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), metavar="DIR",
    help="Folder for the figures  [default: the first DIR's figures]",
)  # fmt: skip
@click.option("--ion", help="The ion to map  [default: K, or the first]")
@click.option("--time", type=float, help="When to map it, in s  [default: at its largest change]")
@click.option("--animate", is_flag=True, help="Also write an animated GIF.")
@click.option("--quantity", multiple=True, help="Draw this alone, as in ecs.K. May be repeated.")
@click.option(
    "--limit", multiple=True, nargs=3, metavar="NAME LOW HIGH",
    help="The ends of the axis for a quantity, time, x or a key: with units, or in mM, mV, s, um.",
)  # fmt: skip
@click.option("--log", is_flag=True, help="Draw what is positive on a logarithmic scale.")
@click.option(
    "--format",
    "kind",
    metavar="png|pdf|svg|mp4",
    help="The files' format; mp4 is a movie  [default: png]",
)
def plot(
    folder: tuple[Path, ...],
    output: Path | None,
    ion: str | None,
    time: float | None,
    animate: bool,
    quantity: tuple[str, ...],
    limit: tuple[tuple[str, str, str], ...],
    log: bool,
    kind: str | None,
) -> None:
    """Draw figures from saved results, or from a study. Several results are overlaid."""
    if is_first_rank():
        for path in edfem.plot(
            folder,
            output,
            ion=ion,
            time=time,
            animate=animate,
            quantities=quantity,
            limits={name: ends for name, *ends in limit},
            log=log,
            format=kind,
        ):
            say(os.path.relpath(path))


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.argument("file", metavar="FILE.nc", type=click.Path(path_type=Path))
@click.option("--quantity", multiple=True, help="Write this alone, as in ecs.K. May be repeated.")
@click.option("--probes", is_flag=True, help="Write the values at the probes, not at every node.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def export(
    folder: Path, file: Path, quantity: tuple[str, ...], probes: bool, overwrite: bool
) -> None:
    """Write a result as NetCDF, which opens without edfem."""
    if is_first_rank():
        edfem.export(folder, file, quantities=quantity, probes=probes, overwrite=overwrite)
        say(f"Wrote {file}, of {file.stat().st_size / 1e6:.3g} MB.")


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="FILE.html",
    help="[default: DIR/view.html]",
)
@click.option("--quantity", multiple=True, help="Offer this, as in ecs.K. May be repeated.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def view(folder: Path, output: Path | None, quantity: tuple[str, ...], overwrite: bool) -> None:
    """Write a result as one page to explore in a browser, with no network."""
    from edfem._results.folder import Folder

    if is_first_rank():
        result = edfem.load(folder)
        file = output or Folder(folder).claim("view.html")
        edfem.view(result, file, quantities=quantity, overwrite=overwrite or not output)
        say(f"Wrote {file}, of {file.stat().st_size / 1e6:.3g} MB.")


@click.command()
@case_argument
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="FILE.md or FILE.tex  [default: the terminal]",
)
@set_option
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def describe(case: str, output: Path | None, settings: tuple[str, ...], overwrite: bool) -> None:
    """Write a case's equations, parameters and protocol, for a Methods section."""
    text = edfem.describe(read(case, settings), output, overwrite=overwrite)
    say(f"Wrote {output}." if output else text, err=bool(output))


@click.command()
@click.argument("name", required=False)
@click.argument("file", required=False, type=click.Path(path_type=Path))
def init(name: str | None, file: Path | None) -> None:
    """Write a built-in case out, to edit. With no NAME, list them."""
    from edfem._case.case import built_in_cases, read_case

    cases = built_in_cases()
    if name is None:
        for known, path in cases.items():
            say(f"{known:30}{read_case(path).to_dict()['title']}", err=False)
    elif name not in cases:
        raise CaseError(unknown("built-in case", name, cases))
    elif is_first_rank():
        file = file or Path(f"{name}.toml")
        try:
            with file.open("xb") as stream:
                stream.write(cases[name].read_bytes())
        except OSError as error:
            raise CaseError(f"cannot write {file}: {error.strerror}; name another file") from None
        say(f"Wrote {file}. Edit it, then: edfem run {file}")


COMMANDS = [run, spread, steady, rest, check, describe, plot, view, export, init]
