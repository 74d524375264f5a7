"""The part of a case that its processes see."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import PlainValidator, PrivateAttr, StrictStr, ValidationInfo

from edfem._formulas.course import Course
from edfem._formulas.formula import Formula
from edfem._formulas.mapped import FromMap
from edfem._formulas.varying import FromFile, Range, Varying
from edfem._model.keys.compartments import Composition, compartment_key
from edfem._model.keys.region import Region
from edfem._model.keys.tables import ProcessTable, Switched, Timed
from edfem._model.keys.values import Duration, Table, measured, parse_path

# How the extracellular potential is found: from zero net current at each point, as a field of its
# own, or not at all.
type Closure = Literal["local", "potential", "none"]


def _start(given: object, info: ValidationInfo) -> str | Path:
    return str(given) if given in ("initial", "rest") else parse_path(given, info)


class Time(Table):
    end: Annotated[float, measured("s", Range("between 1 ns and 1e10 s", 1e-9, 1e10))]
    tolerance: Annotated[float, measured("", Range("between 1e-10 and 0.1", 1e-10, 0.1))] = 5e-4
    max_step: Duration | None = None
    start: Annotated[str | Path, PlainValidator(_start)] = "initial"


class TissueSpec(Composition):
    regions: dict[StrictStr, Region] = {}
    time: Time
    _maps: dict[tuple[str | int, ...], FromMap] = PrivateAttr({})

    @property
    def maps(self) -> dict[tuple[str | int, ...], FromMap]:
        """Each map, by the path in the case of the table that names it."""
        return self._maps

    @property
    def tables(self) -> dict[str, ProcessTable]:
        """Every table that adds a process, by its key."""
        raise NotImplementedError

    @cached_property
    def numbers(self) -> dict[str, float]:
        """By key, the quantities that are one number, on which the form of no law depends."""
        found = {"temperature": self.temperature}
        for n, part in self.compartments.items():
            own = {**dict(part), **{f"initial.{k}": value for k, value in part.initial.items()}}
            for name, value in own.items():
                if isinstance(value, Varying) and value.uniform is not None:
                    found[f"{compartment_key(n)}.{name}"] = value.uniform
            found |= {
                f"ions.{k}.diffusivity.{n}": s.diffusivity_in(n) for k, s in self.ions.items()
            }
        for key, table in self.tables.items():
            found |= {f"{key}.{name}": number for name, number in table.numbers.items()}
        return found

    def tables_of[T](self, kind: type[T]) -> dict[str, T]:
        return {key: table for key, table in self.tables.items() if isinstance(table, kind)}

    @property
    def timed(self) -> dict[str, Timed]:
        """The tables that are switched on and off."""
        return {key: table for key, table in self.tables_of(Timed).items() if table.is_switched}

    @property
    def confined(self) -> dict[str, str]:
        """The region of each table that acts within one."""
        return {key: t.region for key, t in self.tables_of(Switched).items() if t.region}

    def in_time(self) -> Iterator[tuple[str, str, Varying]]:
        """The quantities that follow time, each with its table's key and its own below that."""
        for key, table in self.tables.items():
            yield from ((key, name, v) for name, v in table.values.items() if v.uses("t"))

    @property
    def recorded(self) -> dict[str, Course]:
        """The quantities that come from files, by their whole keys."""
        return {
            f"{key}.{name}": value.default.course
            for key, name, value in self.in_time()
            if isinstance(value.default, FromFile)
        }

    def formulas(self) -> Iterator[tuple[str, Formula]]:
        """The formulas that are evaluated during a run, each with the key of its table."""
        for key, table in self.tables.items():
            yield from ((key, formula) for formula in table.formulas)
        for key, _, value in self.in_time():
            yield from ((key, part) for part in value.parts if isinstance(part, Formula))

    @property
    def closed(self) -> bool:
        """Whether no reservoir takes up ions or current."""
        return not (self.ecs.clamped or any(t.is_reservoir for t in self.tables.values()))

    @property
    def carrying_charge(self) -> list[str]:
        """The keys of the tables that may bring net charge into the tissue."""
        return [key for key, table in self.tables.items() if table.carries_charge(self)]

    @property
    def field_count(self) -> int:
        """About how many quantities are solved for at a node."""
        own = sum(len(self.solutes(n)) + 1 for n in self.compartments) + len(self.swelling)
        return own + sum(table.field_count for table in self.tables.values())
