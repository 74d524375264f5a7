"""Measured columns against time, with their probes and standard deviations."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edfem._files.table import BRACKETS, HeadedRows, is_number, read_tables, tables_in
from edfem._files.timeseries import clock_of, numbers_in, scale_of
from edfem._formulas import units
from edfem._support.errors import brief, unknown

type Renaming = Mapping[str, str | None]  # a new header for a column, or None to leave it out

_GAP = re.compile(r"(?i)|nan|n/?a|null|none|-+|\.|#N/[AV]|#NV")
_SD = r"s\.?d\.?|std(?:[ _.]?dev)?|standard (?:deviation|error)|sigma|s\.?e\.?m?\.?|error"
_DEVIATION = re.compile(rf"(?i)(?:{_SD})(?:(?: of |[ _])(.+))?|(.+)[ _.](?:{_SD})")
_NOTES = re.compile(r"(?i)(note|comment|remark|annotation|event)s?")
_PROBE = "probe"


@dataclass(frozen=True, eq=False)
class Column:
    """The rows of a column that hold a number. The times are in seconds."""

    name: str
    unit: str
    times: np.ndarray
    values: np.ndarray
    probes: list[str]  # empty where the file does not say
    deviations: np.ndarray | None = None


def read_columns(
    path: Path, renaming: Renaming, probes: list[str], text: str | None = None
) -> tuple[list[Column], list[str]]:
    """The columns of numbers in the file or the text, and a warning for each part in doubt."""
    tables = read_tables(path, gaps=True) if text is None else []
    columns, skipped = list[Column](), list[str]()
    try:
        tables = tables if text is None else tables_in(text, gaps=True)
        known = {key for table in tables for keys in _keys(table) for key in keys}
        for key in (key for key in renaming if _plain(key) not in known):
            names = [name for table in tables for name in table.names if name]
            raise ValueError(f"columns: {unknown('column', key, names)}")
        for table in tables:
            is_named = any(key.startswith(table.label) for key in renaming)
            if renaming.get(table.label, "") is None:
                continue
            if table.marks.is_hidden and not is_named:
                skipped.append(f"the sheet {brief(table.label)} is hidden, and is left out")
            else:
                skipped += [doubt for doubt in table.marks.doubts() if doubt not in skipped]
                skipped += [
                    f"the columns under the merged heading {brief(name)} are all read as repeats"
                    for name in sorted({table.names[i] for i in table.marks.merged})
                ]
                headers, (table, places) = table.names, _renamed(table, renaming, probes)
                texts = [i for i in places if _is_text(table, i)]
                skipped += [
                    f"the column {brief(table.names[i])} has no numbers, and is left out"
                    for i in texts
                    if not _NOTES.fullmatch(table.names[i])
                ]
                places = {i: place for i, place in places.items() if i not in texts}
                columns += _columns(table, places, headers)
        if not columns:
            raise ValueError("it has no column of measured values; add one, as in ecs.K [mM]")
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    # The cells have been made plain, which turns a probe named 100 µm into 100 um.
    spelt = {units.plain(probe): probe for probe in probes} | {probe: probe for probe in probes}
    return [replace(c, probes=[spelt.get(p, p) for p in c.probes]) for c in columns], skipped


def _plain(name: str) -> str:
    return units.plain(name).lower()


def _keys(table: HeadedRows) -> list[list[str]]:
    """For each column, the keys by which a user may name it, the most specific first."""
    return [
        [
            *map(_plain, (f"{table.label}.{name}", f"{name} [{unit}]", f"{name} ({unit})", name)),
            str(n),
        ]
        + [_plain(table.label)] * (n == len(table.names))
        for n, (name, unit) in enumerate(zip(table.names, table.units, strict=True), 1)
    ]


def _renamed(
    table: HeadedRows, renaming: Renaming, probes: list[str]
) -> tuple[HeadedRows, dict[int, str]]:
    """The table with its new headers, and each kept column's probe ('' if none is named)."""
    given = {_plain(key): header for key, header in renaming.items()}
    names, stated, places = list(table.names), list(table.units), {}
    left_out: list[int] = []
    for index, keys in enumerate(_keys(table)):
        header = next((given[key] for key in keys if key in given), names[index])
        if header == names[index] and _owner(table.names, index) in left_out:
            continue
        if header is None:
            left_out.append(index)
            continue
        if header != names[index] and (match := BRACKETS.fullmatch(units.plain(header))):
            header, stated[index] = match[1], match[2] or match[3]
        own = [
            name
            for name in (names[index], table.label)
            if name in {*probes, *map(units.plain, probes)}
        ]
        names[index], _, probe = (part.strip() for part in header.partition("@"))
        if names[index] or index:  # pandas and R put row numbers in an unnamed first column
            places[index] = probe or "".join(own[:1])
    return table._replace(names=names, units=stated), places


def _owner(names: list[str], index: int) -> int | None:
    """The index of the column whose standard deviations are in column `index`, or else None.

    By the file's own headers, that is the column that the header names, or else the one before.
    """
    if not (match := _DEVIATION.fullmatch(names[index])):
        return None
    return names.index(name) if names.count(name := match[1] or match[2]) == 1 else index - 1


def _is_text(table: HeadedRows, index: int) -> bool:
    if table.names[index].lower() == _PROBE or table.units[index]:
        return False
    cells = [row[index] for _, row in table.rows]
    return bool(_NOTES.fullmatch(table.names[index])) or not any(map(is_number, cells))


def _columns(table: HeadedRows, places: dict[int, str], headers: list[str]) -> Iterator[Column]:
    """`headers` are the columns' names in the file, before any renaming."""
    _, names, stated, rows, marks = table
    labelled = [i for i in places if names[i].lower() == _PROBE]
    usable = [i for i in places if i not in labelled]
    if len(usable) < 2 or not all(names[i] for i in usable):
        raise ValueError("give each column a name, as in time [s],probe,ecs.K [mM]")
    clock = usable[clock_of([names[i] for i in usable], [stated[i] for i in usable], None)[0]]
    if not stated[clock]:
        raise ValueError(
            "the times have no unit; head their column 'time [s]', or use --column "
            f"'{names[clock]}=time [s]'"
        )
    measured = [i for i in usable if i != clock and not _DEVIATION.fullmatch(names[i])]
    if len({(names[i], places[i], i in marks.merged and i) for i in measured}) < len(measured):
        raise ValueError("two columns have one name; add each one's probe, as in ecs.K@near [mM]")
    errors = _deviations(names, headers, places, [i for i in usable if i != clock], measured)
    for index in measured:
        if not (filled := [row for row in rows if not _GAP.fullmatch(row[1][index])]):
            raise ValueError(f"the column {brief(names[index])} has no numbers; remove it")
        times, values = numbers_in(filled, clock, index)
        times *= scale_of(stated[clock], None, "s", "time")
        values = table.as_shown(index, filled, values, stated[index])
        probes = [places[index] or (row[labelled[0]] if labelled else "") for _, row in filled]
        column = Column(names[index], stated[index] or "", times, values, probes)
        if (own := errors.get(index)) is not None:
            sizes = numbers_in(filled, clock, own)[1]
            if stated[own] == "%" or not stated[own] and (filled[0][0], own) in marks.percents:
                sizes = table.as_shown(own, filled, sizes, "%") * abs(values) / 100
            elif stated[own]:
                sizes *= (
                    units.magnitude(f"1 {stated[own]}", column.unit) / units.unit(column.unit).value
                )
            if (sizes <= 0).any():
                line = filled[int(np.argmax(sizes <= 0))][0]
                raise ValueError(f"line {line}: {names[own]} must be above zero; mend the row")
            column = replace(column, deviations=sizes)
        yield column


def _deviations(
    names: list[str],
    headers: list[str],
    places: dict[int, str],
    usable: list[int],
    measured: list[int],
) -> dict[int, int]:
    """Map each measured column to its column of standard deviations, by name or else position."""
    found: dict[int, int] = {}
    for index in usable:
        if match := _DEVIATION.fullmatch(names[index]):
            name, probe = match[1] or match[2], places[index]
            there = [i for i in measured if probe in ("", places[i])]
            named = [
                i for i in there if name in (names[i], headers[i], names[i].rpartition(".")[2])
            ]
            named = named or (there if probe else [])
            owners = named if len(named) == 1 else [i for i in named or measured if i < index][-1:]
            if not owners or owners[0] in found:
                raise ValueError(
                    f"it is not plain which column {brief(names[index])} belongs to; put it just "
                    "after that one"
                )
            found[owners[0]] = index
    return found
