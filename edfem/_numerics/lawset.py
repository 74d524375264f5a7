"""The terms in which a model declares itself: its fields, their laws, and what those conserve.

A law has the form

    storage * d(field)/dt + div(flux) = source

and is written in UFL. The weak form, the generated C, the solvers and the files all work from
these declarations, and know nothing else of the model.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, Protocol

import numpy as np

type Expr = Any  # a UFL expression or a number; UFL has no annotations to check against
type Values = dict[str, Any]  # by name, the number or the nodal array that a symbol stands for
type FieldSymbols = Mapping[str, Expr]  # each field, by its name


class Kind(Enum):
    """What a field is."""

    CONCENTRATION = "concentration"
    MEMBRANE_POTENTIAL = "membrane potential"
    VOLUME_FRACTION = "volume fraction"
    STATE = "gate or state of a mechanism"
    OTHER = "other"


@dataclass(frozen=True)
class Solved:
    """A field that is solved for, in SI. `unit` is the unit in which results give it."""

    name: str
    unit: str
    scale: float  # what the tolerance is relative to, until the run shows a smaller range
    kind: Kind = Kind.OTHER
    compartment: str | None = None
    valence: int = 0
    is_potential: bool = False  # it stores nothing, and has no law of its own
    bounds: tuple[float, float] = (-math.inf, math.inf)
    # For an amount, which can run out: its error is relative to its own size up to this value.
    relative_up_to: float = 0.0
    may_grow: bool = False  # above `scale`, its error is relative to its own size
    may_vanish: bool = False  # like an amount, it stays accurate as it falls towards zero
    settles: bool = False  # it starts at its steady state

    @property
    def is_trace(self) -> bool:
        """Whether the field starts so small that it can change many times over in a few steps."""
        return self.scale < self.relative_up_to / 10


class Total(NamedTuple):
    """The sum of what some fields store. Only its supply may change its integral over the mesh."""

    name: str
    fields: tuple[str, ...]
    check: str  # the name under which its error is reported
    # Whether the change of variables keeps it fixed. If so, the sum of its sources is checked.
    is_imposed: bool = False


@dataclass
class Balance:
    """One field's law: storage * d(field)/dt + div(flux) = source."""

    storage: Expr = 1.0  # may vary in space, but not with the state: that keeps totals exact
    source: Expr = 0.0
    flux: Expr = None


class Observable(NamedTuple):
    value: Expr
    unit: str
    flux_of: str | None = None  # the key of the table, if it is its flux or its rate


class TimedTerm(NamedTuple):
    """A term of the laws that may depend on time."""

    key: str  # the key of the case's table that the term belongs to
    value: Expr
    is_switched: bool  # it acts only while the control with that key is on


@dataclass
class LawSet:
    """The laws by field, and the other expressions that a run evaluates."""

    of: dict[str, Balance]
    supplies: dict[str, Expr] = field(default_factory=dict)  # each total's source per volume
    values: dict[str, Expr] = field(default_factory=dict)  # reported in place of a field's value
    outputs: dict[str, Observable] = field(default_factory=dict)  # saved beside the fields
    integrals: dict[str, Expr] = field(default_factory=dict)  # watched after each step
    steady: dict[str, Expr] = field(default_factory=dict)  # steady values, with other fields fixed
    gradients: dict[str, Expr] = field(default_factory=dict)  # in 1D, gradients of unsolved fields
    under_logarithms: set[str] = field(default_factory=set)  # amounts under a logarithm
    terms: list[TimedTerm] = field(default_factory=list)  # searched for edges and pulses
    # Warnings, each with a term. It is given if that is above zero at any node after any step.
    alarms: dict[str, Expr] = field(default_factory=dict)
    # The keys of the terms that are known to have no narrow window in the state.
    smooth: set[str] = field(default_factory=set)
    # Changes that the supplies leave out, such as a reaction's. Each has an amount for each total.
    turnover: list[Mapping[str, float]] = field(default_factory=list)
    # Changes by supplies that follow the state. The split method counts them as turnover.
    feedback: list[Mapping[str, float]] = field(default_factory=list)

    @property
    def fluxes(self) -> list[str]:
        """The outputs that are the flux or the rate of a table."""
        return [name for name, output in self.outputs.items() if output.flux_of]

    @property
    def moved(self) -> list[str]:
        """The fields whose laws have a flux."""
        return [name for name, law in self.of.items() if law.flux is not None]


class Symbols(Protocol):
    """What laws are built from, besides the state. The form and the kernels each supply these.

    A flux is a sum of products such as `-carry("tissue", c) * gradient(v)`.
    """

    def constant(self, value: float, name: str = "") -> Expr:
        """A UFL constant, whose value can be changed by its name, without compiling again."""

    def nodal(self, values: np.ndarray, name: str = "") -> Expr:
        """A symbol for values at the local nodes. The array is read at every evaluation."""

    def control(self, key: str) -> Expr:
        """A symbol for the time, 't', or for another number that is set as the run goes."""

    def gradient(self, value: Expr) -> Expr: ...

    def carry(self, medium: str, value: Expr = None) -> Expr:
        """A medium's tensor, times the value if there is one."""

    def advect(self, flow: Expr, value: Expr, conductance: Expr) -> Expr:
        """The flux flow * value, kept from oscillating where it swamps the value's diffusion.

        That diffusion is -conductance * gradient(value). Across a cell of size h, the conductance G
        is raised to sqrt(G^2 + (flow h / 2)^2), a change of second order that ends as upwinding.
        """
