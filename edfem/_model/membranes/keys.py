"""The keys of each kind of membrane mechanism."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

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

from edfem._formulas import units
from edfem._formulas.dimensions import variable
from edfem._formulas.formula import Formula
from edfem._formulas.varying import NOT_NEGATIVE, POSITIVE, Range, Varying
from edfem._model.keys.names import (
    Definitions,
    declare_names,
    formula_in,
    parse_formula,
    require_unreserved,
    table_at,
)
from edfem._model.keys.tables import Switched
from edfem._model.keys.values import (
    ChargedIon,
    Identifier,
    Ion,
    Stoichiometry,
    Table,
    TimedParameters,
    context,
    varying,
)
from edfem._model.membranes.python import Mechanism
from edfem._support.errors import unknown

Conductance = Annotated[Varying, varying("S/m^2", NOT_NEGATIVE, in_time=True)]
Rate = Annotated[Varying, varying("mol/m^2/s", NOT_NEGATIVE, in_time=True)]
Concentration = Annotated[Varying, varying("mM", POSITIVE, in_time=True)]
Potential = Annotated[Varying, varying("mV", in_time=True)]
_USUAL = {"1": 1.0, "mV": 0.02, "mM": 1e-4}  # a state's scale in SI, by its unit


class LocalState(NamedTuple):
    """A gate, or another value that a mechanism carries along at each point."""

    unit: str = "1"
    scale: float = 1.0
    initial: Varying | None = None  # if there is none, it starts at its steady state
    is_gate: bool = True
    is_from_file: bool = False  # an NMODL file's INITIAL gives its initial value


class MechanismTable(Switched):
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
    def channels(self) -> Mapping[str, Mapping[str, float]]:
        """What each of its fluxes moves, by what that flux adds to the mechanism's name."""
        return {"": self.stoichiometry}

    @property
    def local_states(self) -> Mapping[str, LocalState]:
        return dict.fromkeys(self.gate_names, LocalState())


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
    permeability: Annotated[Varying, varying("m/s", NOT_NEGATIVE, in_time=True)]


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
    rate_factor: Annotated[Varying, varying("", POSITIVE, in_time=True)] = Field(
        1, validate_default=True
    )


class HhNa(_HodgkinHuxley):
    type: str = "hh_na"
    moves = {"Na": 1.0}
    gated_by = ("m", "h")


class HhK(_HodgkinHuxley):
    type: str = "hh_k"
    moves = {"K": 1.0}
    gated_by = ("n",)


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
        table = validate(data)
        given = {key for key in ("ions", "flux", "fluxes") if getattr(table, key)}
        if given not in ({"ions", "flux"}, {"fluxes"}):
            raise ValueError("give either ions and flux, or fluxes with one for each ion")
        table._states = {
            name: LocalState(initial=gate.initial) for name, gate in table.gates.items()
        }
        for name, state in table.states.items():
            table._states[name] = _local_state(name, state, data["states"][name], info)
        return table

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
    type: str = "python"
    code: Annotated[Mechanism, PlainValidator(_instance)]

    @property
    def gate_names(self) -> tuple[str, ...]:
        return tuple(self.code.gates)


KINDS = (Leak, Kir, Pump, Nkcc1, Kcc, Ghk, HhNa, HhK, FormulaMechanism, PythonMechanism)
