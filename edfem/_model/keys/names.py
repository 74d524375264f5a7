"""The names that a table's formulas may use."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import product
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from edfem._formulas import definitions, dimensions, formula, units
from edfem._formulas.dimensions import Term, variable
from edfem._formulas.formula import Formula
from edfem._formulas.varying import ANY
from edfem._model.keys.values import Identifier, context, in_space, parse_varying

_RESERVED = ("t", "x", "y", "z", "v_m", "inside", "outside", "initial", "flux")


def table_at(data: object, *path: str) -> Mapping[str, Any]:
    """A table of a case that is not validated yet, or an empty one."""
    for key in path:
        data = data.get(key) if isinstance(data, dict) else None
    return data if isinstance(data, dict) else {}


def compartment_names(data: Mapping[str, Any]) -> dict[str, Term]:
    """The names of the time, the place and each compartment's values, which all formulas have."""
    names = {"t": variable("s"), "T": variable("K"), **dimensions.position()}
    for n in ("ecs", *table_at(data, "cells")):
        names |= {f"{n}.{k}": variable("mM") for k in table_at(data, "ions")}
        names |= {f"{n}.volume_fraction": variable("")}
        names |= {f"{n}.v_m": variable("mV")} if n != "ecs" else {}
    return names


def stated_states(table: Mapping[str, Any]) -> dict[str, Term]:
    """The states whose `unit` or `initial` says what they are."""
    found = {}
    for name in table_at(table, "states"):
        state = table_at(table, "states", name)
        with suppress(ValueError, KeyError):  # reported under its own key
            if "unit" in state:
                found[name] = variable(str(state["unit"]))
            elif state["initial"] != 0:
                initial = table_at(state, "initial").get("default", state["initial"])
                found[name] = Term(in_space(initial, None, ANY)[1])
    return found


def declare_names(own: dict[str, Term], table: object, info: ValidationInfo) -> None:
    """Set the names that the formulas of this mechanism, source or reaction may use."""
    known = context(info)
    names, trees = known.shared_names | own, {}
    known.formula_names = None
    for name, given in table_at(table, "parameters").items():
        try:
            value = parse_varying(given, info, None, ANY, in_time=True)
        except ValueError:  # reported under its own key
            return
        names[name] = Term(value.dimension, value.uniform, is_parameter=True)
    for name, text in table_at(table, "define").items():
        if name in names.keys() - {"T"}:
            raise ValueError(f"define.{name}: this name already has a meaning; choose another")
        with suppress(ValueError):  # reported under its own key
            try:
                trees[name] = formula.parse(str(text))
            except ValueError:
                names[name] = Term(*units.quantity(text)[::-1])
    known.definitions, known.formula_names = definitions.resolved(trees), names
    names |= _states(table_at(table), names, known.definitions)


def _states(
    table: Mapping[str, Any], names: dict[str, Term], trees: definitions.Trees
) -> dict[str, Term]:
    """A state that has no unit of its own takes the one in which its rate makes sense."""
    stated = stated_states(table)
    rates = {
        name: table_at(table, "states", name).get("rate") for name in table_at(table, "states")
    }
    free = [name for name in rates if name not in stated]
    for choice in product(("", "mM", "mV"), repeat=len(free)) if 0 < len(free) < 4 else ():
        found = stated | dict(zip(free, map(variable, choice), strict=True))
        with suppress(ValueError):
            for name, unit in zip(free, choice, strict=True):
                dimensions.check(rates[name], names | found, f"{unit or 1}/s", trees)
            return found
    return stated | dict.fromkeys(free, variable(""))


def parse_formula(text: object, info: ValidationInfo, like: str | None) -> Formula | None:
    known = context(info)
    if known.formula_names is None:
        return None
    return dimensions.check(text, known.formula_names, like, known.definitions)[0]


def formula_in(like: str | None) -> PlainValidator:
    return PlainValidator(lambda text, info: parse_formula(text, info, like))


def require_unreserved[T: Collection[str]](names: T) -> T:
    for name in names:
        if name in _RESERVED:
            raise ValueError(f"{name!r} already has a meaning in formulas; choose another name")
    return names


Definitions = dict[Identifier, Annotated[Formula, formula_in(None)]]
