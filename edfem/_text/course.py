"""Time courses from CSV files, as spreadsheets and people save them."""

import csv
import io
import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from edfem._errors import brief, unknown
from edfem._text import limits, units
from edfem._text.textfile import read_text

type _Row = tuple[int, list[str]]  # line number and cells

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/[AV]|#NV")
_GAP = re.compile(r"(?i)|nan|n/?a|null|none|-+|\.|#N/[AV]|#NV")
_CLOCK = re.compile(r"(?i:t|times?|timestamp|elapsed)(?:[ _/.-]+(?:in[ _])?(\w+))?")
_COUNTER = re.compile(r"(?i)(frame|index|idx|row|sample|step|point|id|no?|nr|#)s?([ _.].*)?")
_BRACKETS = re.compile(r"(.*?) ?(?:\[(.*)\]|\((.*)\))")


@dataclass(frozen=True, eq=False)
class Course:
    """Linear between the rows and zero outside them. A repeated time is a jump."""

    times: np.ndarray
    values: np.ndarray

    def at(self, time: float) -> float:
        return float(np.interp(time, self.times, self.values, left=0, right=0))

    def nearest(self, time: np.ndarray | float) -> np.ndarray:
        """The same, but keeping the first and the last value outside the rows."""
        return np.interp(time, self.times, self.values)

    def extremes(self, starts: np.ndarray | float, ends: np.ndarray | float) -> np.ndarray:
        """The least and the largest of `nearest` within each stretch of time."""
        first, last = self.times.searchsorted(starts), self.times.searchsorted(ends, "right")
        rows, values = np.column_stack([first, last]).ravel(), np.append(self.values, 0)
        found = []
        for extreme in (np.minimum, np.maximum):
            at_ends = extreme(self.nearest(starts), self.nearest(ends))
            inner = extreme.reduceat(values, rows)[::2]
            found.append(np.where(last > first, extreme(at_ends, inner), at_ends))
        return np.array(found)

    def integral(self, time: float) -> float:
        """From the first row to a time."""
        time = min(max(time, self.times[0]), self.times[-1])
        row = self.times.searchsorted(time, "right") - 1
        return self._areas[row] + (time - self.times[row]) * (self.values[row] + self.at(time)) / 2

    @cached_property
    def _areas(self) -> np.ndarray:
        return np.cumsum([0, *(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2)])

    def jumps(self) -> list[float]:
        return [self.times[0], *self.times[1:][np.diff(self.times) == 0], self.times[-1]]

    def corners(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            slopes = np.diff(self.values) / np.diff(self.times)
        return self.times[1:-1][~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)]


def read_course(
    path: Path,
    like: str,
    column: str | None,
    time_unit: str | None,
    unit: str | None,
    time_column: str | None = None,
) -> Course:
    """Read times, and values in a unit that converts to `like`."""
    names, header_units, rows = read_table(path)
    try:
        clock, index = _columns(names, header_units, column, time_column)
        times, values = _numbers(rows, clock, index)
        times *= _scale(header_units[clock], time_unit, "s", "time_unit")
        values *= _scale(header_units[index], unit, like, "unit")
        if (back := np.flatnonzero(np.diff(times) < 0)).size:
            raise ValueError(f"line {rows[back[0] + 1][0]}: time goes backwards; sort the rows")
        if times[0] == times[-1]:
            raise ValueError("a time course needs rows at two different times at least")
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    return Course(times, values)


@dataclass(frozen=True, eq=False)
class Column:
    """The rows of a column that hold a number. The times are in seconds."""

    name: str
    unit: str
    times: np.ndarray
    values: np.ndarray
    labels: list[str]


def read_columns(path: Path, label: str) -> list[Column]:
    """Every column against time, without its gaps. The column named `label` holds text."""
    names, stated, rows = read_table(path, gaps=True)
    labelled = [i for i, name in enumerate(names) if name.lower() == label]
    usable = [i for i, name in enumerate(names) if name and i not in labelled]
    columns = []
    try:
        if len(usable) < 2 or len({names[i] for i in usable}) < len(usable) or not all(names[1:]):
            raise ValueError("give each column a name of its own, as in time [s],probe,ecs.K [mM]")
        clock = usable[_clock([names[i] for i in usable], [stated[i] for i in usable], None)[0]]
        if not stated[clock]:
            raise ValueError("the times have no unit; head their column 'time [s]'")
        for index in (i for i in usable if i != clock):
            filled = [row for row in rows if not _GAP.fullmatch(row[1][index])]
            if not filled:
                raise ValueError(f"the column {brief(names[index])} has no numbers; remove it")
            times, values = _numbers(filled, clock, index)
            times *= _scale(stated[clock], None, "s", "time")
            labels = [row[labelled[0]] if labelled else "" for _, row in filled]
            columns.append(Column(names[index], stated[index] or "", times, values, labels))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    return columns


def read_table(path: Path, gaps: bool = False) -> tuple[list[str], list[str | None], list[_Row]]:
    """The columns' names and units, and the rows of numbers as text."""
    try:
        return _parsed(read_text(path, limits.COURSE_BYTES), gaps)
    except (ValueError, csv.Error) as error:
        named = str(error) if path.name in str(error) else f"{path.name}: {error}"
        raise ValueError(named) from None


@lru_cache(maxsize=2)  # many sources may each take a column of one file
def _parsed(text: str, gaps: bool) -> tuple[list[str], list[str | None], list[_Row]]:
    above, rows = _split(text, gaps)
    return *_header(above, len(rows[0][1])), rows


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _rows(text: str, delimiter: str) -> list[_Row]:
    if delimiter == " ":  # keep 'time [s]' in one piece
        text = re.sub(r" +(?=[\[(])", "", text).replace("# ", "#")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [units.plain(cell).lstrip("'") for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row) and not _is_comment(row)]


def _is_comment(row: list[str]) -> bool:
    is_header = any(map(_BRACKETS.fullmatch, row[1:]))
    return row[0].startswith("#") and not is_header and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _split(text: str, gaps: bool) -> tuple[list[_Row], list[_Row]]:
    """The rows above the numbers, and the rows from the first numbers on."""
    # A comma comes after the delimiters beside which it is a decimal mark.
    for delimiter in (d for d in ";\t|, " if d in text):
        rows = _rows(text, delimiter)
        for start, (_, row) in enumerate(rows):
            cells = [cell for cell in row if cell]
            numbers = [i for i, cell in enumerate(row) if _is_number(cell)]
            if len(numbers) > 1 and (gaps or _is_number(cells[0])):
                while gaps and start and _is_number("".join(rows[start - 1][1][numbers[0] :][:1])):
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


def _require_no_stray_data(above: list[_Row]) -> None:
    """A first row of data with a bad cell must not pass for the header."""
    for line, row in above[-1:]:
        if len(row) > 1 and any(map(_is_number, row)):
            raise ValueError(f"line {line}: {brief(row)} is not a row of numbers; mend it")


def _header(above: list[_Row], width: int) -> tuple[list[str], list[str | None]]:
    """The columns' names and units, from one header row or from a row of each."""
    rows = [row for _, row in above if any(row[1:])][-2:]
    if not rows:
        return [""] * width, [None] * width
    bare = [cell.strip("[]()") if cell.startswith(("[", "(")) else cell for cell in rows[-1]]
    if bare[0] and _has_unit_of_time(bare[0]):
        return rows[0] if len(rows) == 2 else [""] * width, [cell or None for cell in bare]
    matches = [_BRACKETS.fullmatch(cell) for cell in rows[-1]]
    names = [match[1] if match else cell for match, cell in zip(matches, rows[-1], strict=True)]
    stated = [(match[2] or match[3]) if match else None for match in matches]
    for index, name in enumerate(names):  # as in time_ms, or t/s
        if (clock := _CLOCK.fullmatch(name)) and _has_unit_of_time(clock[1] or ""):
            stated[index] = stated[index] or clock[1]
    return names, stated


def _has_unit_of_time(text: str) -> bool:
    try:
        return units.unit(text).dimension == units.unit("s").dimension
    except ValueError:
        return False


def _clock(
    names: list[str], stated: list[str | None], time_column: str | None
) -> tuple[int, list[int]]:
    """The column of time, and those of data. pandas and R put row numbers in an unnamed first."""
    usable = list(range(1 if len(names) > 2 and not names[0] and all(names[1:]) else 0, len(names)))
    timed = [i for i in usable if _has_unit_of_time(stated[i] or "")]
    named = [
        i for i in timed or usable if (m := _CLOCK.fullmatch(names[i])) and (timed or not m[1])
    ]
    timed = named or timed
    if time_column is not None:
        if not (timed := [i for i in usable if names[i].lower() == time_column.lower()]):
            raise ValueError(unknown("time_column", time_column, filter(None, names)))
    elif not timed and len(usable) == 2 and not _COUNTER.fullmatch(names[usable[0]]):
        timed = usable[:1]
    if len(timed) != 1:
        raise ValueError(
            f"it is not plain which column is time ({', '.join(map(brief, names[:9]))}); name it "
            "with 'time_column', or head it 'time [s]'"
        )
    return timed[0], usable


def _columns(
    names: list[str], stated: list[str | None], column: str | None, time_column: str | None
) -> tuple[int, int]:
    """The columns of time and of the values."""
    clock, usable = _clock(names, stated, time_column)
    others = {i: names[i] for i in usable if i != clock}
    chosen = [i for i, name in others.items() if column is None or name.lower() == column.lower()]
    if not chosen:
        raise ValueError(unknown("column", column, filter(None, others.values())))
    if len(chosen) > 1:
        raise ValueError(f"it has {len(names)} columns; name the one to use with 'column'")
    return clock, chosen[0]


def _numbers(rows: list[_Row], clock: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    cells = [(line, cell) for line, row in rows for cell in (row[clock], row[index])]
    for line, cell in cells:
        if not _is_number(cell) or not math.isfinite(float(cell.replace(",", "."))):
            raise ValueError(f"line {line}: {brief(cell)} is not a number; mend or remove the row")
    commas, points = ([entry for entry in cells if mark in entry[1]] for mark in ",.")
    # '1,500' is a decimal only if another number shows that the comma is the decimal mark.
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        line, cell = next((e for e in commas + points if _GROUPED.fullmatch(e[1])), commas[0])
        raise ValueError(
            f"line {line}: {cell!r} is ambiguous; use one decimal mark, best a point, "
            "and no thousands separator"
        )
    table = np.array([float(cell.replace(",", ".")) for _, cell in cells]).reshape(-1, 2)
    return table[:, 0].copy(), table[:, 1].copy()


def _scale(in_header: str | None, in_case: str | None, like: str, key: str) -> float:
    stated = [units.unit(name) for name in (in_header, in_case) if name]
    if not stated:
        raise ValueError(
            f'a column has no unit; put [{like}] in its header, or set {key} = "{like}"'
        )
    if any(dimension != units.unit(like).dimension for _, dimension in stated):
        raise ValueError(
            f"{in_header or in_case!r} must convert to {like}; mend the header or '{key}'"
        )
    if not math.isclose(stated[0].value, stated[-1].value):
        raise ValueError(f"the header says {in_header} but '{key}' says {in_case}; remove one")
    return stated[0].value
