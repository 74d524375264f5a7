"""The table that takes a value from a map."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from edfem._files.images import read_image
from edfem._formulas import units
from edfem._formulas.mapped import FromMap, Image
from edfem._support.errors import unknown

FUNCTION = "Python function "  # how the text of a case names one
_KEYS = ("map", "unit", "range")


def is_a_map(given: object) -> bool:
    return isinstance(given, dict) and "map" in given and "default" not in given


def map_source(given: object, directory: Path) -> Image | Callable[..., object]:
    if callable(given):
        return given
    if not isinstance(given, str) or "\0" in given:
        raise ValueError("a map is a path in quotes, or from Python a function of the coordinates")
    if given.startswith(FUNCTION):
        raise ValueError(f"its map was a {given}, which a file cannot hold; run it from Python")
    return read_image(directory / given.replace("\\", "/"))


def mapped_value(table: Any, like: str | None, directory: Path) -> tuple[FromMap, units.Dimension]:
    """`range` has the values that the map's 0 and 1 stand for. `unit` is short for such a range."""
    for key in (key for key in table if key not in _KEYS):
        raise ValueError(unknown("key", key, _KEYS))
    source = map_source(table["map"], directory)
    if isinstance(source, Image) and source.only_labels:
        raise ValueError(
            f"{source.path.name} holds labels or colours, and no amounts; make regions of them, "
            "or save a picture in shades of grey"
        )
    if "range" in table:
        if "unit" in table or not isinstance(ends := table["range"], list) or len(ends) != 2:
            raise ValueError('give either a unit, or a range of two values as in ["3 mM", "9 mM"]')
    elif like and "unit" not in table:
        raise ValueError(f'say what the map holds, as in {{ map = ..., unit = "{like}" }}')
    elif (unit := str(table.get("unit", "")).strip())[:1].isdigit() and unit[:2] != "1/":
        ends = [f"0 {units.unit_of(unit)}", unit]  # a quantity, such as 0.01 mM
    else:
        ends = [f"0 {unit}", f"1 {unit}"]
    like = units.unit_of(ends[1]) if like is None else like
    low, high = (units.magnitude(end, like) for end in ends)
    white = source.white if isinstance(source, Image) else 1.0
    return FromMap(source, (high - low) / white, low, like), units.unit(like).dimension
