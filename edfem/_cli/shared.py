"""The options and the small jobs that commands share."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edfem._support.errors import CaseError
from edfem._support.parallel import RANK_VARIABLES, is_first_rank

if TYPE_CHECKING:
    from edfem._case.case import Case

case_argument = click.argument("case")
output_option = click.option(
    "-o", "--output", type=click.Path(path_type=Path), metavar="DIR",
    help="Folder for the results  [default: results/CASE]",
)  # fmt: skip
set_option = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE",
    help="Change a key of the case, as in --set 'time.end=200 s'. May be repeated.",
)  # fmt: skip
no_plot_option = click.option("--no-plot", is_flag=True, help="Draw no figures.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace earlier results in DIR.")
SIGNED = {"ignore_unknown_options": True}  # for a command whose values may start with a minus
at_option = click.option(
    "--at", metavar="TIME", help="Take the sources as at this time  [default: when most are on]"
)
resume_option = click.option(
    "--resume", is_flag=True, help="Keep the runs that DIR holds, and do the rest."
)
outcome_option = click.option(
    "--outcome", "outcomes", multiple=True, metavar="TEXT",
    help="One number from each run, as in 'max(ecs.K@near)'. May be repeated.",
)  # fmt: skip
spread_option = click.option(
    "--spread",
    metavar="TEXT",
    help="Use spread for each run, with a front such as 'ecs.K > 10 mM'.",
)


def say(text: object, err: bool = True) -> None:
    if is_first_rank():
        click.echo(text, err=err)


def read(source: str, settings: tuple[str, ...]) -> Case:
    from edfem._case.case import parse_value, read_changed

    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not (equals and key.strip()):
            raise CaseError(f"--set {setting}: write it as KEY=VALUE, as in --set 'time.end=200 s'")
        changes[key.strip()] = parse_value(value)
    if not any(name in os.environ for name in RANK_VARIABLES):
        return read_changed(source, changes)
    from edfem._api.arguments import world
    from edfem._support.parallel import together

    with together(world()):  # a file may be missing on one machine only
        return read_changed(source, changes)


def folder_for(output: Path | None, source: str, suffix: str = "") -> Path:
    return output or Path("results", Path(source).stem.strip(".") + suffix)


def on_first_rank(task: Callable[[], object]) -> None:
    from edfem._api.arguments import world
    from edfem._support.parallel import on_root

    on_root(world(), task)
