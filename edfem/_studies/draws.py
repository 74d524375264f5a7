"""The sets of values that an ensemble runs: drawn from distributions, or from a user's table."""

import csv
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.stats import qmc

from edfem._files.textfile import read_text
from edfem._formulas import units
from edfem._support import limits
from edfem._support.errors import CaseError, brief, unknown

_CALL = re.compile(r"\s*([\w-]+)\s*\(([^,]*),([^,]*)\)\s*")
_KINDS = ("uniform", "normal", "lognormal")
_HEADER = re.compile(r"\s*(.*?)(?:\s+\[([^\[\]]*)\])?\s*")
_LEAST_BASE = 8  # rows of a Sobol design


class Draws:
    """`values` is by run and key, in `units`. The first `base * (keys + 2)` runs are Saltelli's
    design: two samples, and for each key the first with that key from the second."""

    def __init__(self, units: dict[str, str], values: np.ndarray, base: int = 0) -> None:
        self.units, self.values, self.base = units, values, base

    def changes(self, row: np.ndarray) -> dict[str, Any]:
        pairs = zip(self.units.items(), row.tolist(), strict=True)
        return {key: f"{value!r} {unit}" if unit else value for (key, unit), value in pairs}


def _in(unit: str, given: object, is_a_difference: bool = False) -> float:
    """Degrees Celsius have a zero of their own, which a difference lacks."""
    one, zero = (units.quantity(f"{number} {unit}") for number in (1, 0))
    if (own := units.quantity(given)).dimension != one.dimension:
        raise ValueError(f"give {brief(given)} in {unit or 'no unit'}, like the first value")
    origin = units.quantity(f"0 {units.unit_of(given)}") if is_a_difference else zero
    return (own.value - origin.value) / (one.value - zero.value)


def _distribution(text: object) -> tuple[Any, str]:
    if not (isinstance(text, str) and (match := _CALL.fullmatch(text))):
        raise ValueError(f"write {brief(text)} as in 'normal(1.6, 0.1)' or 'uniform(3 mM, 4 mM)'")
    if (kind := match[1].lower().replace("-", "").replace("_", "")) not in _KINDS:
        raise ValueError(unknown("distribution", match[1], _KINDS))
    first, unit = units.as_written(match[2].strip())
    if kind == "lognormal":
        width = units.magnitude(match[3].strip(), "")
        if first <= 0 or width <= 0:
            raise ValueError("give a median above zero, and the logarithm's deviation, as 0.3")
        return stats.lognorm(width, scale=first), unit
    second = _in(unit, match[3].strip(), is_a_difference=kind == "normal")
    if (width := second - first if kind == "uniform" else second) <= 0:
        raise ValueError(f"{brief(text)} has no width; give the lower end first, or a deviation")
    return (stats.uniform if kind == "uniform" else stats.norm)(first, width), unit


def drawn(vary: Mapping[str, object], runs: int, seed: int, for_indices: bool) -> Draws:
    """Sobol's sequence covers the keys' ranges more evenly than chance would."""
    found = {}
    for key, text in vary.items():
        try:
            found[key] = _distribution(text)
        except ValueError as error:
            raise CaseError(f"{key}: {error}") from None
    count = len(found)
    base = 2 ** int(np.log2(max(runs // (count + 2), 1))) * for_indices
    base = base if base >= _LEAST_BASE else 0
    sequence = qmc.Sobol(2 * count, seed=seed).random_base2(int(np.ceil(np.log2(runs))))
    first, second = sequence[:, :count], sequence[:base, count:]
    mixed = [np.where(np.arange(count) == key, second, first[:base]) for key in range(count)]
    shares = np.vstack([first[:base], second, *mixed, first[base:]])[:runs].clip(1e-12, 1 - 1e-12)
    values = [own.ppf(column) for (own, _), column in zip(found.values(), shares.T, strict=True)]
    return Draws({key: unit for key, (_, unit) in found.items()}, np.transpose(values), base)


def tabulated(table: Any) -> Draws:
    """From a CSV file, a DataFrame, or a list for each key. A header may have a unit in
    brackets."""
    if isinstance(table, str | os.PathLike):
        try:
            text = read_text(Path(table), limits.CASE_BYTES)
        except ValueError as error:
            raise CaseError(f"vary: {error}") from None
        rows = [
            row for row in csv.reader(io.StringIO(text, newline=None)) if any(map(str.strip, row))
        ]
        if not rows or any(len(row) != len(rows[0]) for row in rows):
            raise CaseError(f"vary: {Path(table).name} needs a header, and a value in each column")
        pairs = [(header, column) for header, *column in zip(*rows, strict=True)]
    else:
        pairs = [(str(header), list(column)) for header, column in table.items()]
    found, columns = dict[str, str](), []
    for header, column in pairs:
        match = _HEADER.fullmatch(header)
        assert match
        if match[1] in found or not column or len(column) != len(pairs[0][1]):
            raise CaseError(
                f"{match[1]}: give each key once, and all with the same number of values"
            )
        texts = [f"{entry} {match[2] or ''}".strip() for entry in column]
        try:
            unit = found[match[1]] = units.unit_of(texts[0])
            columns.append([float(f"{_in(unit, own):.15g}") for own in texts])
        except ValueError as error:
            raise CaseError(f"{match[1]}: {error}") from None
    return Draws(found, np.transpose(columns))
