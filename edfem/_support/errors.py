"""The errors and warnings that users see."""

import difflib
import json
import re
import warnings
from collections.abc import Iterable


class EdfemError(Exception):
    """Base of every error that edfem raises on purpose."""

    table: object = None  # after a sweep, the table of the runs that did not fail

    def _render_traceback_(self) -> list[str]:
        """What IPython and Jupyter show. The lines of edfem that led here tell a user nothing."""
        return f"{type(self).__name__}: {self}".splitlines()


class CaseError(EdfemError):
    """Bad input. The message has a line for each problem, with its key."""


class RunError(EdfemError):
    """A run that could not be completed."""


class ModelWarning(UserWarning):
    """The run goes on, or the result opens, but the outcome may not be what the user meant."""


def warn(rank: int, message: str) -> None:
    if rank == 0:
        warnings.warn(message, ModelWarning, stacklevel=2)


def nearest(name: str, valid: Iterable[str]) -> str | None:
    by_lower = {candidate.lower(): candidate for candidate in valid}
    matches = difflib.get_close_matches(name.lower()[:100], by_lower, n=1)
    return by_lower[matches[0]] if matches else None


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """Say that a name is unknown, with the nearest valid one or else all of them."""
    names = list(valid)
    start = f"unknown {kind} {brief(name)}"
    if match := nearest(str(name), names):
        return f"{start}; did you mean {match!r}?"
    if not names:
        return f"{start}; none is defined"
    return f"{start}; choose from {', '.join(names[:30])}"


def brief(value: object) -> str:
    """Quote a user's value on one short line."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:60]}...{text[-12:]}"


def key_of(parts: Iterable[object]) -> str:
    """The dotted key of a place in a case, with quotes around the names that need them."""
    key = ""
    for part in parts:
        if isinstance(part, int):
            key += f"[{part}]"
        elif part != "[key]":
            bare = re.fullmatch(r"[\w-]+", str(part))
            key += f".{part if bare else json.dumps(str(part)[:80], ensure_ascii=False)}"
    return key.removeprefix(".")
