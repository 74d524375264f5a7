"""Quantities as people type them, converted to SI by pint."""

import math
import re
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple, cast

import pint
from pint.util import UnitsContainer

from edfem._support.errors import brief

FARADAY = 96485.33212
GAS_CONSTANT = 8.314462618

type Dimension = UnitsContainer

_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "‑": "-", "µ": "u", "μ": "u", "·": "*", "⋅": "*", "×": "*"}
    | {"\u03a9": "ohm", "\u2126": "ohm", "\u212a": "K", "º": "°", "℃": "°C"}
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?: ?[*x] ?10\*\*([-+]?\d{1,3})(?![\d*]))? ?(.*)"
)
# Only names with small powers reach pint, which would evaluate any arithmetic.
_UNIT = re.compile(r"(?:1 ?(?=/))?(?:(?:[A-Za-z]++|\))(?:\*\*-?\d(?!\*\*))?|[ (/]|\*(?!\*))*+")
_CELSIUS = re.compile(r"(?:° ?|deg(?:rees?)?[ _]?)C(?:elsius)?|[Cc]elsius")
_FAMILIAR = ("mM", "mV", "s", "um", "K", "1/s", "mM/s", "mol/m^2/s", "S/m^2", "A/m^2", "A/m^3")
_FAMILIAR_RATES = ("m/s", "m^2/s", "F/m^2", "1/m", "mV/s", "1/mV", "1/mM", "1/(mV*s)", "Pa")


class Quantity(NamedTuple):
    value: float
    dimension: Dimension


@cache
def _registry() -> pint.UnitRegistry:
    return pint.UnitRegistry(str(Path(__file__).with_name("units.txt")))


def plain(text: str) -> str:
    """Replace typographic signs and spaces by those of a keyboard."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda run: "^" + run[0].translate(_SUPERSCRIPTS), text)
    return " ".join(text.translate(_SIGNS).replace("^", "**").split())


@lru_cache(maxsize=1024)
def unit(text: str) -> Quantity:
    """The size of a unit in SI, with its dimension."""
    name = plain(text).replace("%", "percent")
    name = re.sub(r"(?<=[A-Za-z])(-?\d)", r"**\1", name)
    name = re.sub(r" ?\*\* ?(?:\((-?\d)\))?", r"**\1", name)
    name = f"1{name}" if name.startswith("/") else name
    problem = ValueError(f"{brief(text)} is not a known unit; write units as in mM or mol/m^2/s")
    if name == "1":
        name = ""
    if len(name) > 100 or not _UNIT.fullmatch(name):
        raise problem
    try:
        parsed = _registry().parse_units(name)
        return Quantity(
            cast(float, _registry().get_root_units(parsed)[0]) * 1.0, parsed.dimensionality
        )
    except Exception:  # pint's parser raises anything from TokenError to AssertionError
        raise problem from None


def quantity(given: object) -> Quantity:
    """Convert a number, a string such as '3 mM', or a pint quantity to SI."""
    if isinstance(given, pint.Quantity):
        given = f"{given:~D}"
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError(f"expected a number or a quantity, not {brief(given)}")
    text = plain(str(given))
    match = _NUMBER.fullmatch(text)
    if not match:
        raise ValueError(f"{brief(given)} does not start with a finite number")
    number, power, rest = match.groups()
    if re.match(r",\d", rest):
        raise ValueError(f"{brief(given)} has a comma; write the number with a decimal point only")
    value = float(number) * float(f"1e{power or 0}")
    if _CELSIUS.fullmatch(rest):
        value, rest = value + 273.15, "K"
    scale, dimension = unit(rest.removeprefix("*"))
    if not math.isfinite(value * scale):
        raise ValueError(f"{brief(given)} is not a finite number")
    # Rounding makes '300 um' and '0.3 mm' the same float.
    return Quantity(value if scale == 1 else float(f"{value * scale:.15g}"), dimension)


def magnitude(given: object, like: str) -> float:
    """The SI value of a quantity that must have the dimension of the unit `like`."""
    value, dimension = quantity(given)
    if dimension == unit(like).dimension:
        return value
    if not like:
        raise ValueError(f"{brief(given)} should be a plain number, with no unit")
    if like == "K" and dimension == unit("C").dimension:
        raise ValueError(f"{brief(given)} is in coulombs; write degC or °C")
    if not dimension:
        raise ValueError(f'{brief(given)} needs a unit, as in "{value:g} {like}"')
    raise ValueError(f"{brief(given)} has the wrong unit; use {like} or one that converts to it")


def describe(dimension: Dimension) -> str:
    """Name a dimension by a unit that a physiologist knows."""
    if not dimension:
        return "no unit"
    for name in _FAMILIAR + _FAMILIAR_RATES:
        if unit(name).dimension == dimension:
            return f"units of {name}"
    return f"the dimension {dimension}"


def unit_of(given: object) -> str:
    """The unit in which a quantity is written."""
    match = _NUMBER.fullmatch(plain(str(given)))
    if not match:
        raise ValueError(f"{brief(given)} is not a quantity")
    return match[3].replace("**", "^")


def as_written(given: object) -> tuple[float, str]:
    """A quantity's number, and the unit in which it is written."""
    quantity(given)
    match = _NUMBER.fullmatch(plain(str(given)))
    assert match
    return float(match[1]) * float(f"1e{match[2] or 0}"), unit_of(given)


def in_si(dimension: Dimension) -> str:
    """The SI unit of a dimension, spelt as in results."""
    symbols = {
        "[substance]": "mol",
        "[mass]": "kg",
        "[current]": "A",
        "[temperature]": "K",
        "[length]": "m",
        "[time]": "s",
    }
    powers = [(symbol, cast(float, dimension[base])) for base, symbol in symbols.items()]
    above = " ".join(s + f"^{power:g}" * (power != 1) for s, power in powers if power > 0)
    return (above or "1") + "".join(f"/{s}" + f"^{-p:g}" * (p != -1) for s, p in powers if p < 0)


def written(value: float, name: str, digits: int = 10) -> str | float:
    """Write an SI value in the named unit, as a case file would give it."""
    number = f"{value / unit(name).value:.{digits}g}"
    return float(number) if name == "1" else f"{number} {name}"


def seconds(given: object) -> float:
    """A time that is given with its unit, or as a number of seconds."""
    return magnitude(given, "s" if quantity(given).dimension else "")
