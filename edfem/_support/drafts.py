"""Write one file so that a failure leaves what was there."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edfem._support.errors import CaseError


def require_free(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and (path.is_dir() or not overwrite):
        raise CaseError(f"{path} already exists; name another file, or replace it with --overwrite")


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """It takes the file's place if the block ends well."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
