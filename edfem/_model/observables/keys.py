"""The keys of an observable."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator

from edfem._formulas import units
from edfem._formulas.dimensions import Term, variable
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import POSITIVE, Varying
from edfem._model.keys.compartments import ECS, Composition
from edfem._model.keys.names import (
    Definitions,
    declare_names,
    parse_formula,
    require_unreserved,
    table_at,
)
from edfem._model.keys.tables import ProcessTable
from edfem._model.keys.values import Parameters, context, varying


def _unit(given: object) -> str:
    if not isinstance(given, str) or units.quantity(f"0 {given}").value:
        raise ValueError('expected a unit that counts from zero, such as "mV", "%" or "1"')
    return units.unit_of(f"1 {given}") or "1"


def _value(text: object, info: ValidationInfo) -> Formula | None:
    unit = info.data.get("unit")
    try:
        return parse_formula(text, info, "" if unit == "1" else unit)
    except ValueError as error:
        if "unknown name" in str(error) and any(w in str(error) for w in ("current", "gradient")):
            raise ValueError(
                f"{error}. An observable can read nothing that has a direction"
            ) from None
        raise


class ObservableKeys(ProcessTable):
    unit: Annotated[str, PlainValidator(_unit)]
    parameters: Parameters = {}
    define: Definitions = {}
    value: Annotated[Formula, PlainValidator(_value)]
    lag: Annotated[Varying, varying("s", POSITIVE)] | None = None

    _unreserved = field_validator("parameters", "define")(require_unreserved)

    @model_validator(mode="before")
    @classmethod
    def _declare_names(cls, data: object, info: ValidationInfo) -> object:
        declare_names(context(info).observed_names, data, info)
        return data

    @property
    def values(self) -> Mapping[str, Varying]:
        own = {f"parameters.{name}": value for name, value in self.parameters.items()}
        return own | ({"lag": self.lag} if self.lag else {})

    @property
    def formulas(self) -> list[Formula]:
        return [self.value]

    @property
    def field_count(self) -> int:
        return int(bool(self.lag))

    @property
    def reads_a_potential(self) -> bool:
        return any(name.endswith(".potential") for name in self.variables)

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        for name in (name.removeprefix(INITIAL).split(".") for name in self.variables):
            if name[0] in tissue.compartments:
                yield from tissue.absent(key, name[:1], name[1:2])

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        return "reading", f"{given['value']}, in {self.unit}"


def observed_names(data: Mapping[str, Any]) -> dict[str, Term]:
    """The quantities that only an observable may read, from a case that is not validated yet."""
    names, cells = dict[str, str](), list(table_at(data, "cells"))
    for n in (ECS, *cells):
        names |= {f"{n}.potential": "mV", f"{n}.osmolarity": "mM", f"{n}.pressure": "Pa"}
        for k in table_at(data, "ions"):
            names |= {f"{n}.{k}.deviation": "mM", f"{n}.{k}.amount": "mM"}
            if n != ECS:
                names |= {f"{n}.E.{k}": "mV", f"{n}.{k}.membrane_flux": "mol/m^2/s"}
        names |= {f"reactions.{name}.{n}.rate": "mM/s" for name in table_at(data, "reactions")}
    names |= {f"{n}.water.membrane_flux": "m/s" for n in cells}
    for name in table_at(data, "sources"):
        is_per_area = "per_area_of" in table_at(data, "sources", name)
        names[f"sources.{name}.flux"] = "mol/m^2/s" if is_per_area else "mM/s"
    for name in table_at(data, "observables"):
        with suppress(ValueError):  # reported under its own key
            names[f"observables.{name}"] = _unit(table_at(data, "observables", name).get("unit"))
    return {name: variable(unit) for name, unit in names.items()}
