"""Read the export formats of instruments and programs into plain sheets of cells."""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

from edfem._support import limits

type Row = tuple[int, list[str]]  # line number and cells

_SETTING = re.compile(r"[A-Za-z]+=")


class Sheet(NamedTuple):
    """Rows of cells, including any header. The label tells a file's several sheets apart."""

    label: str
    rows: list[Row]


def cells_of(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in reader]


def exported(text: str) -> list[Sheet] | None:
    """The sheets of an Axon, LabChart or WebPlotDigitizer export, or None for any other text."""
    first, second, *_ = *text[:10_000].split("\n"), ""
    if re.match(r"ATF\s", first):
        return _axon(cells_of(text, "\t" if "\t" in second else ","))
    if re.match(r"Interval=\s", first):
        return _labchart(cells_of(text, "\t"))
    if found := re.fullmatch(r'"?X"?([,;\t])"?Y"?(\1"?X"?\1"?Y"?)*\s*', second):
        return _digitised(cells_of(text, found[1]))
    return None


def _axon(rows: list[Row]) -> list[Sheet]:
    """Read Axon Text Format, whose second line counts the records before the column titles."""
    count = " ".join(rows[1][1]).split()[:1] if len(rows) > 1 else []
    if not (count and count[0].isdecimal() and len(rows) > 3 + int(count[0])):
        raise ValueError("line 2: an ATF file counts its header's records here; export it again")
    records, ((line, titles), *data) = rows[2 : 2 + int(count[0])], rows[2 + int(count[0]) :]
    for _, cells in records:  # each sweep has a trace of each signal, all with one title
        if cells[:1] == ["Signals="] and len(cells) == len(titles) and len(set(cells)) > 2:
            pairs = zip(cells[1:], titles[1:], strict=True)
            titles = [titles[0], *(f"{signal} {title}" for signal, title in pairs)]
    return [Sheet("", [(line, titles), *data])]


def _labchart(rows: list[Row]) -> list[Sheet]:
    """Read LabChart's text, in which each block has settings, then rows that may have comments."""
    blocks: list[tuple[int, dict[str, list[str]], list[Row]]] = []
    for line, cells in (row for row in rows if any(row[1])):
        if cells[0].startswith("Interval=") and (not blocks or blocks[-1][2]):
            blocks.append((line, {}, []))
        if _SETTING.fullmatch(cells[0].strip()) and blocks:
            blocks[-1][1][cells[0].strip()] = cells[1:]
        elif blocks and (kept := [c for c in cells if not c.startswith("#")]):
            blocks[-1][2].append((line, kept))
    sheets = []
    for number, (line, settings, data) in enumerate(blocks, 1):
        titles = [title for title in settings.get("ChannelTitle=", []) if title]
        if data and len([cell for cell in data[0][1] if cell]) <= len(titles):
            raise ValueError(f"line {data[0][0]}: it has no column of times; export that too")
        stated = [*settings.get("UnitName=", []), *[""] * len(titles)]
        pairs = zip(titles, stated, strict=False)
        header = ["time [s]", *(t if u in ("", "*") else f"{t} [{u}]" for t, u in pairs)]
        sheets.append(Sheet(f"block {number}", [(line, header), *data]))
    return sheets


def _digitised(rows: list[Row]) -> list[Sheet]:
    """Read WebPlotDigitizer's CSV, whose data sets stand side by side, each with its own times."""
    (_, names), (line, axes), *data = rows
    sheets = []
    for first in range(0, len(axes), 2):
        name = "".join(names[first : first + 1]).strip() or f"set {first // 2 + 1}"
        own = [(number, cells[first : first + 2]) for number, cells in data]
        # Add an empty unit, so that the brackets in 'barium (100 uM)' are not read as a unit.
        sheets.append(Sheet(name, [(line, ["X", f"{name} []"]), *own]))
    return sheets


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

    too_large = ValueError(
        f"unpacked, it is over {limits.WORKBOOK_BYTES / 1e6:g} MB; save it as CSV"
    )
    sheets, cells = [], 0
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
                raise too_large
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # some programs state a wrong size
                sheets.append(Sheet(page.title, []))
                for line, row in enumerate(page.iter_rows(values_only=True), 1):
                    if (cells := cells + 1 + len(row)) > limits.WORKBOOK_BYTES / 20:
                        raise too_large
                    sheets[-1].rows.append((line, ["" if v is None else str(v) for v in row]))
    except Exception as error:  # a damaged book raises anything from KeyError to ParseError
        if error is too_large:
            raise
        raise ValueError("it is damaged, or no Excel book; save it as .xlsx or CSV") from None
    return sheets
