"""Words and symbols for the quantities of a result, and units that fit their size."""

from typing import Any

import numpy as np

_WORDS = {
    "v_m": "membrane potential",
    "potential.diffusion": "diffusion potential",
    "potential.volume_conductor": "volume-conductor potential",
    "unit_charge": "charge",
}
# Each unit's alternatives: used when the values stay under a size, with their factor.
_SMALLER = {
    "mM": ((1e-3, 1e6, "nM"), (0.2, 1e3, "µM")),
    "mV": ((0.1, 1e3, "µV"),),
    "s": ((5e-4, 1e6, "µs"), (0.9, 1e3, "ms")),
    "mM/s": ((0.1, 1e3, "µM/s"),),
}
_LARGER = {"um": (3000, "mm"), "Pa": (3000, "kPa")}


def short(text: str, length: int = 30) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= length else text[: length - 1] + "…"


def symbol(ion: str, model: dict[str, Any]) -> str:
    valence = model["ions"][ion][0]
    count = str(abs(valence)).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return ion + ("" if abs(valence) < 2 else count) + ("", "⁺", "⁻")[int(np.sign(valence))]


def place(name: str) -> str:
    """Where a quantity belongs, in words."""
    first = name.partition(".")[0]
    return "extracellular" if first == "ecs" else short(first.replace("_", " "), 20)


def words(name: str, model: dict[str, Any]) -> str:
    """What a quantity is, without its place."""
    rest = name.partition(".")[2]
    first, _, last = rest.partition(".")
    if first in model["ions"] and last in ("", "deviation"):
        return "Δ" * bool(last) + f"[{short(symbol(first, model))}]"
    if first == "E" and last in model["ions"]:
        return f"{symbol(last, model)} reversal potential"
    if first in model["ions"]:
        rest = f"{symbol(first, model)} {last}"
    return short(_WORDS.get(rest) or rest.replace("_", " ").replace(".", " "))


def pretty(unit: str) -> str:
    for code, sign in (
        ("^2", "²"),
        ("^3", "³"),
        ("um", "µm"),
        ("uA", "µA"),
        ("uF", "µF"),
        ("uM", "µM"),
        ("ohm", "Ω"),
    ):
        unit = unit.replace(code, sign)
    return unit


def fitting(what: str, unit: str, *values: Any) -> tuple[float, str]:
    """The factor that brings values to a unit of their size, and the label of their axis."""
    largest, factor = max(np.nan_to_num(np.abs(part), posinf=0).max() for part in values), 1.0
    if unit in _LARGER and largest >= _LARGER[unit][0]:
        factor, unit = 1e-3, _LARGER[unit][1]
    elif smaller := [other for size, *other in _SMALLER.get(unit, ()) if 1e-9 < largest < size]:
        factor, unit = smaller[0]  # type: ignore[assignment]
    return factor, what if unit in ("", "1") else f"{what} ({pretty(unit)})"


def axis_name(axis: int, model: dict[str, Any]) -> str:
    if model.get("is_surface"):
        return "distance"
    return ("rz" if model.get("symmetry") else "xyz")[axis]


def key_words(key: str, length: int = 32) -> str:
    """A key of a case, without the names of its sections."""
    sections = ("cells", "mechanisms", "parameters", "sources", "reactions", "boundaries", "ions")
    *first, last = key.split(".")
    parts = ["extracellular" if part == "ecs" else part for part in first if part not in sections]
    text = " ".join([*parts, last]).replace("v_m", "potential").replace("_", " ")
    return text if len(text) <= length else f"…{text[1 - length :]}"


def key_label(axis: Any) -> str:
    """For a coordinate that holds a key's values."""
    unit = pretty(axis.attrs.get("units", ""))
    return key_words(axis.long_name) + f" ({unit})" * bool(unit)
