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

from edfem._formulas import units
from edfem._formulas.dimensions import variable
from edfem._formulas.varying import ANY, NOT_NEGATIVE, POSITIVE, Range, Varying, part_uses
from edfem._model.keys.values import (
    CompartmentNames,
    Label,
    Table,
    by_region,
    context,
    in_space,
    one_of,
    parse_varying,
    varying,
    whole,
)
from edfem._model.membranes.keys import KINDS, MechanismTable
from edfem._model.nmodl.keys import NmodlMechanism
from edfem._model.sources.keys import parse_concentration

AnyMechanism = Annotated[MechanismTable, one_of(*KINDS, NmodlMechanism)]
FRACTION = "volume_fraction"
TORTUOSITY = Range("at least 1, since tissue can only lengthen a path", 1 - 1e-12, 1e100)


_DIFFUSIVITY = Range("between 0 and 1e-6 m^2/s", 0, 1e-6)


def _diffusivities(given: object, info: ValidationInfo) -> dict[str, float]:
    table = given if isinstance(given, dict) else {"default": given}
    for name in set(table) - {"default"}:
        context(info).require("compartment", name)
    return {n: _DIFFUSIVITY.require(units.magnitude(d, "m^2/s"), d) for n, d in table.items()}


class Species(Table):
    valence: Annotated[int, whole(-10, 10)]
    diffusivity: Annotated[dict[str, float], PlainValidator(_diffusivities)] = {}
    immobile: StrictBool = False
    compartments: CompartmentNames | None = Field(None, alias="in")

    @model_validator(mode="after")
    def _can_move_or_not(self, info: ValidationInfo) -> "Species":
        places = self.compartments or context(info).known("compartment")
        if self.immobile and any(self.diffusivity.values()):
            raise ValueError("it is immobile, so remove its diffusivity")
        if not (
            self.immobile or "default" in self.diffusivity or set(places) <= set(self.diffusivity)
        ):
            what = "a 'default' to its diffusivity" if self.diffusivity else "its diffusivity"
            raise ValueError(
                f"this key is missing: diffusivity; add {what}, or set immobile = true"
            )
        if extra := set(self.diffusivity) - {"default", *places}:
            raise ValueError(f"it has a diffusivity in {extra.pop()} but is not 'in' it; mend one")
        return self

    def diffusivity_in(self, compartment: str | None) -> float:
        return self.diffusivity.get(compartment or "", self.diffusivity.get("default", 0.0))


def _tortuosity(given: object, info: ValidationInfo) -> Varying:
    def parse(value: Any) -> Any:
        if not isinstance(value, list):
            return in_space(value, "", TORTUOSITY, {FRACTION: variable("")})[0]
        if not any(isinstance(row, list) for row in value):
            return tuple(parse(entry) for entry in value)
        if not all(isinstance(row, list) and len(row) == len(value) for row in value):
            raise ValueError("a tensor needs as many entries in each row as it has rows")
        if FRACTION in str(value):
            raise ValueError(f"a tensor cannot follow {FRACTION}; give a number, or one per axis")
        return tuple(tuple(in_space(entry, "", ANY)[0] for entry in row) for row in value)

    found = Varying(*by_region(given, info, parse), TORTUOSITY)
    if differs_by_axis(found) and any(
        isinstance(part, tuple) and part and isinstance(part[0], tuple) for part in found.parts
    ):
        raise ValueError(f"beside a tensor, only a single number can follow {FRACTION}")
    return found


def differs_by_axis(tortuosity: Varying) -> bool:
    """Whether it may follow the volume fraction differently along each axis."""
    return any(isinstance(part, tuple) and part_uses(part, FRACTION) for part in tortuosity.parts)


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
    impermeant: Annotated[Varying, varying("mM", NOT_NEGATIVE)] | None = None
    hydraulic_conductivity: Annotated[Varying, varying("m^2/Pa/s", POSITIVE)] | None = None
    osmotic_flow: StrictBool = False
    electroosmotic_mobility: Annotated[Varying, varying("m^2/V/s")] | None = None

    @field_validator("initial")
    @classmethod
    def _is_complete(cls, initial: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """`checks.py` sees to the solutes that are only in some compartments."""
        needed = context(info).everywhere + (["v_m"] if cls is Cell else [])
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
        if self.hydraulic_conductivity and not self.conducts:
            raise ValueError(
                "fluid cannot flow where solutes cannot move; remove hydraulic_conductivity, or "
                "let them move (transport = true, clamped = false)"
            )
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
    water_permeability: Annotated[Varying, varying("m/Pa/s", NOT_NEGATIVE)] | None = None
    stiffness: Annotated[Varying, varying("Pa", NOT_NEGATIVE)] = Field(
        "0 Pa", validate_default=True
    )
    turgor: Annotated[Varying, varying("Pa")] = Field("0 Pa", validate_default=True)

    @property
    def conducts(self) -> bool:
        return self.transport
