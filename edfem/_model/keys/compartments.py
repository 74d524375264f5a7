"""The keys of solutes and compartments, which every process acts on."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any

from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    StrictBool,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from edfem._formulas import units
from edfem._formulas.varying import Range, Varying
from edfem._model.keys.values import (
    CompartmentNames,
    Identifier,
    Table,
    context,
    measured,
    parse_varying,
    varying,
    whole,
)

ECS, FRACTION, ELECTRONEUTRAL = "ecs", "volume_fraction", "electroneutral"
# A solute or a mechanism with one of these names would collide with another in the results.
TAKEN_IN_RESULTS = (
    *("v_m", "potential", "resistivity", "unit_charge", "current", "diffusive_current"),
    *("field_current", "volume_fraction", "membrane_density", "E", "counter_charge"),
)
_DIFFUSIVITY = Range("between 0 and 1e-6 m^2/s", 0, 1e-6)


def compartment_key(name: str) -> str:
    return name if name == ECS else f"cells.{name}"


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
        is_given = "default" in self.diffusivity or set(places) <= set(self.diffusivity)
        if not (is_given or self.immobile or context(info).is_point):
            what = "a 'default' to its diffusivity" if self.diffusivity else "its diffusivity"
            raise ValueError(
                f"this key is missing: diffusivity; add {what}, or set immobile = true"
            )
        if extra := set(self.diffusivity) - {"default", *places}:
            raise ValueError(f"it has a diffusivity in {extra.pop()} but is not 'in' it; mend one")
        return self

    def diffusivity_in(self, compartment: str | None) -> float:
        return self.diffusivity.get(compartment or "", self.diffusivity.get("default", 0.0))


def parse_concentration(
    given: object, info: ValidationInfo, in_time: bool = False
) -> Varying | None:
    """None stands for the ion that balances the charge."""
    if given == ELECTRONEUTRAL:
        return None
    return parse_varying(given, info, "mM", Range("between 0 and 100 M", 0, 1e5), in_time)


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
    """The keys that every compartment has. Processes add theirs in subclasses."""

    volume_fraction: Annotated[Varying, varying("", Range("above 0 and at most 1", 1e-12, 1))]
    static_charge: Annotated[Varying, varying("mM")] = Field("0 mM", validate_default=True)
    initial: Annotated[_InitialValues, _initial(is_cell=False)]
    _has_extent: bool = PrivateAttr(True)

    def model_post_init(self, known: Any) -> None:
        self._has_extent = not known.is_point

    @field_validator("initial")
    @classmethod
    def _is_complete(cls, initial: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """Solutes that are only in some compartments are checked later, with the whole case."""
        needed = context(info).everywhere + (["v_m"] if issubclass(cls, Cell) else [])
        if missing := [name for name in needed if name not in initial]:
            raise ValueError(f"add a value for {', '.join(missing)}")
        if list(initial.values()).count(None) > 1:
            raise ValueError("only one ion can be electroneutral")
        return initial

    @property
    def conducts(self) -> bool:
        """Whether ions move along the tissue in this compartment."""
        raise NotImplementedError

    @property
    def swells(self) -> bool:
        """Whether a process changes its volume."""
        return False


class Ecs(Compartment):
    clamped: StrictBool = False

    @property
    def conducts(self) -> bool:
        return self._has_extent and not self.clamped


class Cell(Compartment):
    initial: Annotated[_InitialValues, _initial(is_cell=True)]
    volume_fraction: Annotated[Varying, varying("", Range("between 0 and 1", 0, 1))]
    membrane_density: Annotated[Varying, varying("1/m", Range("between 0 and 1 /nm", 0, 1e9))]
    capacitance: Annotated[Varying, varying("uF/cm^2", Range("between 0 and 100 F/m^2", 0, 100))]
    transport: StrictBool = True

    @field_validator("volume_fraction", "membrane_density")
    @classmethod
    def _is_somewhere(cls, value: Varying) -> Varying:
        if all(part == 0 for part in value.parts):
            raise ValueError("0 is not physical; it must be above 0 somewhere, or remove the cell")
        return value

    @property
    def conducts(self) -> bool:
        return self._has_extent and self.transport


class Composition(Table):
    """What the tissue is made of."""

    temperature: Annotated[float, measured("K", Range("between 200 K and 400 K", 200, 400))]
    ions: dict[Identifier, Species] = Field(min_length=1)
    ecs: Ecs
    cells: Mapping[Identifier, Cell] = {}

    @property
    def compartments(self) -> dict[str, Compartment]:
        return {ECS: self.ecs, **self.cells}

    @property
    def swelling(self) -> list[str]:
        """The compartments whose volume fraction is a field. If any is, then the ecs is too."""
        cells = [n for n, cell in self.cells.items() if cell.swells]
        return [ECS, *cells] if cells or self.ecs.swells else []

    def solutes(self, compartment: str) -> dict[str, Species]:
        """The solutes that exist in a compartment."""
        return {
            k: s for k, s in self.ions.items() if compartment in (s.compartments or [compartment])
        }

    def per_volume(self, compartment: str) -> dict[str, Varying]:
        """The factor from a value per volume of the compartment to one per volume of tissue."""
        key = f"{compartment_key(compartment)}.{FRACTION}"
        return {key: self.compartments[compartment].volume_fraction}

    def per_area(self, cell: str | None) -> dict[str, Varying]:
        """The factor from a value per area of a cell's membrane to one per volume of tissue."""
        if not cell:
            return {}
        density = {f"cells.{cell}.membrane_density": self.cells[cell].membrane_density}
        return density | self.presence(cell)

    def presence(self, *compartments: str | None) -> dict[str, Varying]:
        """For each of these that may be absent in places, a factor that is zero there, else one."""
        fractions = {n: c.volume_fraction for n, c in self.cells.items() if n in compartments}
        return {
            f"cells.{n}.{FRACTION} above 0": value.where_positive()
            for n, value in fractions.items()
            if not all(isinstance(part, float) and part > 0 for part in value.parts)
        }

    def absent(
        self, key: str, compartments: Iterable[str | None], solutes: Iterable[str]
    ) -> Iterator[str]:
        """A message for each of the solutes that one of the compartments lacks."""
        for k in (k for k in dict.fromkeys(solutes) if k in self.ions):
            for n in (n for n in compartments if n and k not in self.solutes(n)):
                yield f"{key}: {k} does not exist in {n}; add {n} to ions.{k}.in, or leave {k} out"


def named_like(ion: str, solutes: Iterable[str]) -> list[str]:
    """The solutes that one of NEURON's ions may be. Capitals count only if a name is the same."""
    alike = [k for k in solutes if k.lower() == ion.lower()]
    return [ion] if ion in alike else alike
