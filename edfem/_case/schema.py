"""The whole case as validated data in SI units, gathered from the keys of each process."""

import re
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, StrictStr, model_validator

from edfem._case.geometry import Mesh
from edfem._formulas.varying import NOT_NEGATIVE, POSITIVE
from edfem._model.baths.keys import AnyBoundary
from edfem._model.custom.keys import UserTable
from edfem._model.keys.compartments import Cell, Ecs
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import ProcessTable
from edfem._model.keys.values import (
    AS_LIST,
    Duration,
    Identifier,
    Label,
    Point,
    Table,
    measured,
    one_of,
    whole,
)
from edfem._model.membranes.declared import FormulaMechanism, PythonMechanism
from edfem._model.membranes.keys import BUILT_IN, MechanismTable
from edfem._model.nmodl.keys import NmodlMechanism
from edfem._model.observables.keys import ObservableKeys
from edfem._model.reactions.keys import Reaction
from edfem._model.recordings.keys import Recording, SiteKeys
from edfem._model.sources.keys import SOURCE_KINDS, Source
from edfem._model.transport.keys import Tortuous
from edfem._model.water.keys import Enclosed, Fluid
from edfem._support import limits

MECHANISM_KINDS = (*BUILT_IN, FormulaMechanism, PythonMechanism, NmodlMechanism)
_AnySource = Annotated[Source | Recording | SiteKeys, one_of(*SOURCE_KINDS, Recording, SiteKeys)]
FORMAT = 1


class Probe(Table):
    at: Point
    radius: Annotated[float, measured("um", POSITIVE)] | None = None


def _probe(given: object) -> object:
    return given if isinstance(given, dict | Probe) else {"at": given}


class Output(Table):
    every: Duration | None = None
    times: list[Annotated[float, measured("s", NOT_NEGATIVE)]] = []
    probes: dict[StrictStr, Annotated[Probe, BeforeValidator(_probe)]] = {}
    reference: StrictStr | None = None
    trace: Annotated[list[StrictStr], AS_LIST] = []
    fine: StrictBool = False
    checkpoint_every: Duration = Field("60 s", validate_default=True)


def _petsc_option(given: object) -> str:
    if not isinstance(given, str | int | float):
        raise ValueError("expected a word, a number, true or false")
    return str(given).lower() if isinstance(given, bool) else str(given)


class Solver(Table):
    closure: Literal["local", "potential"] | None = None
    method: Literal["coupled", "split"] | None = None
    linear: Literal["direct", "multigrid"] | None = None
    assembly: Literal["fast", "plain"] = "fast"
    petsc: dict[str, Annotated[str, PlainValidator(_petsc_option)]] = {}

    @model_validator(mode="after")
    def _options_only_tune(self) -> "Solver":
        # PETSc can load libraries, run Python and write files; a case file may do none of that.
        for name, value in self.petsc.items():
            tunes = re.fullmatch(r"(ts|snes|ksp|pc|mg|mat|sub|fieldsplit|redundant)_\w+", name)
            reports = re.search("view|monitor|converged_|history|trajectory|save|dump|file", name)
            if (
                not tunes
                or "python" in (name + value).lower()
                or not re.fullmatch(r"[\w.,+-]*", value)
            ):
                raise ValueError(f"petsc.{name}: only plain ts_, snes_, ksp_, pc_, mg_ and mat_ "
                                 "options are passed on; use PETSC_OPTIONS for others")  # fmt: skip
            if reports and value not in ("", "true"):
                raise ValueError(f"petsc.{name}: set it to true, or use PETSC_OPTIONS for a file")
        return self


class EcsKeys(Ecs, Tortuous, Fluid):
    pass


class CellKeys(Cell, Tortuous, Enclosed):
    mechanisms: dict[Label, Annotated[MechanismTable, one_of(*MECHANISM_KINDS)]] = {}


class Spec(TissueSpec):
    format: Annotated[int, whole(1, FORMAT)] = FORMAT
    title: StrictStr = ""
    mesh: Mesh = Mesh.model_construct()
    ecs: EcsKeys
    cells: dict[Identifier, CellKeys] = {}
    reactions: dict[Label, Reaction] = {}
    sources: dict[Label, _AnySource] = {}
    boundaries: dict[Label, AnyBoundary] = {}
    processes: dict[Identifier, UserTable] = {}
    observables: dict[Identifier, ObservableKeys] = {}
    output: Output = Field({}, validate_default=True)
    solver: Solver = Field({}, validate_default=True)

    @cached_property
    def tables(self) -> dict[str, ProcessTable]:
        sections: dict[str, Mapping[str, ProcessTable]] = {
            **{f"cells.{n}.mechanisms": cell.mechanisms for n, cell in self.cells.items()},
            "reactions": self.reactions,
            "sources": self.sources,
            "boundaries": self.boundaries,
            "processes": self.processes,
            "observables": self.observables,
        }
        return {f"{key}.{name}": t for key, own in sections.items() for name, t in own.items()}

    @property
    def probes(self) -> Mapping[str, tuple[float, ...]]:
        return (
            {"point": ()}
            if self.mesh.is_point
            else {n: p.at for n, p in self.output.probes.items()}
        )

    def output_times(self) -> np.ndarray:
        end, times = self.time.end, self.output.times
        every = self.output.every or (end if times else end / 100)
        assert end / every <= limits.OUTPUT_TIMES
        listed = np.append(_multiples(every, int(end / every) + 1), times)
        inside = listed[listed < end * (1 - 1e-12)]
        return np.append(np.unique(inside), end)


@lru_cache(1)
def _multiples(step: float, count: int) -> np.ndarray:
    """As they would be typed: 0.3, and not 0.30000000000000004."""
    return np.array([float(f"{k * step:.12g}") for k in range(count)])
