"""The keys of each kind of source."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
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
from edfem._model.keys.compartments import ECS, Composition
from edfem._model.keys.names import Definitions, declare_names, parse_formula, require_unreserved
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import NamedFile, Switched
from edfem._model.keys.values import (
    CellName,
    ChargedIon,
    CompartmentName,
    Context,
    Ion,
    Parameters,
    Point,
    Stoichiometry,
    context,
    parse_path,
    parse_varying,
    varying,
)

type _Units = tuple[str, str, str]  # of a strength per area, per volume, and in total

_FLUX, _RATE = ("mol/m^2/s", "mM/s", "mol/s"), ("m/s", "1/s", "m^3/s")
_CURRENT = ("A/m^2", "A/m^3", "A")


def _like(data: Mapping[str, Any], info: ValidationInfo, kinds: _Units) -> str | None:
    """The unit of a source's strength. None if what decides it is wrong, and reported itself."""
    if not {"per_area_of", "at"} <= data.keys():
        return None
    if not data["at"]:
        return kinds[0] if data["per_area_of"] else kinds[1]
    return kinds[2] + ("/m^2", "/m", "")[_spread_in(data["at"], context(info)) - 1]


def _spread_in(point: tuple[float, ...], known: Context) -> int:
    """On a 2D mesh a point stands for a line, and on a 1D mesh for a plane."""
    swept = {"cylindrical": 1, "spherical": 2}.get(str(known.symmetry), 0)
    return known.spread_in or min(len(point) + swept, 3)


def _explained(error: ValueError, info: ValidationInfo, kinds: _Units) -> ValueError:
    hint = f" ({kinds[0]} with per_area_of, {kinds[1]} without)"
    if info.data.get("at"):
        hint = (
            f" (a point is a plane in 1D and a line in 2D; for {kinds[2]}, set mesh.symmetry or "
            "mesh.thickness)"
        )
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
    counter_charge: Literal["static"] | None = None
    is_stimulus = True
    _spread_in: int = PrivateAttr()

    def model_post_init(self, known: Any) -> None:
        self._spread_in = _spread_in(self.at or (), known)

    @property
    def spread_in(self) -> int:
        """The number of dimensions that the unit of a source at a point was read for."""
        return self._spread_in

    @field_validator("at", "per_area_of")
    @classmethod
    def _has_one_place(cls, given: object, info: ValidationInfo) -> object:
        if info.data.get("region" if info.field_name == "at" else "at"):
            raise ValueError("a source at a point has neither region nor per_area_of; remove one")
        return given

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        raise NotImplementedError

    @property
    def is_at_a_point(self) -> bool:
        return bool(self.at)

    @property
    def needing_space(self) -> list[str]:
        return [".at"] if self.at else []

    def net_valence(self, tissue: Composition) -> float:
        """The charge that a unit of its flux moves."""
        net = sum(tissue.ions[k].valence * count for k, count in self.stoichiometry.items())
        return net if abs(net) > 1e-12 else 0.0

    def counter_charged(self, tissue: Composition) -> dict[str, float]:
        is_needed = self.counter_charge and self.net_valence(tissue)
        sides = {self.into: 1.0, self.out_of: -1.0} if is_needed else {}
        return {n: sign for n, sign in sides.items() if n and not (n == ECS and tissue.ecs.clamped)}

    def carries_charge(self, tissue: Composition) -> bool:
        return bool(self.net_valence(tissue) and not (self.out_of or self.counter_charge))

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        yield from tissue.absent(key, [self.into, self.out_of], self.stoichiometry)
        yield from self.reads_absent(key, tissue, {})
        if self.into == self.out_of:
            yield f"{key}.out_of: it is the same as 'into'; name another compartment"
        elif tissue.ecs.clamped and self.into == ECS and self.out_of is None:
            yield f"{key}: the ecs is clamped, so this does nothing; set 'into' to a cell"

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        place = "at a point" if self.at else f"in {self.region or 'all tissue'}"
        return "source", f"{self.type}, {place}"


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
    towards: Annotated[Varying, varying("mM", NOT_NEGATIVE, in_time=True)] | None = None

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        yield from super().problems(key, tissue)
        yield from tissue.absent(key, [self.into], [self.follows])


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

    @property
    def is_dosed(self) -> bool:
        return "t" in self.flux.variables and not self.feeds_back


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
    def strength(self) -> Course:
        return self._course

    @property
    def is_dosed(self) -> bool:
        return True


SOURCE_KINDS = (Constant, Decay, Current, FormulaSource, TimeCourse)


def course_files(spec: TissueSpec, before: int) -> dict[str, NamedFile]:
    return {
        f"{key}.file": NamedFile(source.file, f"inputs/source-{number}.csv")
        for number, (key, source) in enumerate(spec.tables_of(Source).items(), start=1)
        if isinstance(source, TimeCourse)
    }
