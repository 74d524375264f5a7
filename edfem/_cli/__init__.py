"""The command line. Heavy libraries are imported only by the commands that need them."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings

import click

import edfem
from edfem._cli import question_commands, run_commands, study_commands
from edfem._cli.shared import say
from edfem._support.errors import CaseError, EdfemError, ModelWarning
from edfem._support.parallel import is_first_rank

_COMMANDS = [*run_commands.COMMANDS, *study_commands.COMMANDS, *question_commands.COMMANDS]


@click.group(commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(edfem.__version__, prog_name="edfem", message="%(prog)s %(version)s")
def cli() -> None:
    """Simulate ion electrodiffusion in brain tissue.

    CASE is a TOML file or a built-in name. Try: edfem run halnes2013
    """


def _show_warning(message: Warning | str, category: type, *_: object, **__: object) -> None:
    if issubclass(category, ModelWarning):
        click.echo(f"warning: {message}", err=True)
    else:
        say(f"warning: {category.__name__}: {message}")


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
        say("error: " + "\n       ".join(lines[:50] + more))
        sys.exit(2 if isinstance(error, CaseError) else 1)
    except click.Abort:
        say("error: stopped")
    except MemoryError:
        say("error: out of memory; use a coarser mesh or more machines")
    except OSError as error:
        say(f"error: {error}; check the free space and the permissions")
    sys.exit(1)
