"""Read an Excel workbook into plain sheets of cells."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from edfem._files.exports import Marks, Row, Sheet
from edfem._support import limits

_ONLY_SHOWN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a format: text, padding and colours


class _TooLargeError(ValueError):
    pass


def is_workbook(path: Path) -> bool:
    """Whether a file is an Excel workbook, by its content, since a result renames its copy."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError("it is in Excel's old format, or has a password; save it as .xlsx or CSV")
    return start == b"PK\x03\x04"


def workbook(path: Path) -> list[Sheet]:
    """The sheets of an Excel workbook. Formulas are not evaluated: their saved values are used."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
                raise _TooLargeError
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book, sheets = openpyxl.load_workbook(file, read_only=True, data_only=True), []
            room = limits.WORKBOOK_BYTES // 20
            for page in book.worksheets:
                sheets.append(sheet := _sheet(page, room))
                room -= sum(1 + len(cells) for _, cells in sheet.rows)
    except _TooLargeError:
        size = f"{limits.WORKBOOK_BYTES / 1e6:g} MB"
        raise ValueError(f"unpacked, it is over {size}; save it as CSV") from None
    except Exception:  # a damaged book raises anything from KeyError to ParseError
        raise ValueError("it is damaged, or no Excel book; save it as .xlsx or CSV") from None
    return sheets


def _sheet(page: Any, room: int) -> Sheet:
    """`room` is the most cells that it may have."""
    page.reset_dimensions()  # some programs state a wrong size
    rows, percents = list[Row](), set()
    for line, row in enumerate(page.iter_rows(), 1):
        if (room := room - 1 - len(row)) < 0:
            raise _TooLargeError
        rows.append((line, ["" if cell.value is None else str(cell.value) for cell in row]))
        for column, cell in enumerate(row):
            if cell.value and "%" in _ONLY_SHOWN.sub("", cell.number_format):
                percents.add((line, column))
    width = max((len(cells) for _, cells in rows), default=0)
    if width * len(rows) > limits.WORKBOOK_BYTES // 20:
        raise _TooLargeError
    for _, cells in rows:
        cells += [""] * (width - len(cells))
    marks = _beyond_the_values(page, rows)
    is_hidden = page.sheet_state != "visible"
    return Sheet(
        page.title, rows, marks._replace(is_hidden=is_hidden, percents=frozenset(percents))
    )


def _beyond_the_values(page: Any, rows: list[Row]) -> Marks:
    """The formulas with no value, what is hidden, and the merged headings, which are filled in.

    openpyxl gives none of those when it reads values row by row.
    """
    from openpyxl.utils import range_boundaries

    unsaved, merged, hides = set(), set[int](), False
    with page._get_source() as source:  # noqa: SLF001
        for _, part in ElementTree.iterparse(source):
            if part.tag.endswith("}c"):
                is_empty = not part.findtext("{*}v") and part.get("t") != "str"
                if is_empty and part.find("{*}f") is not None and "r" in part.attrib:
                    column, line = range_boundaries(part.attrib["r"])[:2]
                    unsaved.add((line, column - 1))
                part.clear()
            elif part.get("hidden") in ("1", "true"):
                is_row = part.tag.endswith("}row") and len(part) > 0
                hides |= is_row or (bool(rows) and 0 < int(part.get("min", 0)) <= len(rows[0][1]))
            elif part.tag.endswith("}mergeCell"):
                first, line, last, _ = range_boundaries(part.attrib["ref"])
                cells = rows[line - 1][1] if line <= len(rows) else []
                # One that begins in the first column is a title.
                if 1 < first < min(last, len(cells)) and re.match(r"[^\d.+-]", cells[first - 1]):
                    cells[first:last] = [cells[first - 1]] * len(cells[first:last])
                    merged.update(range(first - 1, min(last, len(cells))))
    return Marks(merged=frozenset(merged), unsaved=frozenset(unsaved), has_hidden_cells=hides)
