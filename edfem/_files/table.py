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

    def as_shown(
        self, index: int, rows: list[Row], numbers: np.ndarray, unit: str | None
    ) -> np.ndarray:
        """A column's numbers. If its unit is in percent, a cell that shows 5 % gives 5."""
        if not re.search("%|percent", unit or ""):
            return numbers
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
    found = [(sheet, _table(sheet, gaps)) for sheet in sheets]
    if not (tables := [table for _, table in found if table]):
        raise ValueError(_NO_ROWS)
    lost = tuple(sheet.label for sheet, table in found if not table and _has_data(sheet))
    return [table._replace(marks=table.marks._replace(passed_over=lost)) for table in tables]


def _has_data(sheet: Sheet) -> bool:
    """Whether it has formulas with no value, or rows of numbers, dates and times of day."""
    filled = ([cell for cell in row if cell] for _, row in sheet.rows)
    count = sum(len(row) > 1 and all(re.match(r"[-+.]?\d", c) for c in row) for row in filled)
    return not sheet.marks.is_hidden and (count > 1 or bool(sheet.marks.unsaved))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _joined(text: str) -> str:
    """Close the space in 'time [s]', so that it stays one cell where spaces separate cells."""
    return re.sub(r" +(?=[\[(])", "", text).replace("# ", "#")


def _is_comment(row: list[str]) -> bool:
    if not row[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(row[0]):
        return False
    clock = CLOCK.fullmatch(row[0].lstrip("# "))
    has_a_unit = bool(clock and clock[1] and has_unit_of_time(clock[1]))
    return not (has_a_unit or any(map(BRACKETS.fullmatch, row[1:])))


def _without_comments(rows: list[Row]) -> list[Row]:
    """A header may be a comment, unless another is above it. A label may be '#1'."""
    plain = [row for _, row in rows if not row[0].startswith("#")]
    has_labels = not any(re.match(r"[-+.]?\d", row[0]) for row in plain)
    kept, is_headed = [], False
    for line, row in rows:
        is_marked = row[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0])
        is_labelled = has_labels and re.match(r"#\d+( |$)", row[0]) and sum(map(is_number, row)) > 1
        if not is_marked or is_labelled or not (is_headed or _is_comment(row)):
            kept.append((line, row))
            is_headed = is_headed or _states_a_time(row)
    return kept


def _states_a_time(row: list[str]) -> bool:
    """Whether it is a header with a unit of time, as in 't [s]' or 'time_ms'."""
    cells = [cell.lstrip("# ") for cell in row if cell]
    matches = filter(None, (BRACKETS.fullmatch(c) or CLOCK.fullmatch(c) for c in cells))
    return len(cells) > 1 and any(has_unit_of_time(m[m.lastindex or 0] or "") for m in matches)


def _require_no_blanks(data: list[Row], lines: list[str], width: int) -> None:
    """Where spaces part the cells, the cell after a blank would move into its place."""
    full = next((lines[n - 1] for n, cells in data if len(list(filter(None, cells))) == width), "")
    if "  " not in full.strip():  # its columns are not aligned
        return
    spans = [word.span() for word in re.finditer(r"\S+", full)]
    for number, _ in data:
        line = lines[number - 1]
        own = [word.span() for word in re.finditer(r"\S+", line)]
        is_aligned = any(own[-1][0] == a or own[-1][1] == b for a, b in spans[len(own) :])
        if is_aligned and "   " in line.rstrip():
            raise ValueError(f"line {number}: a column is blank; fill it with NaN, or use commas")


def _table(sheet: Sheet, gaps: bool, lines: list[str] | None = None) -> HeadedRows | None:
    """A sheet's table, or None if it has no row of numbers. Pass `lines` if spaces part cells."""
    rows = [(n, [units.plain(cell).lstrip("'") for cell in row]) for n, row in sheet.rows]
    rows = _without_comments([(line, row) for line, row in rows if any(row)])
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
                _require_no_blanks(data, lines, len(used))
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
    marks, new = sheet.marks, {column: index for index, column in enumerate(used)}
    return marks._replace(
        percents=frozenset((line, new[column]) for line, column in marks.percents if column in new),
        merged=frozenset(new[column] for column in marks.merged & new.keys()),
        raw=frozenset(new[column] for column in marks.raw & new.keys()),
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
    are_units = len(rows) == 2 and all(rows[0]) and all(c in "-" or _dimension(c) for c in bare)
    are_units &= bare != rows[-1] or "-" in bare  # V and m alone may as well be names
    if bare[0] and (has_unit_of_time(bare[0]) or are_units):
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
    return _dimension(text) == _dimension("s")


def _dimension(text: str) -> tuple[object] | None:
    try:
        return (units.unit(text).dimension,)
    except ValueError:
        return None
