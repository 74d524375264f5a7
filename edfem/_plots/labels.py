"""Words and symbols for the quantities of a result, and units that fit their size."""

import re
from typing import Any

import numpy as np

from edfem._results.levels import OUTCOME

_WORDS = {
    "v_m": "membrane potential",
    "potential.diffusion": "diffusion potential",
    "potential.volume_conductor": "volume-conductor potential",
    "unit_charge": "charge",
}
_CAPITALS = "AMPA ATP GABA GHK HH KA KCC KCC2 Kdr Kir NKCC NKCC1 NMDA NaP NaT"
_SPELT = {word.lower(): word for word in _CAPITALS.split()} | {"ecs": "extracellular"}
_CHEMICAL = re.compile(r"(?:(?:Ca|Cl|Mg|Na|[CHINOPS])[2-9]?)+")
_LOWERED, _RAISED = (str.maketrans("0123456789", own) for own in ("₀₁₂₃₄₅₆₇₈₉", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
_SECTIONS = (
    *("cells", "mechanisms", "parameters", "sources", "reactions", "boundaries", "ions"),
    *("processes", "concentrations"),
)
# Each unit's alternatives: used when the values stay under a size, with their factor.
_SMALLER = {
    "mM": ((1e-3, 1e6, "nM"), (0.2, 1e3, "µM")),
    "mV": ((0.1, 1e3, "µV"),),
    "s": ((5e-4, 1e6, "µs"), (0.9, 1e3, "ms")),
    "mM/s": ((1e-4, 1e6, "nM/s"), (0.1, 1e3, "µM/s")),
    "umol/m^2/s": ((1e-4, 1e6, "pmol/m²/s"), (0.02, 1e3, "nmol/m²/s")),
}
_LARGER = {"um": (3000, "mm"), "Pa": (3000, "kPa")}


def short(text: str, length: int = 30) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= length else text[: length - 1] + "…"


def _formula(name: str) -> str:
    return name.translate(_LOWERED) if _CHEMICAL.fullmatch(name) else name


def symbol(ion: str, model: dict[str, Any]) -> str:
    """As a chemist writes it: Ca²⁺, HCO₃⁻ or O₂."""
    valence = model["ions"][ion][0]
    if re.fullmatch(f"[A-Z][a-z]{abs(valence)}", ion):  # its name has the charge already
        ion = ion[:-1]
    count = str(abs(valence)).translate(_RAISED) * (abs(valence) > 1)
    return " ".join(map(_formula, ion.split("_"))) + count + ("", "⁺", "⁻")[int(np.sign(valence))]


def typeset(title: str) -> str:
    """With the commonest ions and gases of a title set right."""
    raised = str.maketrans("2+-", "²⁺⁻")
    charges = r"(?:(?<=\bK)|(?<=\bNa)|(?<=\bTMA))\+|(?<=\bCl)-|(?:(?<=\bCa)|(?<=\bMg))2\+"
    title = re.sub(rf"(?:{charges})(?![\w+])", lambda found: found[0].translate(raised), title)
    return re.sub(r"\bC?O2\b", lambda found: _formula(found[0]), title)


def spoken(name: str, model: dict[str, Any]) -> str:
    """A name from a case in words: k_leak is "K⁺ leak"."""
    ions, said = model["ions"], []
    for part in name.split("."):
        pieces = [part] if part in ions else part.replace("v_m", "potential").split("_")
        # A lone letter is more often a gate, such as h, than an ion.
        lower = {k.lower(): k for k in ions if ions[k][0] and (len(pieces) > 1 or len(k) > 1)}
        for word in filter(None, pieces):
            ion = word if word in ions else lower.get(word)
            said.append(symbol(ion, model) if ion else _SPELT.get(word) or _formula(word))
    return short(" ".join(said), 60)


def solute_of(name: str, model: dict[str, Any]) -> str | None:
    """The solute that a quantity is the concentration of, if it is one."""
    places = model.get("compartments", ())
    return next((k for n in places for k in model["ions"] if name == f"{n}.{k}"), None)


def place(name: str) -> str:
    """Where a quantity belongs, in words."""
    if outcome := OUTCOME.fullmatch(name):
        return short(outcome[1] + (f" at {outcome[3]}" if outcome[3] else ""))
    first = name.partition(".")[0]
    return "extracellular" if first == "ecs" else short(_formula(first).replace("_", " "))


def words(name: str, model: dict[str, Any]) -> str:
    """What a quantity is, without its place."""
    if outcome := OUTCOME.fullmatch(name):
        return sentence(outcome[2] + (f" {outcome[4]}" if outcome[4] else ""), model)
    rest = name.partition(".")[2]
    first, _, last = rest.partition(".")
    if first in model["ions"] and last in ("", "deviation"):
        return "Δ" * bool(last) + f"[{short(symbol(first, model))}]"
    if first == "E" and last in model["ions"]:
        return f"{symbol(last, model)} reversal potential"
    if reaction := re.fullmatch(r"reactions\.([^.]+)\.([^.]+)\.rate", name):
        return f"{place(reaction[2])} {spoken(reaction[1], model)} rate"
    if pooled := [k for k in model["ions"] if last == f"{k.lower()}i"]:
        return f"[{symbol(pooled[0], model)}] in the pool"
    if (
        name.rpartition(".")[0] in model.get("mechanism_types", {})
        and model["units"].get(name) == "1"
    ):
        return f"{spoken(first, model)} gate {spoken(last, model)}"
    return _WORDS.get(rest) or spoken(rest, model)


def pretty(unit: str) -> str:
    unit = re.sub(
        r"(?:\^|\*\*)(-?\d)", lambda power: power[1].translate(_RAISED).replace("-", "⁻"), unit
    )
    unit = re.sub(r"\bu(?=(?:m|mol|[AFMSVsL])(?![a-z]))", "µ", unit)
    return unit.replace("ohm", "Ω").replace("degC", "°C").replace("*", " ")


def _power(exponent: int) -> str:
    return "10" + str(exponent).translate(_RAISED).replace("-", "⁻")


def number(value: float, digits: int) -> str:
    first, _, exponent = f"{value:.{digits}g}".partition("e")
    return f"{first} × {_power(int(exponent))}" if exponent else first


def fitting(what: str, unit: str, *values: Any, noise: float = 1e-9) -> tuple[float, str]:
    """The factor that brings values to a unit of their size, and the label of their axis."""
    largest, factor = max(np.nan_to_num(np.abs(part), posinf=0).max() for part in values), 1.0
    if unit in _LARGER and largest >= _LARGER[unit][0]:
        factor, unit = 1e-3, _LARGER[unit][1]
    elif smaller := [other for size, *other in _SMALLER.get(unit, ()) if noise < largest < size]:
        factor, unit = smaller[0]  # type: ignore[assignment]
    unit = "" if unit == "1" else pretty(unit)
    if largest > noise and not 1e-3 <= factor * largest < 1e5:
        exponent = int(np.floor(np.log10(factor * largest)))
        factor, unit = factor / 10.0**exponent, f"{_power(exponent)} {unit}".strip()
    return factor, f"{what} ({unit})" if unit else what


def axis_name(axis: int, model: dict[str, Any]) -> str:
    if model.get("is_surface"):
        return "distance"
    return ("rz" if model.get("symmetry") else "xyz")[axis]


def key_words(key: str, model: dict[str, Any]) -> str:
    """A key of a case, without the names of its sections."""
    key = re.sub(r"during(?:\[\d+\])?\[([01])\]$", lambda own: ("start", "end")[int(own[1])], key)
    *first, last = key.split(".")
    return spoken(".".join([*(part for part in first if part not in _SECTIONS), last]), model)


def sentence(text: str, model: dict[str, Any]) -> str:
    """A text that names quantities, such as "ecs.K > 10 mM", with those in words."""
    name = re.compile(r"[^\W\d]\w*(?:\.\w+)+")
    return short(pretty(name.sub(lambda n: f"{place(n[0])} {words(n[0], model)}", text)), 70)
