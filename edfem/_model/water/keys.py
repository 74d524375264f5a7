"""The keys of a compartment that let water cross its membrane or flow along it."""

from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, StrictBool, ValidationInfo, model_validator

from edfem._formulas.varying import NOT_NEGATIVE, POSITIVE, Varying
from edfem._model.keys.compartments import Compartment, Composition
from edfem._model.keys.values import NEEDS_A_MESH, context, varying

_OF_FLOW = ("hydraulic_conductivity", "osmotic_flow", "electroosmotic_mobility")
_NAMES_IN_RESULTS = ("pressure", "osmolarity", "water", "water_flux", "relative_tortuosity")


class Fluid(Compartment):
    impermeant: Annotated[Varying, varying("mM", NOT_NEGATIVE)] | None = None
    hydraulic_conductivity: Annotated[Varying, varying("m^2/Pa/s", POSITIVE)] | None = None
    osmotic_flow: StrictBool = False
    electroosmotic_mobility: Annotated[Varying, varying("m^2/V/s")] | None = None

    @model_validator(mode="after")
    def _flows_only_where_solutes_move(self, info: ValidationInfo) -> Self:
        for key in sorted(self.model_fields_set & set(_OF_FLOW)) if context(info).is_point else ():
            raise ValueError(f"{key} {NEEDS_A_MESH}")
        if self.hydraulic_conductivity and not self.conducts:
            raise ValueError(
                "fluid cannot flow where solutes cannot move; remove hydraulic_conductivity, or "
                "let them move (transport = true, clamped = false)"
            )
        return self

    @property
    def swells(self) -> bool:
        return bool(self.hydraulic_conductivity)


class Enclosed(Fluid):
    """The fluid of a cell, which has a membrane around it."""

    water_permeability: Annotated[Varying, varying("m/Pa/s", NOT_NEGATIVE)] | None = None
    stiffness: Annotated[Varying, varying("Pa", NOT_NEGATIVE)] = Field(
        "0 Pa", validate_default=True
    )
    turgor: Annotated[Varying, varying("Pa")] = Field("0 Pa", validate_default=True)

    @property
    def swells(self) -> bool:
        return bool(self.hydraulic_conductivity or self.water_permeability)


def fluids(spec: Composition) -> dict[str, Fluid]:
    return {n: part for n, part in spec.compartments.items() if isinstance(part, Fluid)}


def flowing(spec: Composition) -> list[str]:
    """The compartments along which fluid flows."""
    return [n for n, fluid in fluids(spec).items() if fluid.hydraulic_conductivity]


def taken_names(spec: Composition) -> Iterator[str]:
    for name in set(spec.ions) & set(_NAMES_IN_RESULTS) if spec.swelling else ():
        yield f"ions.{name}: results use this name for water; choose another"
