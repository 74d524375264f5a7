"""The one place where users' text files are decoded."""

import codecs
import re
from pathlib import Path

from edfem._support.errors import brief, warn
from edfem._support.parallel import is_first_rank

# What another alphabet, or UTF-8 with a stray byte, looks like when read as Windows-1252.
_GARBLED = re.compile(r"[^\x00-\x7f]{3,}|[ÂÃ][\x80-\xbf]")


def require_file(path: Path, limit: int) -> None:
    try:
        if not path.is_file():
            raise ValueError(f"there is no file {str(path)!r}; check the path")
        if path.stat().st_size > limit:
            raise ValueError(f"{path.name} is larger than the limit of {limit / 1e6:g} MB")
        path.open("rb").close()
    except OSError as error:
        raise ValueError(f"cannot read {str(path)!r}: {error.strerror}") from None


def read_text(path: Path, limit: int) -> str:
    """Read text in UTF-8, UTF-16, UTF-32 or Windows-1252, and normalise its line ends."""
    require_file(path, limit)
    data = path.read_bytes()
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252" and (found := _GARBLED.search(text)) and is_first_rank():
                warn(
                    0,
                    f"{path.name} is not UTF-8, so it was read as Windows-1252; if "
                    f"{brief(found.group())} is not what you wrote, save it as UTF-8",
                )
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise ValueError(f"{path.name} is not text in a known encoding; save it as UTF-8")


def _encodings(data: bytes) -> tuple[str, ...]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ("utf-32",)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ("utf-16",)
    odd, even = data[1:200:2].count(0), data[:200:2].count(0)
    if max(odd, even) > len(data[:200]) // 4:
        return ("utf-16-le" if odd > even else "utf-16-be",)
    return ("utf-8", "cp1252")
