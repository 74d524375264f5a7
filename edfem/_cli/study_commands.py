"""The commands that take many runs."""

from __future__ import annotations

import re
from pathlib import Path

import click

import edfem
from edfem._cli.shared import (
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
from edfem._support.errors import CaseError

_KEY = re.compile(
    r"temperature|(time|mesh|regions|ecs|cells|ions|reactions|sources|boundaries|solver|output)"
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


@click.command(context_settings={"ignore_unknown_options": True})  # a value may start with a minus
@case_argument
@click.argument("key")
@click.argument("values", metavar="VALUE...", nargs=-1, required=True)
@output_option
@set_option
@no_plot_option
@overwrite_option
@click.option("--resume", is_flag=True, help="Keep the runs that DIR holds, and do the rest.")
@click.option("--after", metavar="TIME", help="Take the minima and maxima from this time on.")
def sweep(
    case: str,
    key: str,
    values: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    no_plot: bool,
    overwrite: bool,
    resume: bool,
    after: str | None,
) -> None:
    """Run a case for each of a key's values, into one table and one figure.

    More keys, each followed by its values, make a grid.
    """
    from edfem._case.case import directory_of, parse_value

    folder, ready = folder_for(output, case, "-sweep"), read(case, settings)
    grid: dict[str, list[object]] = {key: []}
    for word in values:
        if _KEY.fullmatch(word) and not (directory_of(ready) / word).exists():
            if word in grid:
                raise CaseError(f"{word} is given twice; list its values once")
            grid[key := word] = []
        else:
            grid[key].append(parse_value(word))
    axes, only = (grid, None) if len(grid) > 1 else (key, grid[key])
    table = edfem.sweep(ready, axes, only, folder, overwrite=overwrite, resume=resume, after=after)
    if not no_plot:
        from edfem._plots.swept import draw_sweep

        on_first_rank(lambda: draw_sweep(table, folder))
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
@click.argument("keys", metavar="", nargs=-1)  # click gives an option only a fixed number of values
@click.option("--vary", multiple=True, required=True, metavar="KEY...", help="The keys to fit.")
@click.option(
    "--column", "headers", multiple=True, metavar="NAME=HEADER",
    help="Say what a column is, as in 'Trace #1=ecs.K@near [mM]'. May be repeated.",
)  # fmt: skip
@click.option("--skip", multiple=True, metavar="NAME", help="Leave a column out. May be repeated.")
@output_option
@set_option
@overwrite_option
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
) -> None:
    """Fit keys of a case to time courses, in a file laid out like probes.csv."""
    folder, ready = folder_for(output, case, "-fit"), read(case, settings)
    columns: dict[str, str | None] = dict.fromkeys(skip)
    for entry in headers:
        name, _, header = (part.strip() for part in entry.rpartition("="))
        if not (name and header) or name in columns:
            raise CaseError(f"--column {entry}: name each column once, as in 'Trace #1=ecs.K'")
        columns[name] = header
    table = edfem.fit(
        ready, data, [*vary, *keys], folder, columns=columns, overwrite=overwrite, progress=True
    )
    from edfem._studies.fit import report

    say(report(table), err=False)
    say(f"The fitted case is {folder / 'case.toml'}, and its figure {folder / 'fit.png'}")
    if not table.converged:
        raise edfem.RunError("the fit has not converged; start it from other values")


COMMANDS = [clamp, sweep, converge, fit]
