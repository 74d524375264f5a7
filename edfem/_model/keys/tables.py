"""The tables of a case that add a process, and the keys that say when and where it is on."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import PlainValidator, model_validator

from edfem._formulas.course import Course
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import NOT_NEGATIVE, Varying
from edfem._model.keys.compartments import Composition
from edfem._model.keys.values import Duration, RegionName, Table, measured, parse_interval, whole
from edfem._support import limits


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


class NamedFile(NamedTuple):
    """A file that a key names, and that a results folder keeps a copy of."""

    path: Path
    copy: str  # the copy's path within the results folder
    companions: tuple[str, ...] = ()  # the files that it needs, by their paths from its folder


class ProcessTable(Table):
    """A mechanism, a reaction, a source, a boundary or a user's process.

    The rest of edfem asks a table these questions, and never what type it is.
    """

    is_stimulus: ClassVar[bool] = False  # it is switched off while the resting state is sought
    is_code: ClassVar[bool] = False  # its laws come from code, which may take any form for a value
    is_reservoir: ClassVar[bool] = False  # it takes up solutes and current without limit

    @property
    def values(self) -> Mapping[str, Varying]:
        """Its quantities, by their keys below its own."""
        return {}

    @property
    def numbers(self) -> dict[str, float]:
        """Those of its quantities that are one number, on which the form of no law depends."""
        fixed = {name for own in self.formulas for name in own.constants.keys() - own.parameters}
        return {
            name: value.uniform
            for name, value in self.values.items()
            if value.uniform is not None and name.removeprefix("parameters.") not in fixed
        }

    @property
    def formulas(self) -> list[Formula]:
        """The formulas that it evaluates as the run goes."""
        return []

    @property
    def variables(self) -> list[str]:
        """The names that it reads as the run goes."""
        return sorted({name for formula in self.formulas for name in formula.variables})

    @property
    def may_read_the_time(self) -> bool:
        return "t" in self.variables

    @property
    def strength(self) -> Course | None:
        """The course in time that multiplies its flux, if a file gives one."""
        return None

    @property
    def row_times(self) -> np.ndarray | None:
        """The times of the rows of its data, if its slope may change at every one of them."""
        return None

    @property
    def is_dosed(self) -> bool:
        """Whether it changes with time and not with the state, so that its integral is known."""
        return False

    @property
    def is_at_a_point(self) -> bool:
        return False

    @property
    def needing_space(self) -> list[str]:
        """Its keys that need a mesh, each with a leading dot. An empty one is the whole table."""
        return []

    @property
    def field_count(self) -> int:
        """How many fields it adds at each node."""
        return 0

    def counter_charged(self, tissue: Composition) -> dict[str, float]:
        """The compartments in which a static charge balances it, each with a sign for its flux."""
        return {}

    def carries_charge(self, tissue: Composition) -> bool:
        """Whether it may bring net charge into the tissue, so that a current flows."""
        return False

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        """A message for each way in which it does not fit the tissue."""
        return iter(())

    def doubts(self) -> Iterator[str]:
        """Warnings that its keys alone give rise to."""
        return iter(())

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str] | None:
        """Its kind and a few words on it, for the description of a case."""
        return None

    def defaults(self, subtable: str) -> Mapping[str, object]:
        """The values of the keys in a table of its own that the case need not give."""
        return {}

    def is_unsigned(self, parameter: str) -> bool:
        """Whether a parameter is known to be unphysical below zero, whatever its unit."""
        return False


class Timed(ProcessTable):
    """On within the windows of `during`, and within the pulses; always, if neither is given."""

    during: Annotated[tuple[tuple[float, float], ...], PlainValidator(_windows)] | None = None
    pulses: Pulses | None = None

    @property
    def is_switched(self) -> bool:
        """Whether it is off at times, if only while the resting state is sought."""
        return bool(self.is_stimulus or self.during or self.pulses)

    def windows(self) -> list[np.ndarray]:
        """Sets of (start, end) rows. It is on at times that lie within a row of every set."""
        sets = [np.array(self.during)] if self.during else []
        if train := self.pulses:
            starts = train.start + train.period * np.arange(train.count)
            edges = np.column_stack([starts, starts + train.width])
            # Rounded, so that an edge meant to fall on an output time does.
            sets.append(np.array([float(f"{edge:.15g}") for edge in edges.flat]).reshape(-1, 2))
        return sets


class Switched(Timed):
    """Something that acts within the tissue, and may be confined to a region."""

    region: RegionName | None = None

    @property
    def values(self) -> Mapping[str, Varying]:
        own = {name: value for name, value in self if isinstance(value, Varying)}
        named = getattr(self, "parameters", {}).items()
        return own | {f"parameters.{name}": value for name, value in named}

    def reads_absent(
        self, key: str, tissue: Composition, short_names: Mapping[str, list[str]]
    ) -> Iterator[str]:
        """A message for each solute that its formulas read where it does not exist.

        `short_names` gives the compartments that a prefix such as "inside" stands for.
        """
        for name in (name.removeprefix(INITIAL) for name in self.variables):
            owner, _, k = name.rpartition(".")
            if f"parameters.{name}" not in self.values:
                places = short_names.get(owner, [owner] * (owner in tissue.compartments))
                yield from tissue.absent(key, places, [k])
