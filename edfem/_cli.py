"""The command line. Heavy libraries are imported only by the commands that need them."""

from __future__ import annotations

import atexit
import gc
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

import edfem
from edfem._errors import CaseError, EdfemError, ModelWarning, unknown
from edfem._parallel import RANK_VARIABLES, is_first_rank

if TYPE_CHECKING:
    from edfem._case.case import Case
    from edfem._results.result import Result

_KEY = re.compile(
    r"temperature|(time|mesh|regions|ecs|cells|ions|reactions|sources|boundaries|solver|output)"
    r'(\.([\w-]+|".*"))+'
)
_case = click.argument("case")
_output = click.option(
    "-o", "--output", type=click.Path(path_type=Path), metavar="DIR",
    help="Folder for the results  [default: results/CASE]",
)  # fmt: skip
_set = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE",
    help="Change a key of the case, as in --set 'time.end=200 s'. May be repeated.",
)  # fmt: skip
_no_plot = click.option("--no-plot", is_flag=True, help="Draw no figures.")
_overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results in DIR.")


def _say(text: object, err: bool = True) -> None:
    if is_first_rank():
        click.echo(text, err=err)


def _read(source: str, settings: tuple[str, ...]) -> Case:
    from edfem._case.case import parse_value, read_changed

    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not (equals and key.strip()):
            raise CaseError(f"--set {setting}: write it as KEY=VALUE, as in --set 'time.end=200 s'")
        changes[key.strip()] = parse_value(value)
    if not any(name in os.environ for name in RANK_VARIABLES):
        return read_changed(source, changes)
    from edfem._api import world
    from edfem._parallel import together

    with together(world()):  # a file may be missing on one machine only
        return read_changed(source, changes)


def _folder(output: Path | None, source: str, suffix: str = "") -> Path:
    return output or Path("results", Path(source).stem.strip(".") + suffix)


def _on_first_rank(task: Callable[[], object]) -> None:
    from edfem._api import world
    from edfem._parallel import on_root

    on_root(world(), task)


def _close(result: Result, folder: Path, no_plot: bool) -> None:
    summary = result.summary
    seconds = sum(summary["timings"].get(part, 0) for part in ("setup", "solve"))
    _say(
        f"Done at t = {summary['time_reached']:g} s: {summary['unknowns']:,} unknowns, "
        f"{summary['solver']['steps']} steps, {seconds:.1f} s on {summary['ranks']} rank(s)."
    )
    checks = {name: error for name, error in summary["conservation"].items() if error is not None}
    if checks:
        _say("Conservation errors: " + ", ".join(f"{n} {e:.0e}" for n, e in checks.items()))
    if not no_plot:
        _on_first_rank(lambda: edfem.plot(result))
    _say(f"Results{'' if no_plot else ' and figures'} are in {folder}")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(edfem.__version__, prog_name="edfem", message="%(prog)s %(version)s")
def cli() -> None:
    """Simulate ion electrodiffusion in brain tissue.

    CASE is a TOML file or a built-in name. Try: edfem run halnes2013
    """


@cli.command()
@_case
@_output
@_set
@_no_plot
@_overwrite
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
    folder, ready = _folder(output, case), _read(case, settings)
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
        raise edfem.RunError(f"{error or 'stopped'}\nWhat was saved is in {folder}{hint}") from None
    _close(result, folder, no_plot)


@cli.command()
@_case
@_output
@_set
@click.option(
    "--at", metavar="TIME", help="Take the sources as at this time  [default: when most are on]"
)
@_no_plot
@_overwrite
def steady(
    case: str,
    output: Path | None,
    settings: tuple[str, ...],
    at: str | None,
    no_plot: bool,
    overwrite: bool,
) -> None:
    """Find the steady state directly."""
    folder = _folder(output, case, "-steady")
    _close(edfem.steady(_read(case, settings), folder, at=at, overwrite=overwrite), folder, no_plot)


@cli.command()
@_case
@_set
def rest(case: str, settings: tuple[str, ...]) -> None:
    """Print the resting state, as TOML to paste into the case."""
    from edfem._case.case import as_snippet

    before = _read(case, settings)
    _say(as_snippet(before, edfem.rest(before)), err=False)


@cli.command()
@_case
@_set
def check(case: str, settings: tuple[str, ...]) -> None:
    """Validate and describe a case, without solving it."""
    from edfem._api import world

    ready = _read(case, settings)
    try:
        comm = world()
    except edfem.RunError:
        _say(ready, err=False)
        _say("The keys are valid. Without DOLFINx, the mesh, regions and probes are not checked.")
        return
    from edfem._runs.inspection import inspect

    findings = inspect(ready, comm)
    _say(f"{ready}\n{findings}", err=False)
    _say("The case is valid.")


@cli.command()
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
    help="The ends of the axis for a quantity, time or x. May be repeated.",
)  # fmt: skip
@click.option("--log", is_flag=True, help="Draw what is positive on a logarithmic scale.")
@click.option("--format", "kind", metavar="png|pdf|svg", help="The files' format  [default: png]")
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
    """Draw figures from saved results. Several are overlaid."""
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
            _say(os.path.relpath(path))


@cli.command()
@click.argument("name", required=False)
@click.argument("file", required=False, type=click.Path(path_type=Path))
def init(name: str | None, file: Path | None) -> None:
    """Write a built-in case out, to edit. With no NAME, list them."""
    from edfem._case.case import built_in_cases, read_case

    cases = built_in_cases()
    if name is None:
        for known, path in cases.items():
            _say(f"{known:30}{read_case(path).to_dict()['title']}", err=False)
    elif name not in cases:
        raise CaseError(unknown("built-in case", name, cases))
    elif is_first_rank():
        file = file or Path(f"{name}.toml")
        try:
            with file.open("xb") as stream:
                stream.write(cases[name].read_bytes())
        except OSError as error:
            raise CaseError(f"cannot write {file}: {error.strerror}; name another file") from None
        _say(f"Wrote {file}. Edit it, then: edfem run {file}")


@cli.command()
@_case
@click.argument("cell", required=False)
@_output
@_set
@click.option("--hold", default="-80 mV", show_default=True, help="The potential between steps.")
@click.option(
    "--steps",
    default=("-120 mV", "60 mV", "15 mV"),
    nargs=3,
    metavar="FROM TO BY",
    show_default=True,
    help="The potentials to step to.",
)
@click.option("--duration", default="50 ms", show_default=True, help="Of each step.")
def clamp(
    case: str,
    cell: str | None,
    output: Path | None,
    settings: tuple[str, ...],
    hold: str,
    steps: tuple[str, str, str],
    duration: str,
) -> None:
    """Draw the currents and I-V curves of a cell's mechanisms under voltage clamp."""
    from edfem._api import world

    ready, folder = _read(case, settings), _folder(output, case, "-clamp")
    world()
    from edfem._studies.clamp import step_family

    _on_first_rank(lambda: step_family(ready, cell, hold, steps, duration, folder))
    _say(f"The figure is {folder / 'clamp.png'}, and its currents are in {folder / 'clamp.csv'}")


@cli.command(context_settings={"ignore_unknown_options": True})  # a value may start with a minus
@_case
@click.argument("key")
@click.argument("values", metavar="VALUE...", nargs=-1, required=True)
@_output
@_set
@_no_plot
@_overwrite
@click.option("--resume", is_flag=True, help="Keep the runs that DIR holds, and do the rest.")
def sweep(
    case: str,
    key: str,
    values: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    no_plot: bool,
    overwrite: bool,
    resume: bool,
) -> None:
    """Run a case for each of a key's values, into one table and one figure.

    More keys, each followed by its values, make a grid.
    """
    from edfem._case.case import parse_value

    folder, ready = _folder(output, case, "-sweep"), _read(case, settings)
    grid: dict[str, list[object]] = {key: []}
    for word in values:
        if _KEY.fullmatch(word) and not (ready._directory / word).exists():
            if word in grid:
                raise CaseError(f"{word} is given twice; list its values once")
            grid[key := word] = []
        else:
            grid[key].append(parse_value(word))
    axes, only = (grid, None) if len(grid) > 1 else (key, grid[key])
    table = edfem.sweep(ready, axes, only, folder, overwrite=overwrite, resume=resume)
    if not no_plot:
        from edfem._plots.sweep import draw_sweep

        _on_first_rank(lambda: draw_sweep(table, folder))
    count, place = table["run"].size, folder / "sweep.csv"
    if failed := int(table.coords.get("failed", table["run"] == "").sum()):
        raise edfem.RunError(f"{failed} of {count} runs failed; they are marked in {place}")
    _say(f"Done: {count} runs. The table is {place}")


@cli.command()
@_case
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), metavar="DIR",
    help="Keep the runs and the table in this folder.",
)  # fmt: skip
@_set
@click.option(
    "--accuracy", default="1 %", show_default=True,
    help="The error to meet: a share of each quantity's change, or one such as '0.01 mM'.",
)  # fmt: skip
@_overwrite
def converge(
    case: str, output: Path | None, settings: tuple[str, ...], accuracy: str, overwrite: bool
) -> None:
    """Estimate the errors at the probes, by refining the mesh and the tolerance."""
    ready = _read(case, settings)
    table = edfem.converge(ready, output, accuracy=accuracy, overwrite=overwrite, progress=True)
    from edfem._studies.converge import report

    _say(report(table), err=False)


@cli.command()
@_case
@click.argument("data", metavar="DATA.csv")
@click.argument("keys", metavar="", nargs=-1)  # click gives an option only a fixed number of values
@click.option("--vary", multiple=True, required=True, metavar="KEY...", help="The keys to fit.")
@_output
@_set
@_overwrite
def fit(
    case: str,
    data: str,
    keys: tuple[str, ...],
    vary: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    overwrite: bool,
) -> None:
    """Fit keys of a case to time courses, in a file laid out like probes.csv."""
    folder, ready = _folder(output, case, "-fit"), _read(case, settings)
    table = edfem.fit(ready, data, [*vary, *keys], folder, overwrite=overwrite, progress=True)
    from edfem._studies.fit import report

    _say(report(table), err=False)
    _say(f"The fitted case is {folder / 'case.toml'}, and its figure {folder / 'fit.png'}")


def _show_warning(message: Warning | str, category: type, *_: object, **__: object) -> None:
    if issubclass(category, ModelWarning):
        click.echo(f"warning: {message}", err=True)
    else:
        _say(f"warning: {category.__name__}: {message}")


def main() -> None:
    # The ranks fill the cores; BLAS threads would only contend with them, and slow the start.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Collecting garbage while libraries load, and again at exit, is a fifth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    try:
        sys.exit(cli.main(prog_name="edfem", standalone_mode=False))
    except click.ClickException as error:
        if is_first_rank():
            error.show()
        sys.exit(2)
    except EdfemError as error:
        lines = str(error).splitlines()
        more = [f"and {len(lines) - 50} more"] if len(lines) > 50 else []
        _say("error: " + "\n       ".join(lines[:50] + more))
        sys.exit(2 if isinstance(error, CaseError) else 1)
    except click.Abort:
        _say("error: stopped")
    except MemoryError:
        _say("error: out of memory; use a coarser mesh or more machines")
    except OSError as error:
        _say(f"error: {error}; check the free space and the permissions")
    sys.exit(1)
