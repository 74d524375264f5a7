"""The whole case, as validated data in SI units."""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PlainValidator, StrictStr, ValidationInfo, model_validator

from edfem._case.geometry import Mesh
from edfem._formulas.course import Course
from edfem._formulas.formula import Formula
from edfem._formulas.varying import NOT_NEGATIVE, FromFile, Range, Varying
from edfem._model.keys.compartments import Cell, Compartment, Ecs, Species
from edfem._model.keys.region import Region
from edfem._model.keys.tables import Switched, Timed
from edfem._model.keys.values import (
    Duration,
    Identifier,
    Label,
    Point,
    Table,
    measured,
    parse_path,
    whole,
)
from edfem._model.membranes.keys import MechanismTable
from edfem._model.reactions.keys import Reaction
from edfem._model.recordings.keys import Recording
from edfem._model.sources.keys import (
    AnyBoundary,
    AnySource,
    Bath,
    Electrode,
    FormulaSource,
    Source,
    TimeCourse,
)
from edfem._support import limits

FORMAT = 1
ECS = "ecs"


def compartment_key(name: str) -> str:
    return name if name == ECS else f"cells.{name}"


def _start(given: object, info: ValidationInfo) -> str | Path:
    return str(given) if given in ("initial", "rest") else parse_path(given, info)


class Time(Table):
    end: Annotated[float, measured("s", Range("between 1 ns and 1e10 s", 1e-9, 1e10))]
    tolerance: Annotated[float, measured("", Range("between 1e-10 and 0.1", 1e-10, 0.1))] = 5e-4
    max_step: Duration | None = None
    start: Annotated[str | Path, PlainValidator(_start)] = "initial"


class Output(Table):
    every: Duration | None = None
    times: list[Annotated[float, measured("s", NOT_NEGATIVE)]] = []
    probes: dict[StrictStr, Point] = {}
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


class Spec(Table):
    format: Annotated[int, whole(1, FORMAT)] = FORMAT
    title: StrictStr = ""
    temperature: Annotated[float, measured("K", Range("between 200 K and 400 K", 200, 400))]
    mesh: Mesh
    regions: dict[StrictStr, Region] = {}
    ions: dict[Identifier, Species] = Field(min_length=1)
    ecs: Ecs
    cells: dict[Identifier, Cell] = {}
    reactions: dict[Label, Reaction] = {}
    all_sources: dict[Label, AnySource] = Field({}, alias="sources")
    boundaries: dict[Label, AnyBoundary] = {}
    time: Time
    output: Output = Field({}, validate_default=True)
    solver: Solver = Field({}, validate_default=True)

    @cached_property
    def sources(self) -> dict[str, Source]:
        """Those with one flux each: all but the recordings."""
        return {name: s for name, s in self.all_sources.items() if isinstance(s, Source)}

    @property
    def recordings(self) -> dict[str, Recording]:
        return {name: s for name, s in self.all_sources.items() if isinstance(s, Recording)}

    @property
    def compartments(self) -> dict[str, Compartment]:
        return {ECS: self.ecs, **self.cells}

    @property
    def flowing(self) -> list[str]:
        """The compartments in which fluid flows."""
        return [n for n, part in self.compartments.items() if part.hydraulic_conductivity]

    @property
    def swelling(self) -> list[str]:
        """The compartments whose volume fraction is a field. With any water, the ecs is one."""
        cells = [n for n, c in self.cells.items() if c.water_permeability or n in self.flowing]
        return [ECS, *cells] if cells or self.flowing else []

    @property
    def baths(self) -> dict[str, Bath]:
        return {name: b for name, b in self.boundaries.items() if isinstance(b, Bath)}

    @property
    def electrodes(self) -> dict[str, Electrode]:
        return {name: b for name, b in self.boundaries.items() if isinstance(b, Electrode)}

    @property
    def timed(self) -> dict[str, Timed]:
        """Whatever can be switched, by its key."""
        own = {
            k: t for k, t in self.tables.items() if isinstance(t, Source) or t.during or t.pulses
        }
        return {**own, **{f"boundaries.{name}": b for name, b in self.electrodes.items()}}

    @property
    def tables(self) -> dict[str, Switched]:
        """The mechanisms, reactions and sources, by their keys."""
        return {
            **{f"cells.{n}.mechanisms.{name}": table for n, name, table in self.mechanisms()},
            **{f"reactions.{name}": table for name, table in self.reactions.items()},
            **{f"sources.{name}": table for name, table in self.sources.items()},
        }

    def in_time(self) -> Iterator[tuple[str, str, Varying]]:
        """The quantities that follow time, each with its table's key and its own below that."""
        values = {key: table.values for key, table in self.tables.items()}
        values |= {f"boundaries.{name}": bath.values for name, bath in self.baths.items()}
        for key, named in values.items():
            yield from ((key, name, value) for name, value in named.items() if value.uses("t"))

    def per_volume(self, compartment: str) -> dict[str, Varying]:
        """What turns a value per volume of the compartment into one per volume of tissue."""
        key = f"{compartment_key(compartment)}.volume_fraction"
        return {key: self.compartments[compartment].volume_fraction}

    def per_area(self, cell: str | None) -> dict[str, Varying]:
        """The same for a value per area of a cell's membrane."""
        return {f"cells.{cell}.membrane_density": self.cells[cell].membrane_density} if cell else {}

    def per(self, compartment: str, key: str) -> dict[str, Varying]:
        """The values whose product with that key of the compartment has a total."""
        if key == "v_m":
            capacitance = {f"cells.{compartment}.capacitance": self.cells[compartment].capacitance}
            return self.per_area(compartment) | capacitance
        if key in ("capacitance", "water_permeability"):
            return self.per_area(compartment)
        return self.per_volume(compartment) if key == "impermeant" else {}

    @property
    def recorded(self) -> dict[str, Course]:
        """Those that come from files, by their whole keys."""
        return {
            f"{key}.{name}": value.default.course
            for key, name, value in self.in_time()
            if isinstance(value.default, FromFile)
        }

    def solutes(self, compartment: str) -> dict[str, Species]:
        """Those that exist in it."""
        return {
            k: s for k, s in self.ions.items() if compartment in (s.compartments or [compartment])
        }

    @property
    def closed(self) -> bool:
        """Whether no reservoir takes up ions or current."""
        return not (self.baths or self.ecs.clamped)

    def net_valence(self, source: Source) -> float:
        """The charge that a source brings into the tissue, per unit of its flux."""
        moved = {} if source.out_of else source.stoichiometry
        return sum(self.ions[k].valence * count for k, count in moved.items())

    @property
    def charged_sources(self) -> list[str]:
        return [name for name, s in self.sources.items() if abs(self.net_valence(s)) > 1e-12]

    @property
    def currents_must_cancel(self) -> bool:
        return self.closed and bool(self.charged_sources or self.electrodes)

    def mechanisms(self) -> Iterator[tuple[str, str, MechanismTable]]:
        for cell_name, cell in self.cells.items():
            for name, mechanism in cell.mechanisms.items():
                yield cell_name, name, mechanism

    def formulas(self) -> Iterator[tuple[str, Formula]]:
        """The formulas that are evaluated during a run, each with the key of its table."""
        for key, table in self.tables.items():
            yield from ((key, formula) for formula in table.formulas)
        for key, _, value in self.in_time():
            yield from ((key, part) for part in value.parts if isinstance(part, Formula))

    @property
    def dosed(self) -> dict[str, TimeCourse | FormulaSource]:
        """The sources that change with time and not with the state, by key."""
        return {
            f"sources.{name}": s
            for name, s in self.sources.items()
            if isinstance(s, TimeCourse)
            or (isinstance(s, FormulaSource) and "t" in s.flux.variables and not s.feeds_back)
        }

    @property
    def field_count(self) -> int:
        """About how many quantities are solved for at a node."""
        states = sum(len(table.local_states) for _, _, table in self.mechanisms())
        return (
            sum(len(self.solutes(n)) + 1 for n in self.compartments)
            + states
            + len(self.swelling)
            + bool(self.recordings)
        )

    def output_times(self) -> np.ndarray:
        end, times = self.time.end, self.output.times
        every = self.output.every or (end if times else end / 100)
        assert end / every <= limits.OUTPUT_TIMES
        regular = [float(f"{k * every:.12g}") for k in range(int(end / every) + 1)]
        inside = np.array([time for time in (*regular, *times) if time < end * (1 - 1e-12)])
        return np.append(np.unique(inside), end)
