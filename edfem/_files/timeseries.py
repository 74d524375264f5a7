"""Time courses from the columns of a table."""

import math
import re
from pathlib import Path

import numpy as np

from edfem._files.exports import Row
from edfem._files.table import CLOCK, HeadedRows, has_unit_of_time, is_number, read_tables
from edfem._formulas import units
from edfem._formulas.course import Course
from edfem._support.errors import brief, unknown, warn
from edfem._support.parallel import is_first_rank

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCKED = re.compile(r"(?i)((?:.*\b)?(?:time\w*|t\d*)\b.*?) \[(.*?)\]")
_COUNTER = re.compile(r"(?i)(frame|index|idx|row|sample|step|point|id|no?|nr|#)s?([ _.].*)?")


def read_course(
    path: Path,
    like: str,
    column: str | None,
    time_unit: str | None,
    unit: str | None,
    time_column: str | None = None,
) -> Course:
    """Read times, and values in a unit that converts to `like`."""
    tables = read_tables(path)
    try:
        is_named = column is not None
        table, column = _chosen(tables, column)
        _, names, header_units, rows, marks = table
        clock, index = _columns(names, header_units, column, time_column)
        times, values = numbers_in(rows, clock, index)
        times *= scale_of(header_units[clock], time_unit, "s", "time_unit")
        stated = header_units[index]
        if stated and index in marks.raw and units.unit(stated)[1] != units.unit(like)[1]:
            stated = None  # the case says what the amplifier's volts stand for
        values = table.as_shown(index, rows, values, stated or unit)
        values *= scale_of(stated, unit, like, "unit")
        if (back := np.flatnonzero(np.diff(times) < 0)).size:
            raise ValueError(f"line {rows[back[0] + 1][0]}: time goes backwards; sort the rows")
        if times[0] == times[-1]:
            raise ValueError("a time course needs rows at two different times at least")
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    doubts = list(marks._replace(passed_over=() if is_named else marks.passed_over).doubts())
    headers = (f"{names[i]} [{header_units[i]}]" for i in range(clock + 1, index))
    nearer = [
        found[1] for found in map(_CLOCKED.match, headers) if found and has_unit_of_time(found[2])
    ]
    if nearer and time_column is None:
        doubts.append(
            f"{brief(names[index])} takes its times from {brief(names[clock])}, though "
            f"{brief(nearer[-1])} is nearer; say which with 'time_column'"
        )
    for doubt in doubts if is_first_rank() else ():
        warn(0, f"{path.name}: {doubt}")
    return Course(times, values)


def _chosen(tables: list[HeadedRows], column: str | None) -> tuple[HeadedRows, str | None]:
    """The table that `column` names or is in, and the column's name within it."""
    wanted, found = (column or "").lower(), list[tuple[HeadedRows, str | None]]()
    for table in tables:
        names, label = [name.lower() for name in table.names], table.label.lower()
        if wanted and wanted in names:
            found.append((table, column))
        elif label and wanted.partition(f"{label}.")[::2] in [
            (label, ""),
            *(("", n) for n in names),
        ]:
            found.append((table, wanted[len(label) + 1 :] or None))
    if len(found) == 1 or len(tables) == 1:
        return found[0] if found else (tables[0], column)
    if 0 < len(shown := [table for table in tables if not table.marks.is_hidden]) < len(tables):
        return _chosen(shown, column)
    labels = [table.label for table in tables]
    raise ValueError(
        f"it holds {len(tables)} tables ({', '.join(map(brief, labels[:9]))}); name one with "
        f"'column', and one of its columns as in {brief(f'{labels[0]}.{tables[0].names[-1]}')}"
    )


def clock_of(
    names: list[str], stated: list[str | None], time_column: str | None
) -> tuple[int, list[int]]:
    """The index of the time column, and the indices of all usable columns, that one included.

    An unnamed first column is not usable, since pandas and R put row numbers there.
    """
    usable = list(range(1 if len(names) > 2 and not names[0] and all(names[1:]) else 0, len(names)))
    timed = [i for i in usable if has_unit_of_time(stated[i] or "")]
    named = [i for i in timed or usable if (m := CLOCK.fullmatch(names[i])) and (timed or not m[1])]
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
    """The indices of the time column and of the column of values."""
    clock, usable = clock_of(names, stated, time_column)
    others = {i: names[i] for i in usable if i != clock}
    chosen = [i for i, name in others.items() if column is None or name.lower() == column.lower()]
    if not chosen:
        raise ValueError(unknown("column", column, filter(None, others.values())))
    if len(chosen) > 1:
        raise ValueError(f"it has {len(names)} columns; name the one to use with 'column'")
    return clock, chosen[0]


def numbers_in(rows: list[Row], clock: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    cells = [(line, cell) for line, row in rows for cell in (row[clock], row[index])]
    for line, cell in cells:
        if not is_number(cell) or not math.isfinite(float(cell.replace(",", "."))):
            hint = ". In a book, a formula needs a value saved with it" * (not cell)
            raise ValueError(
                f"line {line}: {brief(cell)} is not a number; mend or remove the row{hint}"
            )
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


def scale_of(in_header: str | None, in_case: str | None, like: str, key: str) -> float:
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
