"""The table of a FUNCTION_TABLE: linear between its rows, and constant beyond them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from edfem._files.table import read_tables
from edfem._files.timeseries import numbers_in
from edfem._formulas import units
from edfem._model.nmodl.reader.tape import Slot, Tape
from edfem._support import limits
from edfem._support.errors import unknown, warn
from edfem._support.parallel import is_first_rank

# Each row becomes code. So a row is left out if the line between its neighbours is this close to
# it, relative to its value. A long table takes the first of these that leaves few enough rows.
_CLOSE = (1e-4, 1e-3, 3e-3)
_NEURONS = ("1", "mV", "ms", "1/ms", "mM", "mM/ms", "1/mM/ms", "mA/cm^2", "S/cm^2", "um")


def read_points(path: Path, column: str | None, declared: Sequence[str]) -> np.ndarray:
    """The arguments, which are the file's first column, and the values, as two rows.

    `declared` has the units that the NMODL file states for those two, or empty texts.
    """
    table, *others = read_tables(path)
    _, names, stated, rows, marks = table
    # pandas and R put row numbers in an unnamed first column.
    first = int(len(names) > 2 and not names[0] and all(names[1:]))
    if others:
        raise ValueError(f"{path.name} holds several tables; save the one that is meant by itself")
    if column is not None and column not in names[first + 1 :]:
        raise ValueError(f"{path.name}: {unknown('column', column, filter(None, names[1:]))}")
    if column is None and len(names) > first + 2:
        raise ValueError(f"{path.name} has {len(names)} columns; name the one to use with 'column'")
    try:
        place = first + 1 if column is None else names.index(column, first + 1)
        x, y = numbers_in(rows, first, place)
        y = table.as_shown(place, rows, y, stated[place])
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    factors, doubts = (
        list(map(_factor, (stated[first], stated[place]), declared)),
        [*marks.doubts()],
    )
    for index, factor in zip((first, place), factors, strict=True):
        if factor is None and (stated[index] or "-") != "-":
            doubts.append(
                f"the unit {stated[index]!r} of {names[index]!r} does not convert, so its numbers "
                "count as they are; write it as a symbol such as mV, or remove it"
            )
    for doubt in doubts if is_first_rank() else ():
        warn(0, f"{path.name}: {doubt}")
    x, y = x * (factors[0] or 1), y * (factors[1] or 1)
    x, y = (x[::-1], y[::-1]) if x[0] > x[-1] else (x, y)
    if np.any(np.diff(x) <= 0):
        raise ValueError(f"{path.name}: its first column must rise from row to row; sort the rows")
    for close in _CLOSE:
        if len(kept := _needed(x, y, close)) <= limits.NMODL_TABLE_ROWS:
            return np.array([x[kept], y[kept]])
    raise ValueError(
        f"{path.name}: it takes over {limits.NMODL_TABLE_ROWS} of its rows to follow it; "
        "smooth it, or write it as a FUNCTION"
    )


def _factor(stated: str | None, declared: str) -> float | None:
    """From the unit in a column's header to the NMODL file's, or else to NEURON's usual one."""
    usual = () if stated in ("m", "h") else _NEURONS  # those are the names of gates
    for wanted in (declared.replace("milli", "m").replace("micro", "u"), *usual):
        with suppress(ValueError):  # either may be a mere label
            given, goal = units.unit(stated or "?"), units.unit(wanted or "?")
            if given.dimension == goal.dimension:
                return given.value / goal.value
    return 1.0 if stated == declared else None


def _needed(x: np.ndarray, y: np.ndarray, close: float) -> np.ndarray:
    """The rows to keep. Each pass adds the worst of the rest between any two that are kept."""
    kept = np.unique([0, len(x) - 1])
    allowed = close * abs(y) + 1e-14 * abs(y).max() + 1e-300
    while len(kept) <= limits.NMODL_TABLE_ROWS:
        misses = abs(np.interp(x, x[kept], y[kept]) - y) / allowed
        worst = [a + misses[a:b].argmax() for a, b in zip(kept, kept[1:], strict=False)]
        if not (more := [row for row in worst if misses[row] > 1]):
            break
        kept = np.union1d(kept, more)
    return kept


def interpolated(tape: Tape, points: np.ndarray, argument: Slot) -> Slot:
    """The table's value, by a search that halves the rows."""
    x, y = points.tolist()

    def piece(first: int, last: int) -> Slot:
        """Piece k lies between rows k - 1 and k. These are the pieces from first to last."""
        if first < last:
            middle = (first + last) // 2
            is_below = tape.apply("<", argument, tape.put(x[middle]))
            return tape.apply("where", is_below, piece(first, middle), piece(middle + 1, last))
        if first in (0, len(x)):
            return tape.put(y[min(first, len(x) - 1)])
        slope = (y[first] - y[first - 1]) / (x[first] - x[first - 1])
        return tape.apply("+", tape.put(y[first] - slope * x[first]), tape.scaled(argument, slope))

    return piece(0, len(x))
