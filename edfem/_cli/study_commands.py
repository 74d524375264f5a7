"""The commands that take many runs."""

from __future__ import annotations

import re
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import click

import edfem
from edfem._cli.shared import (
    SIGNED,
    case_argument,
    folder_for,
    no_plot_option,
    on_first_rank,
    outcome_option,
    output_option,
    overwrite_option,
    read,
    resume_option,
    say,
    set_option,
    spread_option,
)
from edfem._support.errors import CaseError, unknown, warn

_KEY = re.compile(
    r"temperature|(time|mesh|regions|ecs|cells|ions|reactions|sources|boundaries|processes|observables|solver|output)"
    r'(\.([\w-]+|".*"))+(\[\d+\])*'
)


@click.command()
@case_argument
@click.argument("cell", required=False)
@output_option
@set_option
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
    from edfem._api.arguments import world

    ready, folder = read(case, settings), folder_for(output, case, "-clamp")
    world()
    from edfem._studies.clamp import step_family

    on_first_rank(lambda: step_family(ready, cell, hold, steps, duration, folder))
    say(f"The figure is {folder / 'clamp.png'}, and its currents are in {folder / 'clamp.csv'}")


def _require_one_value(key: str, before: str, word: str) -> None:
    from edfem._formulas import units

    if re.fullmatch(r"[-+.]?\d[^,\[{(]*(,\s*[-+.]?\d[^,]*)*,.*", word):
        raise CaseError(f"{key}: put spaces between the values in {word!r}, and no commas")
    if re.fullmatch(r"[-+.\de]*\d", before) and word[:1].isalpha():
        with suppress(ValueError):
            units.unit(word)
            raise CaseError(f"{key}: put a value with its unit in quotes, as in '{before} {word}'")


def _draw_sweep(folder: Path, names: tuple[str, ...], choices: dict[str, str | None]) -> None:
    from edfem._plots.studies import draw_study, keep, kept_in
    from edfem._results.folder import Folder

    study, table, model = kept_in(folder)
    if table["run"].ndim > 2:
        warn(0, "a figure shows at most two keys, so none is drawn")
        return
    for name in (name for name in names if name not in table.data_vars):
        raise CaseError(
            f"--quantity: {unknown('stored quantity', name, map(str, table))}\n"
            "The runs are kept; draw again with --resume"
        )
    keep(Folder(folder), study, table, model | choices | {"quantities": names})
    draw_study(folder)


@click.command(context_settings=SIGNED)
@case_argument
@click.argument("key")
@click.argument("values", metavar="VALUE...", nargs=-1, required=True)
@output_option
@set_option
@no_plot_option
@overwrite_option
@resume_option
@spread_option
@outcome_option
@click.option("--after", metavar="TIME", help="Take the minima and maxima from this time on.")
@click.option(
    "--quantity", "names", multiple=True, metavar="NAME", help="Draw this. May be repeated."
)
@click.option("--probe", metavar="NAME", help="Draw this probe alone.")
@click.option(
    "--statistic",
    type=click.Choice(["final", "min", "max", "range"]),
    help="Draw this of each run.",
)
def sweep(
    case: str,
    key: str,
    values: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    no_plot: bool,
    overwrite: bool,
    resume: bool,
    spread: str | None,
    outcomes: tuple[str, ...],
    after: str | None,
    names: tuple[str, ...],
    probe: str | None,
    statistic: str | None,
) -> None:
    """Run a case for each of a key's values, into one table and one figure.

    More keys, each followed by its values, make a grid.
    """
    from edfem._case.case import directory_of, parse_value, spec_of

    folder, ready = folder_for(output, case, "-sweep"), read(case, settings)
    if probe and probe not in (probes := spec_of(ready).probes):
        raise CaseError(f"--probe: {unknown('probe', probe, probes)}")
    if no_plot and (names or probe or statistic):
        raise CaseError("--quantity, --probe and --statistic choose the figure; remove --no-plot")
    grid: dict[str, list[object]] = {key: []}
    for before, word in pairwise((key, *values)):
        _require_one_value(key, before, word)
        if _KEY.fullmatch(word) and not (directory_of(ready) / word).exists():
            if word in grid:
                raise CaseError(f"{word} is given twice; list its values once")
            grid[key := word] = []
        else:
            grid[key].append(parse_value(word))
    axes, only = (grid, None) if len(grid) > 1 else (key, grid[key])
    table = edfem.sweep(
        ready,
        axes,
        only,
        folder,
        overwrite=overwrite,
        resume=resume,
        after=after,
        spread=spread,
        outcome=outcomes,
        progress=sys.stderr.isatty(),
    )
    if not no_plot:
        on_first_rank(lambda: _draw_sweep(folder, names, {"probe": probe, "statistic": statistic}))
    count, place = table["run"].size, folder / "sweep.csv"
    if failed := int(table.coords.get("failed", table["run"] == "").sum()):
        raise edfem.RunError(f"{failed} of {count} runs failed; they are marked in {place}")
    say(f"Done: {count} runs. The table is {place}")


@click.command()
@case_argument
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), metavar="DIR",
    help="Keep the runs and the table in this folder.",
)  # fmt: skip
@set_option
@click.option(
    "--accuracy", default="1 %", show_default=True,
    help="The error to meet: a share of each quantity's change, or one such as '0.01 mM'.",
)  # fmt: skip
@overwrite_option
def converge(
    case: str, output: Path | None, settings: tuple[str, ...], accuracy: str, overwrite: bool
) -> None:
    """Estimate the errors at the probes, by refining the mesh and the tolerance."""
    ready = read(case, settings)
    table = edfem.converge(ready, output, accuracy=accuracy, overwrite=overwrite, progress=True)
    from edfem._studies.converge import report

    say(report(table), err=False)


@click.command()
@case_argument
@click.argument("data", metavar="DATA.csv")
# More experiments, and then more keys, since click gives an option only a fixed number of values.
@click.argument("keys", metavar="[CASE DATA.csv]...", nargs=-1)
@click.option("--vary", multiple=True, required=True, metavar="KEY...", help="The keys to fit.")
@click.option(
    "--column", "headers", multiple=True, metavar="NAME=HEADER",
    help="Say what a column is, as in 'Trace #1=ecs.K@near [mM]'. May be repeated.",
)  # fmt: skip
@click.option("--skip", multiple=True, metavar="NAME", help="Leave a column out. May be repeated.")
@output_option
@set_option
@overwrite_option
@resume_option
def fit(
    case: str,
    data: str,
    keys: tuple[str, ...],
    vary: tuple[str, ...],
    headers: tuple[str, ...],
    skip: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    overwrite: bool,
    resume: bool,
) -> None:
    """Fit keys of a case to time courses, in a file laid out like probes.csv.

    Further pairs of a case and its data are experiments that share the keys.
    """
    files = [case, data]
    while len(keys) > 1 and (Path(keys[0]).is_file() or Path(keys[1]).is_file()):
        files, keys = [*files, *keys[:2]], keys[2:]
    for first, second in zip(files[::2], files[1::2], strict=True):
        if Path(second).suffix == ".toml" or Path(first).suffix in (".csv", ".xlsx", ".atf"):
            raise CaseError(f"give the case first, and then its data: edfem fit {second} {first}")
    folder, ready = folder_for(output, case, "-fit"), [read(own, settings) for own in files[::2]]
    columns: dict[str, str | None] = dict.fromkeys(skip)
    for entry in headers:
        name, _, header = (part.strip() for part in entry.rpartition("="))
        if not (name and header) or name in columns:
            raise CaseError(f"--column {entry}: name each column once, as in 'Trace #1=ecs.K'")
        columns[name] = header
    table = edfem.fit(
        ready,
        files[1::2],
        [*vary, *keys],
        folder,
        columns=columns,
        overwrite=overwrite,
        resume=resume,
        progress=True,
    )
    from edfem._studies.fit import report

    say(report(table), err=False)
    fitted = folder / ("case.toml" if len(ready) == 1 else "run-*/case.toml")
    say(f"The fitted case is {fitted}, and its figure {folder / 'fit.png'}")
    if not table.converged:
        raise edfem.RunError("the fit has not converged; start it from other values")


COMMANDS = [clamp, sweep, converge, fit]
