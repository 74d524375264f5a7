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
    outcome_option,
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
@outcome_option
def sensitivity(
    outcomes: tuple[str, ...],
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
        outcome=outcomes,
        spread=spread,
        overwrite=overwrite,
        resume=resume,
        progress=sys.stderr.isatty(),
    )
    from edfem._studies.sensitivity import report

    say(report(table), err=False)
    say(f"The tables and the figure are in {folder}")


@click.command()
@case_argument
@click.option(
    "--vary", multiple=True, metavar="'KEY ~ DISTRIBUTION'",
    help="As in 'ecs.tortuosity ~ normal(1.6, 0.1)'; or uniform, or lognormal. May be repeated.",
)  # fmt: skip
@click.option(
    "--table",
    type=click.Path(path_type=Path),
    metavar="FILE.csv",
    help="Run each of its rows instead.",
)
@click.option("--runs", type=int, help="How many to draw  [default: 1000]")
@click.option("--seed", default=0, show_default=True, help="The same one gives the same draws.")
@click.option(
    "--quantity", "names", multiple=True, metavar="NAME", help="Keep this. May be repeated."
)
@outcome_option
@spread_option
@output_option
@set_option
@overwrite_option
@resume_option
def ensemble(
    case: str,
    vary: tuple[str, ...],
    table: Path | None,
    runs: int | None,
    seed: int,
    names: tuple[str, ...],
    outcomes: tuple[str, ...],
    spread: str | None,
    output: Path | None,
    settings: tuple[str, ...],
    overwrite: bool,
    resume: bool,
) -> None:
    """Run a case many times with uncertain keys, for bands and Sobol's indices."""
    folder, ready = folder_for(output, case, "-ensemble"), read(case, settings)
    keys = {key.strip(): text for key, _, text in (entry.partition("~") for entry in vary)}
    if bool(table) == bool(vary) or len(keys) < len(vary) or not all(keys.values()):
        raise edfem.CaseError(
            "give each key once, as in --vary 'ecs.tortuosity ~ normal(1.6, 0.1)', or else a "
            "--table"
        )
    found = edfem.ensemble(
        ready,
        table or keys,
        folder,
        runs=runs,
        seed=seed,
        outcome=outcomes,
        quantities=names,
        spread=spread,
        overwrite=overwrite,
        resume=resume,
        progress=sys.stderr.isatty(),
    )
    from edfem._studies.ensemble import report

    say(report(found), err=False)
    say(f"The tables and the figure are in {folder}")
    if failed := int(found["failed"].sum()):
        raise edfem.RunError(f"{failed} runs failed; they are marked in {folder / 'ensemble.csv'}")


COMMANDS = [bifurcation, threshold, sensitivity, ensemble]
