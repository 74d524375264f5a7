"""The keys of each kind of membrane mechanism."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from edfem._case.custom import Mechanism
from edfem._case.values import (
    ANY,
    NOT_NEGATIVE,
    POSITIVE,
    ChargedIon,
    Identifier,
    Ion,
    Parameters,
    Stoichiometry,
    Table,
    Varying,
    context,
    one_of,
    parse_varying,
    varying,
)
from edfem._errors import unknown
from edfem._text import dimensions
from edfem._text.dimensions import Term, variable
from edfem._text.formula import Formula

Conductance = Annotated[Varying, varying("S/m^2", NOT_NEGATIVE)]
Rate = Annotated[Varying, varying("mol/m^2/s", NOT_NEGATIVE)]
Concentration = Annotated[Varying, varying("mM", POSITIVE)]
Potential = Annotated[Varying, varying("mV")]
_RESERVED = ("t", "x", "y", "z", "v_m", "inside", "outside", "initial", "flux")


def declare_names(own: dict[str, Term], table: dict[str, Any], info: ValidationInfo) -> None:
    """Set the names that the formulas of this mechanism or source may use."""
    names = {"t": variable("s"), "T": variable("K"), **dimensions.position(), **own}
    parameters = table.get("parameters")
    for name, given in parameters.items() if isinstance(parameters, dict) else ():
        try:
            value = parse_varying(given, info, None, ANY)
        except ValueError:  # reported under its own key
            context(info).formula_names = None
            return
        names[name] = Term(value.dimension, value.uniform)
    context(info).formula_names = names


def parse_formula(text: object, info: ValidationInfo, like: str | None) -> Formula | None:
    names = context(info).formula_names
    return None if names is None else dimensions.check(text, names, like)[0]


def require_unreserved(names: Any) -> Any:
    for name in names:
        if name in _RESERVED:
            raise ValueError(f"{name!r} already has a meaning in formulas; choose another name")
    return names


class MechanismTable(Table):
    type: str
    moves: ClassVar[dict[str, float]] = {}
    gated_by: ClassVar[tuple[str, ...]] = ()

    @field_validator("type")
    @classmethod
    def _has_its_ions(cls, kind: str, info: ValidationInfo) -> str:
        present = context(info).names["ion"]
        if missing := [ion for ion in cls.moves if present is not None and ion not in present]:
            raise ValueError(f"{kind} moves {' and '.join(missing)}; add that under [ions]")
        return kind

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return self.moves

    @property
    def gate_names(self) -> tuple[str, ...]:
        return self.gated_by

    @property
    def values(self) -> Mapping[str, Varying]:
        """The parameters, by their key below the mechanism's."""
        return {name: value for name, value in self if isinstance(value, Varying)}

    @property
    def formulas(self) -> list[Formula]:
        return []


class _OneIon(MechanismTable):
    ion: Ion

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return {self.ion: 1.0}


class Leak(_OneIon):
    type: str = "leak"
    ion: ChargedIon
    conductance: Conductance
    reversal: Potential | None = None


class Ghk(_OneIon):
    type: str = "ghk"
    permeability: Annotated[Varying, varying("m/s", NOT_NEGATIVE)]


class Kir(MechanismTable):
    type: str = "kir"
    moves = {"K": 1.0}
    conductance: Conductance
    reference_K: Concentration | None = None
    reference_E: Potential | None = None


class Pump(MechanismTable):
    type: str = "na_k_pump"
    moves = {"Na": 3.0, "K": -2.0}
    max_rate: Rate
    half_K: Concentration
    half_Na: Concentration


class Nkcc1(MechanismTable):
    type: str = "nkcc1"
    moves = {"Na": 1.0, "K": 1.0, "Cl": 2.0}
    rate: Rate


class Kcc(MechanismTable):
    type: str = "kcc"
    moves = {"K": 1.0, "Cl": 1.0}
    rate: Rate


class _HodgkinHuxley(MechanismTable):
    conductance: Conductance
    reversal: Potential | None = None
    rate_factor: Annotated[Varying, varying("", POSITIVE)] = Field(1, validate_default=True)


class HhNa(_HodgkinHuxley):
    type: str = "hh_na"
    moves = {"Na": 1.0}
    gated_by = ("m", "h")


class HhK(_HodgkinHuxley):
    type: str = "hh_k"
    moves = {"K": 1.0}
    gated_by = ("n",)


def _membrane_formula(like: str) -> PlainValidator:
    return PlainValidator(lambda text, info: parse_formula(text, info, like))


class Gate(Table):
    steady: Annotated[Formula, _membrane_formula("")] | None = None
    tau: Annotated[Formula, _membrane_formula("s")] | None = None
    alpha: Annotated[Formula, _membrane_formula("1/s")] | None = None
    beta: Annotated[Formula, _membrane_formula("1/s")] | None = None

    @model_validator(mode="after")
    def _one_pair(self) -> "Gate":
        if self.model_fields_set not in ({"steady", "tau"}, {"alpha", "beta"}):
            raise ValueError("give either steady and tau, or alpha and beta")
        if self.tau and not self.tau.variables and self.tau.evaluate(float) <= 0:
            raise ValueError("tau must be above zero")
        return self


class _Declared(MechanismTable):
    ions: Stoichiometry = Field(min_length=1)
    parameters: Parameters = {}

    _unreserved = field_validator("parameters")(require_unreserved)

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return self.ions

    @property
    def values(self) -> Mapping[str, Varying]:
        return {f"parameters.{name}": value for name, value in self.parameters.items()}


class FormulaMechanism(_Declared):
    type: str = "formula"
    gates: dict[Identifier, Gate] = {}
    flux: Annotated[Formula, _membrane_formula("mol/m^2/s")]

    @model_validator(mode="before")
    @classmethod
    def _declare_names(cls, data: Any, info: ValidationInfo) -> Any:
        known, gates = context(info), data.get("gates")
        names = {"v_m": variable("mV")}
        for ion in known.known("ion"):
            names |= {f"{side}.{ion}": variable("mM") for side in ("inside", "outside")}
            names |= {f"E.{ion}": variable("mV")} if known.valences.get(ion) != 0 else {}
        names |= dict.fromkeys(gates if isinstance(gates, dict) else (), variable(""))
        declare_names(names, data, info)
        return data

    @field_validator("gates")
    @classmethod
    def _distinct(cls, gates: dict[str, Gate], info: ValidationInfo) -> dict[str, Gate]:
        if both := set(gates) & set(info.data.get("parameters", ())):
            raise ValueError(f"{both.pop()!r} is both a gate and a parameter; rename one")
        return require_unreserved(gates)

    @property
    def gate_names(self) -> tuple[str, ...]:
        return tuple(self.gates)

    @property
    def formulas(self) -> list[Formula]:
        return [self.flux, *(rate for gate in self.gates.values() for _, rate in gate if rate)]


def _instance(given: object) -> Mechanism:
    if not isinstance(given, Mechanism):
        raise ValueError("a case file cannot hold Python code; pass an edfem.Mechanism from Python")
    for name in given.parameters:
        if name not in type(given).parameters:
            raise ValueError(unknown("parameter", name, type(given).parameters))
    require_unreserved(given.gates)
    return given


class PythonMechanism(_Declared):
    type: str = "python"
    code: Annotated[Mechanism, PlainValidator(_instance)]

    @property
    def gate_names(self) -> tuple[str, ...]:
        return tuple(self.code.gates)


KINDS = (Leak, Kir, Pump, Nkcc1, Kcc, Ghk, HhNa, HhK, FormulaMechanism, PythonMechanism)
AnyMechanism = Annotated[MechanismTable, one_of(*KINDS)]
