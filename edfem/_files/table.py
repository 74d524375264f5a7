"""The header and the rows of a table, as spreadsheets and people save it."""

import csv
import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edfem._files.exports import Marks, Row, Sheet, cells_of, exported
from edfem._files.textfile import read_text, require_file
from edfem._files.workbooks import is_workbook, workbook
from edfem._formulas import units
from edfem._support import limits
from edfem._support.errors import brief

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/[AV]|#NV")
CLOCK = re.compile(r"(?i:t|times?|timestamp|elapsed)(?:[ _/.-]+(?:in[ _])?(\w+))?")
BRACKETS = re.compile(r"(.*?) ?(?:\[(.*)\]|\((.*)\))")
_NO_ROWS = (
    "found no rows of numbers; the file needs a column of times and one of values, with the times "
    "as plain numbers and not as mm:ss"
)


class HeadedRows(NamedTuple):
    """A table with its header. The label tells a file's sheets, sets or blocks apart."""

    label: str
    names: list[str]
    units: list[str | None]
    rows: list[Row]  # the rows of data, still as text
    marks: Marks = Marks()

    def as_shown(self, index: int, rows: list[Row], numbers: np.ndarray) -> np.ndarray:
        """A column's numbers, with 5 for a cell that shows 5 %."""
        return numbers * [100 if (line, index) in self.marks.percents else 1 for line, _ in rows]


def read_tables(path: Path, gaps: bool = False) -> list[HeadedRows]:
    """Read a file's tables. With `gaps`, a row of data need not begin with a number."""
    try:
        require_file(path, limits.COURSE_BYTES)
        if is_workbook(path):
            status = path.stat()
            return _of_workbook(path, (status.st_mtime_ns, status.st_size), gaps)
        return tables_in(read_text(path, limits.COURSE_BYTES), gaps)
    except (ValueError, csv.Error) as error:
        named = str(error) if path.name in str(error) else f"{path.name}: {error}"
        raise ValueError(named) from None


@lru_cache(maxsize=2)  # many sources may each take a column of one file
def _of_workbook(path: Path, version: object, gaps: bool) -> list[HeadedRows]:
    return _of_sheets(workbook(path), gaps)


@lru_cache(maxsize=2)
def tables_in(text: str, gaps: bool) -> list[HeadedRows]:
    if (sheets := exported(text)) is not None:
        return _of_sheets(sheets, gaps)
    # The comma is tried after ';', tab and '|', since with those it may be a decimal mark.
    for delimiter in (d for d in ";\t|, " if d in text):
        lines = text.split("\n") if delimiter == " " else None
        if table := _table(
            Sheet("", cells_of(_joined(text) if lines else text, delimiter)), gaps, lines
        ):
            return [table]
    raise ValueError(_NO_ROWS)


def _of_sheets(sheets: list[Sheet], gaps: bool) -> list[HeadedRows]:
    if tables := [table for sheet in sheets if (table := _table(sheet, gaps))]:
        return tables
    raise ValueError(_NO_ROWS)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _joined(text: str) -> str:
    """Close the space in 'time [s]', so that it stays one cell where spaces separate cells."""
    return re.sub(r" +(?=[\[(])", "", text).replace("# ", "#")


def _is_comment(row: list[str]) -> bool:
    is_header = any(map(BRACKETS.fullmatch, row[1:]))
    return row[0].startswith("#") and not is_header and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _table(sheet: Sheet, gaps: bool, lines: list[str] | None = None) -> HeadedRows | None:
    """A sheet's table, or None if it has no row of numbers. Pass `lines` if spaces part cells."""
    rows = [(n, [units.plain(cell).lstrip("'") for cell in row]) for n, row in sheet.rows]
    rows = [(line, row) for line, row in rows if any(row) and not _is_comment(row)]
    for start, (_, row) in enumerate(rows):
        numbers = [i for i, cell in enumerate(row) if is_number(cell)]
        if len(numbers) > 1 and (gaps or not any(row[: numbers[0]])):
            while gaps and start and is_number("".join(rows[start - 1][1][numbers[0] :][:1])):
                start -= 1  # an earlier row has a time, and only gaps
            above, data = rows[:start], rows[start:]
            _require_no_stray_data(above)
            used = sorted({i for _, cells in data for i, cell in enumerate(cells) if cell})
            above = [(n, _unmarked(cells, used[-1] + 1)) for n, cells in above[-20:]]
            if lines:
                above = [
                    (n, _aligned(n, lines[n - 1], cells, len(used), n == above[-1][0]))
                    for n, cells in above
                ]
            if above and any(above[-1][1][1:]) and len(above[-1][1]) <= used[-1]:
                raise ValueError(
                    "the rows have more cells than the header; with decimal commas, "
                    "separate the columns by semicolons"
                )
            above, data = (
                [(n, [r[i] if i < len(r) else "" for i in used]) for n, r in part]
                for part in (above, data)
            )
            return HeadedRows(sheet.label, *_header(above, len(used)), data, _among(sheet, used))
    return None


def _among(sheet: Sheet, used: list[int]) -> Marks:
    """Its marks, with the columns numbered among those that hold data."""
    is_hidden, percents, merged, unsaved, raw = sheet.marks
    new = {column: index for index, column in enumerate(used)}
    return Marks(
        is_hidden,
        frozenset((line, new[column]) for line, column in percents if column in new),
        frozenset(new[column] for column in merged & new.keys()),
        unsaved,
        frozenset(new[column] for column in raw & new.keys()),
    )


def _unmarked(cells: list[str], width: int) -> list[str]:
    """A header's cells, without the mark that makes it a comment in Matlab or NumPy."""
    if cells[0] in ("%", "#", "//") and len(list(filter(None, cells))) > width:
        return cells[1:]
    return [re.sub(r"^(%|#|//) ?(?=\w)", "", cells[0]), *cells[1:]]


def _aligned(number: int, line: str, words: list[str], width: int, is_header: bool) -> list[str]:
    """Split a header line into cells, where spaces may be within names as well as between them."""
    line, words = re.sub(r"^\s*(%|#|//)", "", line).strip(), list(filter(None, words))
    words = words[1:] if words[:1] in (["%"], ["//"]) else words
    wide, closed = re.split(r"\s{2,}(?![\s\[(])", line), re.split(r"(?<=[\])])\s+", line)
    for cells in (wide, words, closed * line.endswith((")", "]"))):
        if len(cells) == width:
            return [units.plain(cell.strip('"')) for cell in cells]
    if is_header and len(words) < width:
        return words
    if is_header and any(BRACKETS.fullmatch(w) or CLOCK.fullmatch(w) for w in words[1:]):
        raise ValueError(
            f"line {number}: the header has {len(words)} words for {width} columns; put two "
            "spaces between its names, or separate the columns by commas"
        )
    return [line]  # a title


def _require_no_stray_data(above: list[Row]) -> None:
    """Refuse a first row of data with a bad cell, which would otherwise pass for the header."""
    for line, row in above[-1:]:
        if len(row) > 1 and any(map(is_number, row)):
            raise ValueError(f"line {line}: {brief(row)} is not a row of numbers; mend it")


def _header(above: list[Row], width: int) -> tuple[list[str], list[str | None]]:
    """The columns' names and units, from one header row, or a row of names and a row of units."""
    rows = [row for _, row in above if any(row[1:])][-2:]
    if not rows:
        return [""] * width, [None] * width
    bare = [cell.strip("[]()") if cell.startswith(("[", "(")) else cell for cell in rows[-1]]
    if bare[0] and has_unit_of_time(bare[0]):
        heads, below = rows[0] if len(rows) == 2 else [""] * width, [cell or None for cell in bare]
        # The names may have the units too, and a dash then stands for "as above".
        for index, match in enumerate(map(BRACKETS.fullmatch, heads)):
            own = match and (match[2] or match[3])
            if match and own and (below[index] == own or match[2] and below[index] in ("-", None)):
                heads[index], below[index] = match[1], own
        return heads, below
    matches = [BRACKETS.fullmatch(cell) for cell in rows[-1]]
    names = [match[1] if match else cell for match, cell in zip(matches, rows[-1], strict=True)]
    stated = [(match[2] or match[3] or None) if match else None for match in matches]
    for index, name in enumerate(names):  # as in time_ms, or t/s
        if (clock := CLOCK.fullmatch(name)) and has_unit_of_time(clock[1] or ""):
            stated[index] = stated[index] or clock[1]
    return names, stated


def has_unit_of_time(text: str) -> bool:
    try:
        return units.unit(text).dimension == units.unit("s").dimension
    except ValueError:
        return False
