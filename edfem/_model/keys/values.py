"""The kinds of value in a case: quantities, values that vary in space, and names."""

import keyword
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    StrictStr,
    ValidationInfo,
    model_validator,
)

from edfem._files.timeseries import read_course
from edfem._formulas import dimensions, units
from edfem._formulas.definitions import Trees
from edfem._formulas.formula import Formula
from edfem._formulas.mapped import FromMap
from edfem._formulas.varying import ANY, POSITIVE, FromFile, Part, Range, Varying
from edfem._model.keys.map_tables import is_a_map, mapped_value
from edfem._support.errors import brief, unknown

NEEDS_A_MESH = "needs space, and a case with no [mesh] is one point; remove it, or add [mesh]"


@dataclass
class Context:
    """What one key needs to know of the others, read leniently so that errors come in one pass."""

    directory: Path
    names: dict[str, list[str] | None]  # by kind; None if that table is itself broken
    valences: dict[str, object]
    everywhere: list[str]  # the solutes that are in every compartment
    symmetry: object = None
    is_point: bool = False  # the case has no mesh
    spread_in: int | None = None  # the dimensions that a source at a point spreads in, if known
    shared_names: dict[str, dimensions.Term] = field(default_factory=dict)  # of every formula
    observed_names: dict[str, dimensions.Term] = field(default_factory=dict)  # of observables
    definitions: Trees = field(default_factory=dict)  # of the table being validated
    valid_keys: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    maps: dict[int, list[FromMap]] = field(default_factory=dict)  # by the id of what names them
    formula_names: dict[str, dimensions.Term] | None = None  # of the table being validated

    def known(self, kind: str) -> list[str]:
        return self.names[kind] or []

    def require(self, kind: str, name: object) -> str:
        valid = self.names[kind]
        if not isinstance(name, str) or (valid is not None and name not in valid):
            raise ValueError(unknown(kind, name, valid or []))
        return name


def context(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


class Table(BaseModel):
    """A table of the case file."""

    # A case uses few of the tables, and building them all would slow every start.
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _note_unknown_keys(cls, data: Any, info: ValidationInfo) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in set(data) - set(keys) if isinstance(data, dict) else ():
            context(info).valid_keys[key, brief(data[key])] = keys
        return data


def one_of(*kinds: Any) -> PlainValidator:
    """Validate a table as the kind that its `type` key names."""
    by_name = {kind.model_fields["type"].default: kind for kind in kinds}

    def validate(data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict) or "type" not in data:
            raise ValueError(f"expected a table with a 'type': one of {', '.join(by_name)}")
        if str(data["type"]) not in by_name:
            raise ValueError(unknown("type", data["type"], by_name))
        return by_name[data["type"]].model_validate(data, context=info.context)

    return PlainValidator(validate)


_MAP_FILE = re.compile(r"(?i).*\.((nii|gii)(\.gz)?|mg[hz]|png|tiff?|npy)")


def measured(like: str, allowed: Range = ANY) -> PlainValidator:
    return PlainValidator(lambda given: allowed.require(units.magnitude(given, like), given))


def in_space(
    given: object, like: str | None, allowed: Range, names: Mapping[str, dimensions.Term] = {}
) -> tuple[float | Formula, units.Dimension]:
    """A quantity, or a formula in x, y, z and the other names, with its dimension."""
    try:
        value, dimension = units.quantity(given)
    except ValueError:
        if isinstance(given, str) and _MAP_FILE.fullmatch(given):
            raise ValueError(f"here a file is a map; write {{ map = {brief(given)} }}") from None
        if not isinstance(given, str) or re.match(
            r"\s*[-+−]?[\d.,]++(e[-+]?\d+)?+\s*[^-+*/^\s]", given
        ):
            raise
        formula, dimension = dimensions.check(given, {**dimensions.position(), **names}, like)
        if formula.variables:
            return formula, dimension
        return allowed.require(formula.evaluate(float), given), dimension
    return allowed.require(
        value if like is None else units.magnitude(given, like), given
    ), dimension


def placed(
    given: object,
    info: ValidationInfo,
    like: str | None,
    allowed: Range,
    names: Mapping[str, dimensions.Term] = {},
) -> tuple[Part, units.Dimension]:
    """Like `in_space`, but it may also be a map."""
    if not is_a_map(given):
        return in_space(given, like, allowed, names)
    if (known := context(info)).is_point:
        raise ValueError(f"a map {NEEDS_A_MESH}")
    found, dimension = mapped_value(given, like, known.directory)
    known.maps.setdefault(id(given), []).append(found)
    return found, dimension


def by_region(given: object, info: ValidationInfo, parse: Callable[[Any], Any]) -> tuple[Any, dict]:
    """Split `{ default = ..., region = ... }` into the default and the regions' values."""
    if not isinstance(given, dict) or is_a_map(given):
        return parse(given), {}
    if "default" not in given:
        if "file" in given:
            raise ValueError(f"here a file is a map; write {{ map = {brief(given['file'])} }}")
        raise ValueError("a value by region needs a 'default', for the rest of the tissue")
    regions = [context(info).require("region", name) for name in given if name != "default"]
    return parse(given["default"]), {name: parse(given[name]) for name in regions}


def parse_varying(
    given: object, info: ValidationInfo, like: str | None, allowed: Range, in_time: bool = False
) -> Varying:
    """With `in_time`, it may also be a formula in t, or a table that names a CSV file."""
    if in_time and isinstance(given, dict) and "file" in given and "default" not in given:
        return _recorded(given, info, like, allowed)
    names = {"t": dimensions.variable("s")} if in_time else {}
    try:
        (default, dimension), regions = by_region(
            given, info, lambda v: placed(v, info, like, allowed, names)
        )
    except ValueError as error:
        if "unknown name 't'" not in str(error):
            raise
        raise ValueError(
            "this key cannot follow the time t; a source can, through during, pulses, "
            'or the flux of type = "formula"'
        ) from None
    if like is None and any(found != dimension for _, found in regions.values()):
        raise ValueError("the regions' values and the default need units of the same kind")
    return Varying(default, {name: pair[0] for name, pair in regions.items()}, allowed, dimension)


def _recorded(
    given: dict[str, Any], info: ValidationInfo, like: str | None, allowed: Range
) -> Varying:
    keys = ("file", "column", "time_unit", "unit", "time_column")
    for key, value in given.items():
        if key not in keys:
            raise ValueError(unknown("key", key, keys))
        if not isinstance(value, str):
            raise ValueError(f"{key} must be text in quotes")
    if like is None and "unit" not in given:
        raise ValueError('say what the values in the file are, as in unit = "mM"')
    file, like = parse_path(given["file"], info), given["unit"] if like is None else like or "1"
    course = read_course(file, like, *map(given.get, keys[1:]))
    if (wrong := course.times[~allowed.holds(course.values)]).size:
        raise ValueError(f"{file.name}: at t = {wrong[0]:g} s the value must be {allowed.wording}")
    return Varying(FromFile(file, course), {}, allowed, units.unit(like).dimension)


def varying(like: str | None, allowed: Range = ANY, in_time: bool = False) -> PlainValidator:
    return PlainValidator(lambda given, info: parse_varying(given, info, like, allowed, in_time))


def _reference(kind: str) -> PlainValidator:
    return PlainValidator(lambda name, info: context(info).require(kind, name))


def _charged_ion(name: object, info: ValidationInfo) -> str:
    ion = context(info).require("ion", name)
    if context(info).valences.get(ion) == 0:
        raise ValueError(f"{ion} has no charge, so it carries no current; name a charged ion")
    return ion


def parse_identifier(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[^\W\d_]\w{0,59}", name)):
        raise ValueError("formulas use this name, so start it with a letter and use only letters, "
                         "digits and _ (Ca, not Ca2+)")  # fmt: skip
    if keyword.iskeyword(name):
        raise ValueError("this word is reserved; choose another name")
    return name


def _label(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w +-]{0,59}", name)):
        raise ValueError("results use this name, so use only letters, digits, spaces, _, + and -")
    return name


def parse_whole(given: object, low: float, high: float) -> int:
    if isinstance(given, bool) or not isinstance(given, int | float) or given % 1:
        raise ValueError(f"expected a whole number, not {brief(given)}")
    if not low <= given <= high:
        raise ValueError(f"{brief(given)} is out of range; use {low:g} to {high:g}")
    return int(given)


def whole(low: float, high: float) -> PlainValidator:
    return PlainValidator(lambda given: parse_whole(given, low, high))


def parse_path(given: object, info: ValidationInfo) -> Path:
    if not isinstance(given, str) or "\0" in given:
        raise ValueError("expected a path in quotes")
    return context(info).directory / given.replace("\\", "/")


def parse_interval(given: object, like: str) -> tuple[float, float]:
    if not isinstance(given, list) or len(given) != 2:
        raise ValueError(f'expected a start and an end, as in ["0 {like}", "30 {like}"]')
    low, high = (units.magnitude(end, like) for end in given)
    if low >= high:
        raise ValueError(f"{brief(given)} is reversed or empty; put the smaller value first")
    return low, high


def _tag(given: object) -> str | int:
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise ValueError("expected the name or the number of a physical group")
    return given


Tag = Annotated[StrictStr | StrictInt, PlainValidator(_tag)]


Side = Literal["x_min", "x_max", "y_min", "y_max", "z_min", "z_max", "all"]

AS_LIST = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
PER_AXIS = (Field(min_length=1, max_length=3), AS_LIST)
Point = Annotated[tuple[Annotated[float, measured("um")], ...], *PER_AXIS]
Ion = Annotated[str, _reference("ion")]
ChargedIon = Annotated[str, PlainValidator(_charged_ion)]
RegionName = Annotated[str, _reference("region")]
CellName = Annotated[str, _reference("cell")]
CompartmentName = Annotated[str, _reference("compartment")]
Identifier = Annotated[str, PlainValidator(parse_identifier)]
Label = Annotated[str, PlainValidator(_label)]
Stoichiometry = dict[Ion, Annotated[float, measured("")]]
Parameters = dict[Identifier, Annotated[Varying, varying(None)]]
TimedParameters = dict[Identifier, Annotated[Varying, varying(None, in_time=True)]]
CompartmentNames = Annotated[list[CompartmentName], Field(min_length=1), AS_LIST]
Duration = Annotated[float, measured("s", POSITIVE)]
