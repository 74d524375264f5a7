"""The keys that say when something is on."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import PlainValidator, model_validator

from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import NOT_NEGATIVE, Varying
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


class Timed(Table):
    """On within the windows of `during`, and within the pulses; always, if neither is given."""

    during: Annotated[tuple[tuple[float, float], ...], PlainValidator(_windows)] | None = None
    pulses: Pulses | None = None

    def windows(self) -> list[np.ndarray]:
        """Sets of (start, end) rows. The source is on where it is inside a row of every set."""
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
        """Its quantities, by their keys below its own."""
        own = {name: value for name, value in self if isinstance(value, Varying)}
        named = getattr(self, "parameters", {}).items()
        return own | {f"parameters.{name}": value for name, value in named}

    @property
    def formulas(self) -> list[Formula]:
        return []

    @property
    def may_have_a_window(self) -> bool:
        """Whether a formula may be on only while the state passes through some range."""
        fixed = {*"txyzT", *(name.removeprefix("parameters.") for name in self.values)}
        return any(
            formula.may_have_a_window(lambda name: not (name in fixed or name.startswith(INITIAL)))
            for formula in self.formulas
        )

    @property
    def variables(self) -> list[str]:
        """The names that it reads as the run goes."""
        return sorted({name for formula in self.formulas for name in formula.variables})
