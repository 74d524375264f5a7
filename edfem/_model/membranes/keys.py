"""What every membrane mechanism has, and the keys of those that are built in."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from edfem._formulas.definitions import in_order
from edfem._formulas.dimensions import Term, variable
from edfem._formulas.formula import INITIAL
from edfem._formulas.varying import NOT_NEGATIVE, POSITIVE, Varying
from edfem._model.keys.compartments import ECS, TAKEN_IN_RESULTS, Composition
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import Switched
from edfem._model.keys.values import (
    ChargedIon,
    Ion,
    RegionName,
    Side,
    Table,
    Tag,
    context,
    varying,
)

Conductance = Annotated[Varying, varying("S/m^2", NOT_NEGATIVE, in_time=True)]
Rate = Annotated[Varying, varying("mol/m^2/s", NOT_NEGATIVE, in_time=True)]
Concentration = Annotated[Varying, varying("mM", POSITIVE, in_time=True)]
Potential = Annotated[Varying, varying("mV", in_time=True)]


class LocalState(NamedTuple):
    """A gate, or another value that a mechanism carries along at each point."""

    unit: str = "1"
    scale: float = 1.0
    initial: Varying | None = None  # if there is none, it starts at its steady state
    is_gate: bool = True
    is_from_file: bool = False  # an NMODL file's INITIAL gives its initial value


class OwnSurface(Table):
    """A surface that a mechanism sits on, in place of the membrane throughout the tissue."""

    region: RegionName | None = None
    side: Side | None = None
    tag: Tag | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> "OwnSurface":
        if sum(value is not None for _, value in self) != 1:
            raise ValueError('give one of region, side and tag, as in { region = "saline" }')
        return self


class MechanismTable(Switched):
    type: str
    surface: OwnSurface | None = None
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

    @property
    def field_count(self) -> int:
        return len(self.local_states)

    @property
    def needing_space(self) -> list[str]:
        return [".surface"] if self.surface else []

    @classmethod
    def offered_names(cls, given: Mapping[str, Any], ions: Iterable[str]) -> dict[str, Term]:
        """What other tables' formulas may read of it, judged before its keys are validated."""
        return {"flux": variable("mol/m^2/s"), **dict.fromkeys(cls.gated_by, variable(""))}

    def outflows(self, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """Each solute's outward flux, from the values of the fluxes that results hold."""
        found: dict[str, Any] = {}
        for part, moved in self.channels.items():
            for k, count in moved.items():
                found[k] = found.get(k, 0.0) + count * values[f"{name}{part}.flux"]
        return found

    def read_by_flux(self, part: str) -> list[str]:
        """The names that the formula of one of its fluxes reads, if it has a formula."""
        return []

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        _, cell, _, name = key.split(".")
        moved = [k for counts in self.channels.values() for k in counts]
        yield from tissue.absent(key, [cell, ECS], moved)
        sides = {"inside": [cell], "outside": [ECS], "E": [cell, ECS]}
        yield from self.reads_absent(key, tissue, sides)
        if name in tissue.ions or name in TAKEN_IN_RESULTS:
            yield f"{key}: this name is taken; try {name}_channel"


class BuiltIn(MechanismTable):
    """Its flux is the function in `builtin.py` that has the name of its type."""


class _OneIon(BuiltIn):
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


class Kir(BuiltIn):
    type: str = "kir"
    moves = {"K": 1.0}
    conductance: Conductance
    reference_K: Concentration | None = None
    reference_E: Potential | None = None


class Pump(BuiltIn):
    type: str = "na_k_pump"
    moves = {"Na": 3.0, "K": -2.0}
    max_rate: Rate
    half_K: Concentration
    half_Na: Concentration


class Nkcc1(BuiltIn):
    type: str = "nkcc1"
    moves = {"Na": 1.0, "K": 1.0, "Cl": 2.0}
    rate: Rate


class Kcc(BuiltIn):
    type: str = "kcc"
    moves = {"K": 1.0, "Cl": 1.0}
    rate: Rate


class _HodgkinHuxley(BuiltIn):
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


BUILT_IN = (Leak, Kir, Pump, Nkcc1, Kcc, Ghk, HhNa, HhK)


def mechanisms_in(spec: TissueSpec) -> Iterator[tuple[str, str, MechanismTable]]:
    """Each mechanism, after the name of its cell and its own."""
    for key, table in spec.tables_of(MechanismTable).items():
        _, cell, _, name = key.split(".")
        yield cell, name, table


def flux_problems(spec: TissueSpec) -> Iterator[str]:
    """Formulas may read the fluxes of mechanisms, if those exist and do not read each other."""
    uses = {
        f"{cell}.{name}{part}.flux": table.read_by_flux(part)
        for cell, name, table in mechanisms_in(spec)
        for part in table.channels
    }
    try:
        in_order(uses)
    except ValueError as error:
        yield f"cells: {error}"
    surfaces = {f"{cell}.{name}": table.surface for cell, name, table in mechanisms_in(spec)}
    of_others = {f"{key}.flux" for key in spec.tables if key.startswith("sources.")} | {
        *spec.tables
    }
    for key, formula in spec.formulas():
        own = getattr(spec.tables[key], "surface", None)
        for name in sorted(formula.variables):
            if surfaces.get(".".join(name.removeprefix(INITIAL).split(".")[:2])) not in (None, own):
                yield (
                    f"{key}: {name} exists only on its surface; read it from a mechanism with "
                    "the same surface"
                )
        fluxes = {v for v in formula.variables if v.endswith(".flux") and v not in of_others}
        for name in sorted(fluxes - set(uses)):
            if name.startswith(INITIAL):
                yield f"{key}: initial() cannot take a flux; give its value as a parameter"
            else:
                yield f"{key}: that mechanism has no {name}; name an ion that it moves"
