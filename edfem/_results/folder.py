"""A results folder: who may write it, and which of its files are edfem's."""

import json
import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from edfem._support.errors import CaseError
from edfem._support.locks import exclusive

FIELDS, PROBES, SUMMARY = "fields.vtkhdf", "probes.csv", "summary.json"
CASE, CHECKPOINT, SWEEP = "case.toml", "checkpoint.h5", "sweep.csv"
TRACES, PASSAGES, FIGURE = "traces.f8", "passages.f8", "figure.json"
STAGES, WAVES, ARRIVALS = "stages", "waves.f8", "arrivals.csv"
_MANIFEST, _LOCK, _DRAFT = ".edfem-files", ".edfem-lock", ".draft"


def as_csv_text(text: str) -> str:
    """Quoted, and marked as text where a spreadsheet would take it for a formula."""
    text = f"'{text}" if text.lstrip().startswith(tuple("=+-@")) or text[:1] in "\t\r" else text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\n\r') else text


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def own_files(self) -> list[str]:
        try:
            lines = (self.path / _MANIFEST).read_text("utf-8").splitlines()
        except FileNotFoundError:
            return []
        names = []
        for line in lines:
            with suppress(ValueError):  # a line cut short by a full disk
                names.append(str(json.loads(line)))
        return names

    def require_free(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if set(os.listdir(self.path)) - {_LOCK, f"{_LOCK}-owner"}:
                raise CaseError(
                    f"{self.path} already exists; choose another folder with -o, replace its "
                    "results with --overwrite, or continue them with --resume"
                )

    @contextmanager
    def locked(self) -> Iterator[None]:
        existed = os.path.exists(self.path)
        with ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(exclusive(self.path / _LOCK))
            except BlockingIOError as error:
                raise CaseError(
                    f"another run is writing {self.path}; wait for it, or choose another folder"
                    + ("" if error.errno else f"; {error.strerror}")
                ) from None
            except OSError as error:
                raise CaseError(
                    f"cannot write the folder {self.path}: {error.strerror}; choose another with -o"
                ) from None
            try:
                yield
            finally:
                if not self.own_files():  # the run was refused, and leaves nothing behind
                    with suppress(OSError):
                        (self.path / _LOCK).unlink()
                        stack.close()
                        if not existed:
                            self.path.rmdir()

    def require_ours(self, names: Collection[str]) -> None:
        own = self.own_files()
        for name in names:
            if name not in own and os.path.lexists(self.path / name):
                raise CaseError(
                    f"{self.path / name} was not written by edfem, and would be replaced; move it, "
                    "or choose another folder"
                )

    def clear(self, keep: Collection[str] = ()) -> None:
        """Remove edfem's files, the checkpoint first so that it never outlives its results."""
        own = self.own_files()
        root = self.path.resolve()
        for name in sorted(set(own) - set(keep), key=lambda name: name != CHECKPOINT):
            if not (root / name).parent.resolve().is_relative_to(root) or (root / name).is_dir():
                continue
            for path in (self.path / name, self.path / (name + _DRAFT)):
                path.unlink(missing_ok=True)
            for parent in list(Path(name).parents)[:-1]:
                with suppress(OSError):
                    (self.path / parent).rmdir()
        if own:
            kept = "".join(f"{json.dumps(name)}\n" for name in own if name in keep)
            (self.path / _MANIFEST).write_text(kept, "utf-8")

    def claim(self, *names: str) -> Path:
        """Record files as edfem's before they are written. Returns the path of the first."""
        if new := [name for name in names if name not in self.own_files()]:
            self.require_ours(new)
            with (self.path / _MANIFEST).open("a", encoding="utf-8") as manifest:
                manifest.write("".join(f"\n{json.dumps(name)}" for name in new))
        (self.path / names[0]).parent.mkdir(parents=True, exist_ok=True)
        return self.path / names[0]

    def draft(self, name: str) -> Path:
        """Where to write a file that `publish` then puts in place in one step."""
        return self.path / (name + _DRAFT)

    def publish(self, name: str) -> None:
        os.replace(self.draft(name), self.path / name)

    def write_text(self, name: str, text: str) -> None:
        self.claim(name)
        self.draft(name).write_text(text, "utf-8", errors="replace")
        self.publish(name)
