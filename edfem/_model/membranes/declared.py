"""The keys of mechanisms that users declare themselves, by formulas or in Python."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.functional_validators import ModelWrapValidatorHandler

from edfem._formulas import units
from edfem._formulas.dimensions import Term, variable
from edfem._formulas.formula import Formula
from edfem._formulas.varying import POSITIVE, Range, Varying
from edfem._model.keys.names import (
    Definitions,
    declare_names,
    formula_in,
    parse_formula,
    require_unreserved,
    stated_states,
    table_at,
)
from edfem._model.keys.values import (
    Identifier,
    Ion,
    Stoichiometry,
    Table,
    TimedParameters,
    context,
    varying,
)
from edfem._model.membranes.keys import LocalState, MechanismTable
from edfem._model.membranes.python import Mechanism
from edfem._support.errors import unknown

_USUAL = {"1": 1.0, "mV": 0.02, "mM": 1e-4}  # a state's scale in SI, by its unit


class Gate(Table):
    steady: Annotated[Formula, formula_in("")] | None = None
    tau: Annotated[Formula, formula_in("s")] | None = None
    alpha: Annotated[Formula, formula_in("1/s")] | None = None
    beta: Annotated[Formula, formula_in("1/s")] | None = None
    initial: Annotated[Varying, varying("", Range("between 0 and 1", 0, 1))] | None = None

    @model_validator(mode="after")
    def _one_pair(self) -> "Gate":
        if self.model_fields_set - {"initial"} not in ({"steady", "tau"}, {"alpha", "beta"}):
            raise ValueError("give either steady and tau, or alpha and beta")
        if self.tau and not self.tau.variables and self.tau.evaluate(float) <= 0:
            raise ValueError("tau must be above zero")
        return self


class StateKeys(Table):
    unit: StrictStr | None = None
    initial: Annotated[Varying, varying(None)] | None = None
    rate: Annotated[Formula, formula_in(None)]
    scale: Annotated[Varying, varying(None, POSITIVE)] | None = None


class _Declared(MechanismTable):
    ions: Stoichiometry = Field(min_length=1)
    parameters: TimedParameters = {}

    _unreserved = field_validator("parameters")(require_unreserved)

    @property
    def stoichiometry(self) -> Mapping[str, float]:
        return self.ions


class FormulaMechanism(_Declared):
    type: str = "formula"
    ions: Stoichiometry = {}
    define: Definitions = {}
    gates: dict[Identifier, Gate] = {}
    states: dict[Identifier, StateKeys] = {}
    flux: Annotated[Formula, formula_in("mol/m^2/s")] | None = None
    fluxes: dict[Ion, Annotated[Formula, formula_in("mol/m^2/s")]] = {}
    _states: dict[str, LocalState] = PrivateAttr()

    @model_validator(mode="wrap")
    @classmethod
    def _with_its_names(
        cls, data: Any, validate: ModelWrapValidatorHandler[Self], info: ValidationInfo
    ) -> Self:
        known, names = context(info), {"v_m": variable("mV")}
        for ion in known.known("ion"):
            names |= {f"{side}.{ion}": variable("mM") for side in ("inside", "outside")}
            names |= {f"E.{ion}": variable("mV")} if known.valences.get(ion) != 0 else {}
        declare_names(names | dict.fromkeys(table_at(data, "gates"), variable("")), data, info)
        return validate(data).with_states(data, info)

    def with_states(self, data: Mapping[str, Any], info: ValidationInfo) -> Self:
        """Complete the validation, while the context still has this table's names."""
        given = {key for key in ("ions", "flux", "fluxes") if getattr(self, key)}
        if given not in ({"ions", "flux"}, {"fluxes"}):
            raise ValueError("give either ions and flux, or fluxes with one for each ion")
        self._states = {name: LocalState(initial=gate.initial) for name, gate in self.gates.items()}
        for name, state in self.states.items():
            self._states[name] = _local_state(name, state, data["states"][name], info)
        return self

    @field_validator("define", "gates", "states")
    @classmethod
    def _distinct(cls, named: dict[str, object], info: ValidationInfo) -> dict[str, object]:
        for key in ("parameters", "define", "gates"):
            if both := set(named) & set(info.data.get(key, ())):
                raise ValueError(f"{both.pop()!r} is both here and under {key}; rename one")
        return require_unreserved(named)

    @property
    def channels(self) -> Mapping[str, Mapping[str, float]]:
        return {f".{k}": {k: 1.0} for k in self.fluxes} or {"": self.ions}

    @classmethod
    def offered_names(cls, given: Mapping[str, Any], ions: Iterable[str]) -> dict[str, Term]:
        parts = [f"{k}.flux" for k in table_at(given, "fluxes")] or ["flux"]
        gates = dict.fromkeys(table_at(given, "gates"), variable(""))
        return dict.fromkeys(parts, variable("mol/m^2/s")) | stated_states(given) | gates

    def read_by_flux(self, part: str) -> list[str]:
        return sorted(self.channel_formulas[part].variables)

    @property
    def channel_formulas(self) -> dict[str, Formula]:
        return {"": self.flux} if self.flux else {f".{k}": f for k, f in self.fluxes.items()}

    @property
    def local_states(self) -> Mapping[str, LocalState]:
        return self._states

    @property
    def formulas(self) -> list[Formula]:
        rates = [
            rate for gate in self.gates.values() for _, rate in gate if isinstance(rate, Formula)
        ]
        return [*self.channel_formulas.values(), *rates, *(s.rate for s in self.states.values())]


def _local_state(
    name: str, state: StateKeys, given: dict[str, Any], info: ValidationInfo
) -> LocalState:
    dimension = (context(info).formula_names or {})[name].dimension
    unit = next((u for u in _USUAL if units.unit(u).dimension == dimension), units.in_si(dimension))
    try:
        parse_formula(given["rate"], info, f"{unit}/s")
    except ValueError as error:
        hint = (
            "" if state.unit or state.initial else '; or say what the state is, as in unit = "mM"'
        )
        raise ValueError(f"states.{name}.rate: {error}{hint}") from None
    for key, value in (("initial", state.initial), ("scale", state.scale)):
        if value and value.uniform != 0 and value.dimension != dimension:
            raise ValueError(f"states.{name}.{key}: give it in {unit}, like the state")
    size = abs(state.initial and state.initial.uniform or 0.0)
    usual = max(size, _USUAL[unit]) if unit in ("1", "mV") else size or _USUAL.get(unit)
    if not (scale := state.scale.uniform if state.scale else usual):
        raise ValueError(
            f"states.{name}.scale: give one number, the state's typical size in {unit}"
        )
    return LocalState(unit, scale, state.initial, is_gate=False)


def _instance(given: object) -> Mechanism:
    if not isinstance(given, Mechanism):
        raise ValueError("a case file cannot hold Python code; pass an edfem.Mechanism from Python")
    for name in given.parameters:
        if name not in type(given).parameters:
            raise ValueError(unknown("parameter", name, type(given).parameters))
    require_unreserved(given.gates)
    return given


class PythonMechanism(_Declared):
    is_code = True
    type: str = "python"
    code: Annotated[Mechanism, PlainValidator(_instance)]

    @property
    def gate_names(self) -> tuple[str, ...]:
        return tuple(self.code.gates)

    @property
    def may_read_the_time(self) -> bool:
        return True
