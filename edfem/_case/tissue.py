"""The keys of ions and compartments."""

from typing import Annotated, Any

from pydantic import (
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from edfem._case.mechanisms import AnyMechanism
from edfem._case.sources import parse_concentration
from edfem._case.values import (
    ANY,
    Label,
    Range,
    Table,
    Varying,
    by_region,
    context,
    in_space,
    measured,
    parse_varying,
    varying,
    whole,
)

TORTUOSITY = Range("at least 1, since tissue can only lengthen a path", 1 - 1e-12, 1e100)


class Species(Table):
    valence: Annotated[int, whole(-10, 10)]
    diffusivity: Annotated[float, measured("m^2/s", Range("between 0 and 1e-6 m^2/s", 0, 1e-6))]


def _tortuosity(given: object, info: ValidationInfo) -> Varying:
    def parse(value: Any) -> Any:
        if not isinstance(value, list):
            return in_space(value, "", TORTUOSITY)[0]
        if not any(isinstance(row, list) for row in value):
            return tuple(parse(entry) for entry in value)
        if not all(isinstance(row, list) and len(row) == len(value) for row in value):
            raise ValueError("a tensor needs as many entries in each row as it has rows")
        return tuple(tuple(in_space(entry, "", ANY)[0] for entry in row) for row in value)

    return Varying(*by_region(given, info, parse), TORTUOSITY)


def _initial(is_cell: bool) -> WrapValidator:
    """Validate each entry on its own, so that each error has its key."""

    def validate(given: Any, handler: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            raise ValueError('expected a table, as in { K = "3 mM" }')
        return handler({name: (name, is_cell, value) for name, value in given.items()})

    return WrapValidator(validate)


def _initial_value(entry: tuple[str, bool, object], info: ValidationInfo) -> Varying | None:
    name, is_cell, given = entry
    if name == "v_m" and is_cell:
        return parse_varying(given, info, "mV", Range("between -1 V and 1 V", -1, 1))
    context(info).require("ion", name)
    value = parse_concentration(given, info)
    if value is None and context(info).valences.get(name) == 0:
        raise ValueError(f"{name} has no charge, so it cannot balance any; mark a charged ion")
    return value


_InitialValues = dict[str, Annotated[Varying | None, PlainValidator(_initial_value)]]


class Compartment(Table):
    volume_fraction: Annotated[Varying, varying("", Range("above 0 and at most 1", 1e-12, 1))]
    tortuosity: Annotated[Varying, PlainValidator(_tortuosity)] | None = None
    static_charge: Annotated[Varying, varying("mM")] = Field("0 mM", validate_default=True)
    initial: Annotated[_InitialValues, _initial(is_cell=False)]

    @field_validator("initial")
    @classmethod
    def _is_complete(cls, initial: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        needed = context(info).known("ion") + (["v_m"] if cls is Cell else [])
        if missing := [name for name in needed if name not in initial]:
            raise ValueError(f"add a value for {', '.join(missing)}")
        if list(initial.values()).count(None) > 1:
            raise ValueError("only one ion can be electroneutral")
        return initial

    @property
    def conducts(self) -> bool:
        """Whether ions move along the tissue in this compartment."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _has_tortuosity(self) -> "Compartment":
        if self.conducts and self.tortuosity is None:
            raise ValueError("add a tortuosity, as in tortuosity = 1.6")
        return self


class Ecs(Compartment):
    clamped: StrictBool = False

    @property
    def conducts(self) -> bool:
        return not self.clamped


class Cell(Compartment):
    initial: Annotated[_InitialValues, _initial(is_cell=True)]
    membrane_density: Annotated[
        Varying, varying("1/m", Range("above 0 and at most 1 /nm", 1e-100, 1e9))
    ]
    capacitance: Annotated[Varying, varying("uF/cm^2", Range("between 0 and 100 F/m^2", 0, 100))]
    transport: StrictBool = True
    mechanisms: dict[Label, AnyMechanism] = {}

    @property
    def conducts(self) -> bool:
        return self.transport
