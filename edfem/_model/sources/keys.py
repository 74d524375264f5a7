"""The keys of sources and boundaries, and when each is on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    PlainValidator,
    PrivateAttr,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from edfem._files.timeseries import read_course
from edfem._formulas.course import Course
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import ANY, NOT_NEGATIVE, Range, Varying
from edfem._model.keys.names import Definitions, declare_names, parse_formula, require_unreserved
from edfem._model.keys.tables import Switched, Timed
from edfem._model.keys.values import (
    CellName,
    ChargedIon,
    CompartmentName,
    Ion,
    Parameters,
    Point,
    Stoichiometry,
    Table,
    Tag,
    context,
    measured,
    one_of,
    parse_path,
    parse_varying,
    varying,
)
from edfem._model.recordings.keys import Recording

ELECTRONEUTRAL = "electroneutral"


type _Units = tuple[str, str, str]  # of a strength per area, per volume, and in total

_FLUX, _RATE = ("mol/m^2/s", "mM/s", "mol/s"), ("m/s", "1/s", "m^3/s")
_CURRENT = ("A/m^2", "A/m^3", "A")


def _like(data: Mapping[str, Any], info: ValidationInfo, kinds: _Units) -> str | None:
    """The unit of a source's strength. None if what decides it is wrong, and reported itself."""
    if not {"per_area_of", "at"} <= data.keys():
        return None
    if not data["at"]:
        return kinds[0] if data["per_area_of"] else kinds[1]
    # On a 2D mesh a point stands for a line, and on a 1D mesh for a plane.
    swept = {"cylindrical": 1, "spherical": 2}.get(str(context(info).symmetry), 0)
    return kinds[2] + ("/m^2", "/m", "")[min(len(data["at"]) + swept, 3) - 1]


def _explained(error: ValueError, info: ValidationInfo, kinds: _Units) -> ValueError:
    hint = f" ({kinds[0]} with per_area_of, {kinds[1]} without)"
    if info.data.get("at"):
        hint = f" (a point is a plane in 1D and a line in 2D; for {kinds[2]}, set mesh.symmetry)"
        hint *= _like(info.data, info, kinds) != kinds[2]
    return ValueError(f"{error}{hint if 'unit' in str(error) else ''}")


def _strength(kinds: _Units, allowed: Range = ANY) -> PlainValidator:
    def validate(given: object, info: ValidationInfo) -> Varying:
        try:
            return parse_varying(given, info, _like(info.data, info, kinds), allowed)
        except ValueError as error:
            raise _explained(error, info, kinds) from None

    return PlainValidator(validate)


class Source(Switched):
    type: str
    at: Point | None = None
    per_area_of: CellName | None = None
    into: CompartmentName = "ecs"
    out_of: CompartmentName | None = None

    @field_validator("at", "per_area_of")
    @classmethod
    def _has_one_place(cls, given: object, info: ValidationInfo) -> object:
        if info.data.get("region" if info.field_name == "at" else "at"):
            raise ValueError("a source at a point has neither region nor per_area_of; remove one")
        return given

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        raise NotImplementedError


class _OfIons(Source):
    ions: Stoichiometry = Field(min_length=1)

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return self.ions


class Constant(_OfIons):
    type: str = "constant"
    flux: Annotated[Varying, _strength(_FLUX)]


class Decay(_OfIons):
    type: str = "decay"
    follows: Ion
    rate: Annotated[Varying, _strength(_RATE, NOT_NEGATIVE)]
    towards: Annotated[Varying, varying("mM", NOT_NEGATIVE)] | None = None


class Current(Source):
    type: str = "current"
    ion: ChargedIon
    current_density: Annotated[Varying, _strength(_CURRENT)] | None = None
    current: Annotated[Varying, _strength(_CURRENT)] | None = None

    @model_validator(mode="after")
    def _has_its_strength(self) -> "Current":
        wanted = "current" if self.at else "current_density"
        if self.model_fields_set & {"current", "current_density"} != {wanted}:
            raise ValueError(
                f"give {wanted}: a source at a point has a current, and others a density"
            )
        return self

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return {self.ion: 1.0}


def _source_formula(text: object, info: ValidationInfo) -> Formula | None:
    try:
        return parse_formula(text, info, _like(info.data, info, _FLUX))
    except ValueError as error:
        raise (_explained(error, info, _FLUX) if info.data.get("at") else error) from None


class FormulaSource(_OfIons):
    type: str = "formula"
    parameters: Parameters = {}
    define: Definitions = {}
    flux: Annotated[Formula, PlainValidator(_source_formula)]

    _unreserved = field_validator("parameters", "define")(require_unreserved)

    @model_validator(mode="before")
    @classmethod
    def _declare_names(cls, data: object, info: ValidationInfo) -> object:
        declare_names({}, data, info)
        return data

    @property
    def formulas(self) -> list[Formula]:
        return [self.flux]

    @property
    def feeds_back(self) -> bool:
        """Whether the flux depends on the state."""
        return any("." in name and not name.startswith(INITIAL) for name in self.flux.variables)


class TimeCourse(_OfIons):
    type: str = "time_course"
    file: Annotated[Path, PlainValidator(parse_path)]
    column: StrictStr | None = None
    time_column: StrictStr | None = None
    time_unit: StrictStr | None = None
    unit: StrictStr | None = None
    _course: Course = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> "TimeCourse":
        like = str(_like(dict(self), info, _FLUX))
        self._course = read_course(
            self.file, like, self.column, self.time_unit, self.unit, self.time_column
        )
        return self

    @property
    def course(self) -> Course:
        return self._course


class Boundary(Table):
    type: str
    side: Literal["x_min", "x_max", "y_min", "y_max", "z_min", "z_max", "all"] | None = None
    tag: Tag | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> "Boundary":
        if (self.side is None) == (self.tag is None):
            raise ValueError("give either a side or a tag")
        return self


def parse_concentration(
    given: object, info: ValidationInfo, in_time: bool = False
) -> Varying | None:
    """None stands for the ion that balances the charge."""
    if given == ELECTRONEUTRAL:
        return None
    return parse_varying(given, info, "mM", Range("between 0 and 100 M", 0, 1e5), in_time)


class Bath(Boundary):
    type: str = "bath"
    concentrations: dict[
        Ion,
        Annotated[
            Varying | None, PlainValidator(lambda c, info: parse_concentration(c, info, True))
        ],
    ] = {}
    potential: Annotated[Varying, varying("mV", in_time=True)] = Field(
        "0 mV", validate_default=True
    )

    @property
    def values(self) -> Mapping[str, Varying]:
        given = {f"concentrations.{k}": c for k, c in self.concentrations.items() if c}
        return given | {"potential": self.potential}

    def is_like(self, other: "Bath") -> bool:
        """Whether the two are known to hold the same solution at the same potential."""
        return self._given == other._given

    _given: object = PrivateAttr()

    @model_validator(mode="wrap")
    @classmethod
    def _remember(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        bath = validate(data)
        texts = {f"concentrations.{k}": c for k, c in data.get("concentrations", {}).items()}
        texts["potential"] = data.get("potential")
        numbers = {key: v.uniform for key, v in bath.values.items() if v.uniform is not None}
        bath._given = texts | numbers
        return bath


class Electrode(Boundary, Timed):
    type: str = "current"
    ion: ChargedIon
    current_density: Annotated[float, measured("A/m^2")]


SOURCE_KINDS = (Constant, Decay, Current, FormulaSource, TimeCourse, Recording)
BOUNDARY_KINDS = (Bath, Electrode)
AnySource = Annotated[Source | Recording, one_of(*SOURCE_KINDS)]
AnyBoundary = Annotated[Boundary, one_of(*BOUNDARY_KINDS)]
