"""The keys of a reaction between the solutes of a compartment."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from edfem._formulas import units
from edfem._formulas.dimensions import variable
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import NOT_NEGATIVE, Varying
from edfem._model.keys.compartments import ECS, Composition
from edfem._model.keys.names import Definitions, declare_names, formula_in, require_unreserved
from edfem._model.keys.tables import Switched
from edfem._model.keys.values import CompartmentNames, TimedParameters, context, parse_varying
from edfem._model.reactions.notation import Equation, parse_equation


def _equation(text: object, info: ValidationInfo) -> Equation:
    equation, known = parse_equation(text), context(info)
    valences = {k: known.valences.get(known.require("ion", k)) for k in equation.change}
    made = [z * equation.change[k] for k, z in valences.items() if isinstance(z, int | float)]
    if len(made) == len(valences) and abs(sum(made)) > 1e-9:
        raise ValueError(
            f"it does not balance charge: the right side has {sum(made):+g} more than the left; "
            "mend it, or the valences"
        )
    return equation


def _constant(given: object, info: ValidationInfo) -> Varying:
    value = parse_varying(given, info, None, NOT_NEGATIVE, in_time=True)
    if equation := info.data.get("equation"):
        side = equation.reactants if info.field_name == "forward" else equation.products
        power = sum(side.values()) - 1
        if value.dimension != units.unit("1/s").dimension / units.unit("mM").dimension ** power:
            unit = {-1: "mM/s", 0: "1/s", 1: "1/mM/s"}.get(power, f"1/mM^{power:g}/s")
            raise ValueError(f"for this equation it needs a unit like {unit}")
    return value


class Reaction(Switched):
    compartments: CompartmentNames = Field(alias="in")
    equation: Annotated[Equation, PlainValidator(_equation)]
    forward: Annotated[Varying, PlainValidator(_constant)] | None = None
    backward: Annotated[Varying, PlainValidator(_constant)] | None = None
    parameters: TimedParameters = {}
    define: Definitions = {}
    rate: Annotated[Formula, formula_in("mM/s")] | None = None

    _unreserved = field_validator("parameters", "define")(require_unreserved)

    @model_validator(mode="before")
    @classmethod
    def _declare_names(cls, data: object, info: ValidationInfo) -> object:
        names = dict.fromkeys(context(info).known("ion"), variable("mM"))
        declare_names(names | {"v_m": variable("mV")}, data, info)
        return data

    @model_validator(mode="after")
    def _has_one_law(self) -> Self:
        given = self.model_fields_set & {"forward", "backward", "rate"}
        constants = {"forward", "backward"} if self.equation.is_reversible else {"forward"}
        if given not in (constants, {"rate"}):
            wanted = "forward and backward" if self.equation.is_reversible else "forward alone"
            raise ValueError(f"with this arrow, give either {wanted}, or rate")
        if len(set(self.compartments)) < len(self.compartments):
            raise ValueError("'in' names a compartment twice; remove one")
        return self

    @property
    def formulas(self) -> list[Formula]:
        return [self.rate] if self.rate else []

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        yield from tissue.absent(key, self.compartments, self.equation.change)
        yield from self.reads_absent(key, tissue, {"": self.compartments})
        if ECS in self.compartments and {"v_m", f"{INITIAL}v_m"} & set(self.variables):
            yield f"{key}.rate: the ecs has no v_m; name a cell's, as in neuron.v_m"
        if ECS in self.compartments and tissue.ecs.clamped:
            yield f"{key}.in: the ecs is clamped, so nothing reacts there; name only cells"

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        return "reaction", given["equation"]
