"""The public functions that write a page: of a result to look at, or of a case for a paper."""

from __future__ import annotations

import html
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from edfem._api.arguments import PathLike, as_case, world
from edfem._support.drafts import draft_of, require_free
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    from edfem._case.case import Case
    from edfem._results.result import Result


class Page:
    """The `html` of a result, and its `path` if it is in a file. A notebook shows it."""

    def __init__(self, text: str, path: Path | None) -> None:
        self.html, self.path = text, path

    def __repr__(self) -> str:
        return f"a page of {len(self.html) / 1e6:.1f} MB" + (
            f", in {self.path}" if self.path else ""
        )

    def _repr_html_(self) -> str:
        frame = (
            'sandbox="allow-scripts allow-downloads" style="width: 100%; height: 620px; border: 0"'
        )
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'


class Markdown(str):
    """Text that a notebook typesets."""

    def _repr_markdown_(self) -> str:
        return str(self)


def _require_usable(path: Path, endings: tuple[str, ...], overwrite: bool) -> None:
    if path.suffix.lower() not in endings:
        raise CaseError(f"{path}: let its name end in {' or '.join(endings)}")
    require_free(path, overwrite)


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft_of(path) as draft:
            draft.write_text(text, "utf-8", errors="replace")
    except OSError as error:
        raise CaseError(f"cannot write {path}: {error.strerror}; name another file") from None


def view(
    result: Result | PathLike,
    path: PathLike | None = None,
    *,
    quantities: Sequence[str] = (),
    overwrite: bool = False,
) -> Page:
    """Make a page on which to explore a result. It is one HTML file, and needs no network.

    A large result is thinned to under 30 MB, and the page says so. This needs Plotly.

    Args:
        result: A Result or its folder.
        path: The file to write, which ends in .html. A notebook needs none.
        quantities: The names of the quantities to offer, in place of the usual ones.
        overwrite: Replace the file if it exists.

    Returns:
        An object that a notebook shows, with the page's `html` and its `path`.
    """
    from edfem._plots.viewer import page
    from edfem._results.result import Result, load, reader_of

    if not isinstance(result, Result | str | os.PathLike):
        raise CaseError("view takes a result or its folder")
    if file := None if path is None else Path(path):
        _require_usable(file, (".html", ".htm"), overwrite)
    result = result if isinstance(result, Result) else load(result)
    with reader_of(result).kept_open():
        text = page(result, [quantities] if isinstance(quantities, str) else list(quantities))
    if file:
        _write(file, text)
    return Page(text, file)


def describe(
    case: Case | PathLike, path: PathLike | None = None, *, overwrite: bool = False
) -> str:
    """Write what the Methods section of a paper needs to say of a case.

    That is its equations, parameters, protocol and numerical settings, and what to cite.

    Args:
        case: A Case, a case file or the name of a built-in case.
        path: A file to write as well. One that ends in .tex gets LaTeX, and .md gets Markdown.
        overwrite: Replace the file if it exists.

    Returns:
        The text: Markdown with LaTeX for the mathematics, unless the file is LaTeX.
    """
    case, comm = as_case(case), world()
    from edfem._studies import documents
    from edfem._studies.methods import methods
    from edfem._support.parallel import on_root

    def written() -> str:
        if file := None if path is None else Path(path):
            _require_usable(file, (".md", ".tex"), overwrite)
        is_latex = file and file.suffix.lower() == ".tex"
        text = (
            documents.latex(methods(case))
            if is_latex
            else Markdown(documents.markdown(methods(case)))
        )
        if file:
            _write(file, text)
        return text

    return on_root(comm, written)
