"""The keys of a user's process, and the fields that it declares."""

import copy
import traceback
from collections import UserDict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.functional_validators import ModelWrapValidatorHandler

from edfem._formulas import units
from edfem._formulas.dimensions import Term, variable
from edfem._formulas.varying import ANY, POSITIVE, Varying
from edfem._model.custom.public import Field, Process
from edfem._model.keys.compartments import Composition
from edfem._model.keys.names import require_unreserved, table_at
from edfem._model.keys.tables import Switched
from edfem._model.keys.values import TimedParameters, parse_identifier, parse_varying
from edfem._support.errors import brief, unknown

_NOT_PYTHON = "expected an instance of a subclass of edfem.Process, which only Python can pass"


class OwnField(NamedTuple):
    unit: str
    initial: Varying
    scale: float | None  # in SI
    written: object  # its initial value as the user gave it


class WatchedParameters(UserDict[str, Any]):
    """It notes which parameters are read, so that one with no effect can be reported."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        super().__init__(parameters)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


def failure_of(code: Process, method: str, error: Exception) -> str:
    """What went wrong in a user's method, and on which of its lines."""
    home = getattr(getattr(type(code), method), "__code__", None)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if home and frame.filename == home.co_filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(code).__name__}.{method}{place} raised {type(error).__name__}: {error}"


def _instance(given: object) -> Process:
    if not isinstance(given, Process):
        raise ValueError(_NOT_PYTHON)
    return given


def _current(given: Mapping[str, Any]) -> Process:
    """The user's object, with its parameters as the case now has them."""
    code = copy.copy(_instance(given.get("code")))
    code.parameters = WatchedParameters(table_at(given, "parameters"))
    return code


def _declared(code: Process) -> list[Field]:
    try:
        fields = code.fields()
    except Exception as error:
        raise ValueError(failure_of(code, "fields", error)) from error
    if not isinstance(fields, list | tuple) or not all(isinstance(f, Field) for f in fields):
        raise ValueError(f"{type(code).__name__}.fields must return a list of edfem.Field")
    return list(fields)


def _own_field(field: Field, initial: object, info: ValidationInfo) -> OwnField:
    def with_unit(given: object) -> object:
        if isinstance(given, Mapping):
            return {region: with_unit(value) for region, value in given.items()}
        is_bare = isinstance(given, int | float) and field.unit != "1"
        return f"{given} {field.unit}" if is_bare else given

    parse_identifier(field.name)
    require_unreserved([field.name])
    if not isinstance(field.unit, str) or units.quantity(f"0 {field.unit}").value:
        raise ValueError('expected a unit that counts from zero, such as "mM", "K" or "1"')
    like, scale = "" if field.unit == "1" else field.unit, None
    if field.scale is not None:
        scale = POSITIVE.require(units.magnitude(with_unit(field.scale), like), field.scale)
    start = with_unit(initial)
    return OwnField(field.unit, parse_varying(start, info, like, ANY), scale, start)


class UserTable(Switched):
    is_code = True
    code: Annotated[Process, PlainValidator(_instance)]
    parameters: TimedParameters = {}
    initial: dict[str, Any] = {}
    _current: Process = PrivateAttr()
    _fields: dict[str, OwnField] = PrivateAttr()

    _unreserved = field_validator("parameters")(require_unreserved)

    @model_validator(mode="wrap")
    @classmethod
    def _from_python(
        cls, data: Any, validate: ModelWrapValidatorHandler[Self], info: ValidationInfo
    ) -> Self:
        if not (isinstance(data, dict) and "code" in data):
            raise ValueError(_NOT_PYTHON)
        return validate(data).with_fields(data, info)

    def with_fields(self, given: Mapping[str, Any], info: ValidationInfo) -> Self:
        """Complete the validation with what the user's code declares."""
        self._current, self._fields, known = _current(given), {}, type(self.code).parameters
        for name in (name for name in self.parameters if name not in known):
            raise ValueError(unknown("parameter", name, known))
        for field in _declared(self._current):
            try:
                own = _own_field(field, self.initial.get(str(field.name), field.initial), info)
            except ValueError as error:
                raise ValueError(f"the field {brief(field.name)}: {error}") from None
            if field.name in (*self._fields, *self.parameters):
                raise ValueError(f"two fields or parameters are called {field.name}; rename one")
            self._fields[field.name] = own
        for name in (name for name in self.initial if name not in self._fields):
            raise ValueError(f"initial: {unknown('field', name, self._fields)}")
        return self

    @property
    def current(self) -> Process:
        return self._current

    @property
    def own_fields(self) -> Mapping[str, OwnField]:
        return self._fields

    @property
    def field_count(self) -> int:
        return len(self._fields)

    @property
    def needing_space(self) -> list[str]:
        return [f".initial.{n}" for n, f in self._fields.items() if f.initial.uniform is None]

    # Its laws are not known until they are built, so these three assume the most.
    @property
    def may_read_the_time(self) -> bool:
        return True

    def carries_charge(self, tissue: Composition) -> bool:
        return True

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        if key.partition(".")[2] in (*tissue.compartments, "sources", "reactions", "initial"):
            yield f"{key}: this name is taken in results; choose another"
        for name in set(tissue.compartments) & {*self.parameters, *self._fields}:
            yield f"{key}: {name} is the name of a compartment; rename the field or parameter"

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        fields = f", with {', '.join(self._fields)}" * bool(self._fields)
        return "process", type(self.code).__name__ + fields

    def defaults(self, subtable: str) -> Mapping[str, object]:
        return {n: f.written for n, f in self._fields.items()} if subtable == "initial" else {}


def offered_names(data: Mapping[str, Any]) -> dict[str, Term]:
    """The fields of a case's processes, which any formula may read."""
    names: dict[str, Term] = {}
    for name in table_at(data, "processes"):
        with suppress(ValueError):  # reported under its own key
            fields = _declared(_current(table_at(data, "processes", name)))
            names |= {f"{name}.{field.name}": variable(str(field.unit)) for field in fields}
    return names
