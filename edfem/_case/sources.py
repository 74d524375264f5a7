"""The keys of sources and boundaries, and when each is on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    StrictInt,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from edfem._case.mechanisms import declare_names, parse_formula, require_unreserved
from edfem._case.values import (
    ANY,
    NOT_NEGATIVE,
    CellName,
    ChargedIon,
    CompartmentName,
    Duration,
    Ion,
    Parameters,
    Range,
    RegionName,
    Stoichiometry,
    Table,
    Varying,
    context,
    measured,
    one_of,
    parse_interval,
    parse_path,
    parse_varying,
    varying,
    whole,
)
from edfem._text import limits
from edfem._text.course import Course, read_course
from edfem._text.dimensions import variable
from edfem._text.formula import INITIAL, Formula

ELECTRONEUTRAL = "electroneutral"


def _windows(given: object) -> tuple[tuple[float, float], ...]:
    several = isinstance(given, list) and given and isinstance(given[0], list)
    return tuple(parse_interval(window, "s") for window in (given if several else [given]))  # type: ignore[attr-defined]


class Pulses(Table):
    start: Annotated[float, measured("s", NOT_NEGATIVE)] = 0.0
    width: Duration
    period: Duration
    count: Annotated[int, whole(1, limits.PULSES)]

    @model_validator(mode="after")
    def _leaves_a_gap(self) -> "Pulses":
        if self.width >= self.period:
            raise ValueError("the width must be shorter than the period")
        return self


class Timed(Table):
    """On within the windows of `during`, and within the pulses; always, if neither is given."""

    during: Annotated[tuple[tuple[float, float], ...], PlainValidator(_windows)] | None = None
    pulses: Pulses | None = None

    def windows(self) -> list[np.ndarray]:
        """Sets of (start, end) rows. The source is on where it is inside a row of every set."""
        sets = [np.array(self.during)] if self.during else []
        if train := self.pulses:
            starts = train.start + train.period * np.arange(train.count)
            edges = np.column_stack([starts, starts + train.width])
            # Rounded, so that an edge meant to fall on an output time does.
            sets.append(np.array([float(f"{edge:.15g}") for edge in edges.flat]).reshape(-1, 2))
        return sets


def _like(info: ValidationInfo, per_area: str, per_volume: str) -> str | None:
    if "per_area_of" not in info.data:  # it is wrong itself, and reported under its own key
        return None
    return per_area if info.data["per_area_of"] else per_volume


def _per_area_or_volume(per_area: str, per_volume: str, allowed: Range = ANY) -> PlainValidator:
    def validate(given: object, info: ValidationInfo) -> Varying:
        try:
            return parse_varying(given, info, _like(info, per_area, per_volume), allowed)
        except ValueError as error:
            hint = f" ({per_area} with per_area_of, {per_volume} without)"
            raise ValueError(f"{error}{hint if 'unit' in str(error) else ''}") from None

    return PlainValidator(validate)


class Source(Timed):
    type: str
    region: RegionName | None = None
    per_area_of: CellName | None = None
    into: CompartmentName = "ecs"
    out_of: CompartmentName | None = None

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        raise NotImplementedError

    @property
    def values(self) -> Mapping[str, Varying]:
        return {name: value for name, value in self if isinstance(value, Varying)}

    @property
    def formulas(self) -> list[Formula]:
        return []


class _OfIons(Source):
    ions: Stoichiometry = Field(min_length=1)

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return self.ions


class Constant(_OfIons):
    type: str = "constant"
    flux: Annotated[Varying, _per_area_or_volume("mol/m^2/s", "mM/s")]


class Decay(_OfIons):
    type: str = "decay"
    follows: Ion
    rate: Annotated[Varying, _per_area_or_volume("m/s", "1/s", NOT_NEGATIVE)]
    towards: Annotated[Varying, varying("mM", NOT_NEGATIVE)] | None = None


class Current(Source):
    type: str = "current"
    ion: ChargedIon
    current_density: Annotated[Varying, _per_area_or_volume("A/m^2", "A/m^3")]

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return {self.ion: 1.0}


def _source_formula(text: object, info: ValidationInfo) -> Formula | None:
    return parse_formula(text, info, _like(info, "mol/m^2/s", "mM/s"))


class FormulaSource(_OfIons):
    type: str = "formula"
    parameters: Parameters = {}
    flux: Annotated[Formula, PlainValidator(_source_formula)]

    _unreserved = field_validator("parameters")(require_unreserved)

    @model_validator(mode="before")
    @classmethod
    def _declare_names(cls, data: Any, info: ValidationInfo) -> Any:
        known = context(info).known
        names = {f"{n}.{k}": variable("mM") for n in known("compartment") for k in known("ion")}
        declare_names(names | {f"{n}.v_m": variable("mV") for n in known("cell")}, data, info)
        return data

    @property
    def values(self) -> Mapping[str, Varying]:
        return {f"parameters.{name}": value for name, value in self.parameters.items()}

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
    def _read(self) -> "TimeCourse":
        like = "mol/m^2/s" if self.per_area_of else "mM/s"
        self._course = read_course(
            self.file, like, self.column, self.time_unit, self.unit, self.time_column
        )
        return self

    @property
    def course(self) -> Course:
        return self._course


def _tag(given: object) -> str | int:
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise ValueError("expected the name or the number of a physical group")
    return given


Tag = Annotated[StrictStr | StrictInt, PlainValidator(_tag)]


class Boundary(Table):
    type: str
    side: Literal["x_min", "x_max", "y_min", "y_max", "z_min", "z_max", "all"] | None = None
    tag: Tag | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> "Boundary":
        if (self.side is None) == (self.tag is None):
            raise ValueError("give either a side or a tag")
        return self


def parse_concentration(given: object, info: ValidationInfo) -> Varying | None:
    """None stands for the ion that balances the charge."""
    if given == ELECTRONEUTRAL:
        return None
    return parse_varying(given, info, "mM", Range("between 0 and 100 M", 0, 1e5))


class Bath(Boundary):
    type: str = "bath"
    concentrations: dict[Ion, Annotated[Varying | None, PlainValidator(parse_concentration)]] = {}
    potential: Annotated[float, measured("mV")] = 0.0

    def is_like(self, other: "Bath") -> bool:
        """Whether the two are known to hold the same solution at the same potential."""
        own, others = (
            {
                k: c and (c if c.uniform is None else c.uniform)
                for k, c in bath.concentrations.items()
            }
            for bath in (self, other)
        )
        return own == others and self.potential == other.potential


class Electrode(Boundary, Timed):
    type: str = "current"
    ion: ChargedIon
    current_density: Annotated[float, measured("A/m^2")]


SOURCE_KINDS = (Constant, Decay, Current, FormulaSource, TimeCourse)
BOUNDARY_KINDS = (Bath, Electrode)
AnySource = Annotated[Source, one_of(*SOURCE_KINDS)]
AnyBoundary = Annotated[Boundary, one_of(*BOUNDARY_KINDS)]
