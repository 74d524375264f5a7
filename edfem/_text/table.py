"""The header and the rows of a table, as spreadsheets and people save it."""

import csv
import io
import re
from functools import lru_cache
from pathlib import Path

from edfem._errors import brief
from edfem._text import limits, units
from edfem._text.textfile import read_text

type Row = tuple[int, list[str]]  # line number and cells

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/[AV]|#NV")
CLOCK = re.compile(r"(?i:t|times?|timestamp|elapsed)(?:[ _/.-]+(?:in[ _])?(\w+))?")
_BRACKETS = re.compile(r"(.*?) ?(?:\[(.*)\]|\((.*)\))")


def read_table(path: Path, gaps: bool = False) -> tuple[list[str], list[str | None], list[Row]]:
    """The columns' names and units, and the rows of numbers as text."""
    try:
        return _parsed(read_text(path, limits.COURSE_BYTES), gaps)
    except (ValueError, csv.Error) as error:
        named = str(error) if path.name in str(error) else f"{path.name}: {error}"
        raise ValueError(named) from None


@lru_cache(maxsize=2)  # many sources may each take a column of one file
def _parsed(text: str, gaps: bool) -> tuple[list[str], list[str | None], list[Row]]:
    above, rows = _split(text, gaps)
    return *_header(above, len(rows[0][1])), rows


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":  # keep 'time [s]' in one piece
        text = re.sub(r" +(?=[\[(])", "", text).replace("# ", "#")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [units.plain(cell).lstrip("'") for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row) and not _is_comment(row)]


def _is_comment(row: list[str]) -> bool:
    is_header = any(map(_BRACKETS.fullmatch, row[1:]))
    return row[0].startswith("#") and not is_header and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _split(text: str, gaps: bool) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows from the first numbers on."""
    # A comma comes after the delimiters beside which it is a decimal mark.
    for delimiter in (d for d in ";\t|, " if d in text):
        rows = _rows(text, delimiter)
        for start, (_, row) in enumerate(rows):
            cells = [cell for cell in row if cell]
            numbers = [i for i, cell in enumerate(row) if is_number(cell)]
            if len(numbers) > 1 and (gaps or is_number(cells[0])):
                while gaps and start and is_number("".join(rows[start - 1][1][numbers[0] :][:1])):
                    start -= 1  # an earlier row has a time, and only gaps
                _require_no_stray_data(rows[:start])
                header = [cells for _, cells in rows[max(start - 1, 0) : start]]
                used = sorted(
                    {i for _, cells in rows[start:] for i, cell in enumerate(cells) if cell}
                )
                if header and any(header[0][1:]) and len(header[0]) <= used[-1]:
                    raise ValueError(
                        "the rows have more cells than the header; with decimal commas, "
                        "separate the columns by semicolons"
                    )
                rows = [(n, [r[i] if i < len(r) else "" for i in used]) for n, r in rows]
                return rows[:start], rows[start:]
    raise ValueError("found no rows of numbers; the file needs a column of times and one of values")


def _require_no_stray_data(above: list[Row]) -> None:
    """A first row of data with a bad cell must not pass for the header."""
    for line, row in above[-1:]:
        if len(row) > 1 and any(map(is_number, row)):
            raise ValueError(f"line {line}: {brief(row)} is not a row of numbers; mend it")


def _header(above: list[Row], width: int) -> tuple[list[str], list[str | None]]:
    """The columns' names and units, from one header row or from a row of each."""
    rows = [row for _, row in above if any(row[1:])][-2:]
    if not rows:
        return [""] * width, [None] * width
    bare = [cell.strip("[]()") if cell.startswith(("[", "(")) else cell for cell in rows[-1]]
    if bare[0] and has_unit_of_time(bare[0]):
        return rows[0] if len(rows) == 2 else [""] * width, [cell or None for cell in bare]
    matches = [_BRACKETS.fullmatch(cell) for cell in rows[-1]]
    names = [match[1] if match else cell for match, cell in zip(matches, rows[-1], strict=True)]
    stated = [(match[2] or match[3]) if match else None for match in matches]
    for index, name in enumerate(names):  # as in time_ms, or t/s
        if (clock := CLOCK.fullmatch(name)) and has_unit_of_time(clock[1] or ""):
            stated[index] = stated[index] or clock[1]
    return names, stated


def has_unit_of_time(text: str) -> bool:
    try:
        return units.unit(text).dimension == units.unit("s").dimension
    except ValueError:
        return False
