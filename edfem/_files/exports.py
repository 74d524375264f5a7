"""Read the export formats of instruments and programs into plain sheets of cells."""

import csv
import io
import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from itertools import accumulate, pairwise
from typing import NamedTuple

type Row = tuple[int, list[str]]  # line number and cells

_SETTING = re.compile(r"[A-Za-z]+=")
_CHANNEL = "UnitName=", "Range="
_DATE = re.compile(r"\d+([-/.])\d+\1\d+")


class Marks(NamedTuple):
    """What a file says of a sheet besides the text of its cells. A cell is a line and a column."""

    is_hidden: bool = False
    percents: frozenset[tuple[int, int]] = frozenset()  # these show 0.05 as 5 %
    merged: frozenset[int] = frozenset()  # the columns that share a heading
    unsaved: frozenset[tuple[int, int]] = frozenset()  # formulas that have no value
    raw: frozenset[int] = frozenset()  # the columns in the unit of an amplifier
    has_hidden_cells: bool = False  # rows or columns, which a filter hides too
    passed_over: tuple[str, ...] = ()  # the file's other sheets that have data, but gave no table

    def doubts(self) -> Iterator[str]:
        if self.unsaved:
            yield (
                f"line {min(self.unsaved)[0]}: a formula has no saved value, and is left out; open "
                "the book in a spreadsheet program and save it"
            )
        if self.has_hidden_cells:
            yield "it has hidden rows or columns, which are read too; delete them, or show them"
        for label in self.passed_over:
            yield (
                f"the sheet {label!r} has no rows of plain numbers, and is left out; give times as "
                "numbers and not as mm:ss, and save the book with the values of its formulas"
            )


class Sheet(NamedTuple):
    """Rows of cells, including any header. The label tells a file's several sheets apart."""

    label: str
    rows: list[Row]
    marks: Marks = Marks()


def cells_of(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, number = list[Row](), re.compile(r"\s*[-+.]?\d[-+.,\deE]*\s*")
    for row in reader:
        inner = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
        if any(sum(bool(number.fullmatch(part)) for part in parts) > 1 for parts in inner):
            line = rows[-1][0] + 1 if rows else 1
            raise ValueError(f"line {line}: a quotation mark takes in the next rows; remove it")
        rows.append((reader.line_num, row))
    return rows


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
        elif blocks and (kept := [c for c in cells if c[:1] != "#" and not _DATE.fullmatch(c)]):
            blocks[-1][2].append((line, kept))
    sheets = []
    for number, (line, settings, data) in enumerate(blocks, 1):
        titles = [title for title in settings.get("ChannelTitle=", []) if title]
        if data and len([cell for cell in data[0][1] if cell]) <= len(titles):
            raise ValueError(f"line {data[0][0]}: it has no column of times; export that too")
        header, raw = ["time [s]"], set()
        for index, title in enumerate(titles):
            unit, span = ("".join(settings.get(k, [])[index : index + 1]) for k in _CHANNEL)
            if unit in ("", "*"):  # the channel is not converted
                unit = span.partition(" ")[2]
                raw.add(index + 1)
            header.append(f"{title} [{unit}]" if unit else title)
        if settings.get("TimeFormat=", [""])[0] == "TimeOfDay":
            data = _from_the_start(data)
        sheets.append(Sheet(f"block {number}", [(line, header), *data], Marks(raw=frozenset(raw))))
    return sheets


def _from_the_start(data: list[Row]) -> list[Row]:
    """Times of day, in seconds or as h:m:s, as the seconds since the first."""
    try:
        clocks = [cells[0].replace(",", ".").split(":")[::-1] for _, cells in data]
        times = [sum(Decimal(part) * 60**k for k, part in enumerate(clock)) for clock in clocks]
    except InvalidOperation:
        raise ValueError(
            "its times are of the day; export them from the start of the block"
        ) from None
    mark = "," if any("," in cell for _, cells in data for cell in cells) else "."
    turn = 43200 if max(times) < 13 * 3600 and min(times) >= 3600 else 86400  # a clock of 12 hours?
    turns = accumulate((int(now < before) for before, now in pairwise(times)), initial=0)
    since = (
        str(t - times[0] + turn * n).replace(".", mark) for t, n in zip(times, turns, strict=True)
    )
    return [(line, [time, *cells[1:]]) for time, (line, cells) in zip(since, data, strict=True)]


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
