"""The commands that ask a question of a model: where it changes, and what matters in it."""

from __future__ import annotations

import sys
from pathlib import Path

import click

import edfem
from edfem._cli.shared import (
    SIGNED,
    at_option,
    case_argument,
    folder_for,
    output_option,
    overwrite_option,
    read,
    resume_option,
    say,
    set_option,
    spread_option,
)


@click.command(context_settings=SIGNED)
@case_argument
@click.argument("key")
@click.argument("low")
@click.argument("high")
@output_option
@set_option
@at_option
@overwrite_option
def bifurcation(
    case: str,
    key: str,
    low: str,
    high: str,
    output: Path | None,
    settings: tuple[str, ...],
    at: str | None,
    overwrite: bool,
) -> None:
    """Follow the steady state over a key's range, and find its folds and Hopf points."""
    folder, ready = folder_for(output, case, "-bifurcation"), read(case, settings)
    table = edfem.bifurcation(
        ready, key, low, high, folder, at=at, overwrite=overwrite, progress=sys.stderr.isatty()
    )
    from edfem._studies.bifurcation import report

    say(report(table), err=False)
    say(f"The table and the figure are in {folder}")


@click.command(context_settings=SIGNED)
@case_argument
@click.argument("key")
@click.argument("low")
@click.argument("high")
@click.option("--when", required=True, metavar="TEXT", help="The outcome, as in 'ecs.K > 10 mM'.")
@click.option("--probe", metavar="NAME", help="Where to look, if the case has several probes.")
@click.option("--after", metavar="TIME", help="Look only from this time on.")
@click.option("--accuracy", default="1 %", show_default=True, help="The width of the bracket.")
@output_option
@set_option
@overwrite_option
@resume_option
@spread_option
def threshold(
    case: str,
    key: str,
    low: str,
    high: str,
    when: str,
    probe: str | None,
    after: str | None,
    accuracy: str,
    output: Path | None,
    settings: tuple[str, ...],
    overwrite: bool,
    resume: bool,
    spread: str | None,
) -> None:
    """Find the value of a key at which the outcome of a run changes."""
    folder, ready = folder_for(output, case, "-threshold"), read(case, settings)
    table = edfem.threshold(
        *(ready, key, low, high, when, folder),
        probe=probe,
        after=after,
        accuracy=accuracy,
        spread=spread,
        overwrite=overwrite,
        resume=resume,
        progress=sys.stderr.isatty(),
    )
    from edfem._studies.threshold import report

    say(report(table), err=False)
    say(f"The table and the figure are in {folder}")


@click.command()
@case_argument
@click.argument("keys", metavar="[KEY]...", nargs=-1)
@output_option
@set_option
@overwrite_option
@resume_option
@spread_option
def sensitivity(
    case: str,
    keys: tuple[str, ...],
    output: Path | None,
    settings: tuple[str, ...],
    overwrite: bool,
    resume: bool,
    spread: str | None,
) -> None:
    """Rank keys by their effect at the probes. With no KEY, it takes all the physical ones."""
    folder, ready = folder_for(output, case, "-sensitivity"), read(case, settings)
    table = edfem.sensitivity(
        ready,
        keys,
        folder,
        spread=spread,
        overwrite=overwrite,
        resume=resume,
        progress=sys.stderr.isatty(),
    )
    from edfem._studies.sensitivity import report

    say(report(table), err=False)
    say(f"The tables and the figure are in {folder}")


COMMANDS = [bifurcation, threshold, sensitivity]
