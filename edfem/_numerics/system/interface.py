"""What a solver sees of the discrete equations F(t, u, du/dt) = 0.

Both `PlainAssembly` and `FastAssembly` implement `Equations`. An array `u` holds the owned nodes'
unknowns, node by node.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from edfem._numerics.lawset import LawSet
from edfem._numerics.mesh.operators import Graph
from edfem._numerics.system.system import Partition, System


@dataclass(frozen=True)
class Settings:
    end: float  # the time at which the run ends, in seconds
    tolerance: float
    max_step: float = math.inf
    linear: Literal["direct", "multigrid"] | None = None
    method: Literal["coupled", "split"] | None = None
    petsc: Mapping[str, str] = field(default_factory=dict)
    is_the_task: bool = True  # whether the user asked for this solve, and so hears of idle options


@dataclass
class Linearisation:
    """The parts of the Jacobian, which is transport + mass * (reaction + shift * storage)."""

    graph: Graph
    values: np.ndarray  # a row for each node, from which transport's part is computed
    reaction: np.ndarray  # the derivatives of the nodal terms, as (node, equation, unknown)
    storage: np.ndarray  # as (node, unknown): each equation stores its own unknown alone
    held: np.ndarray  # a mask of shape (node, equation): rows that keep only their diagonal
    with_gradients: bool = True


class Allowances(NamedTuple):
    """Each unknown's allowed error is `per_size` times a field's size, held between two bounds.

    An unknown may also move a field that has no unknown, its partner. The size is then capped by
    the partner's size, or by `least` if that is more. Each array has one entry for each unknown;
    `columns` and `partners` are indices of fields, and `low` and `high` are the bounds.
    """

    columns: np.ndarray
    partners: np.ndarray
    per_size: np.ndarray
    low: np.ndarray
    high: np.ndarray
    least: np.ndarray


class Watch(Protocol):
    """Looks for what a long step would hide: a disturbance that should grow, or a term's window."""

    forget: Callable[[], None]  # discards what the watch has seen; call it when the laws change
    dismiss: Callable[[], None]  # takes the growth that it has seen for none, until it looks again
    rates: np.ndarray  # the fastest growth that it has seen at each owned node

    def longest_step(self, time: float, taken: float, before: np.ndarray, is_blind: bool) -> float:
        """The longest next step, from the state just reached. Zero if `taken` was too long.

        `before` has the unknowns at the start of that step. A step `is_blind` if its estimate of
        the error has not used the terms there, as after a restart of BDF.
        """


class Misses(NamedTuple):
    """As (local node, column): the most that straight lines miss on this rank's edges of a node."""

    errors: np.ndarray
    lengths: np.ndarray  # of the edge that misses most, in the mesh's unit


class CellLoops(Protocol):
    """Loops over some cells. A state has the shape (local node, field), and all ranks take part."""

    def field_misses(self, state: np.ndarray) -> tuple[np.ndarray, Misses]:
        """With the recovered gradients, as (node, three axes, field)."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The largest of some values, which are not negative, at each node and its neighbours."""

    def term_misses(self, state: np.ndarray, smooth: np.ndarray) -> tuple[np.ndarray, Misses]:
        """The terms that can switch or peak as the state moves, and their misses.

        `smooth` is a mask of the fields that take all values between those of two nodes.
        """


class NodalTerms(Protocol):
    """The state at the nodes, and the terms of the laws that have no gradient in them."""

    system: System
    u: np.ndarray  # the unknowns, as (local node, unknown)
    state: np.ndarray  # the fields, as (local node, field)
    storage: np.ndarray  # each law's storage coefficient, as (local node, field)
    supplies: np.ndarray  # the rate of supply to this rank's part of each total, at the last tally
    laws: LawSet
    alarms: np.ndarray  # whether each of `laws.alarms` has gone off on this rank
    read: set[str]  # the fields on which any source depends

    def move_to(self, u: np.ndarray | float) -> None: ...

    def tally(self, u: np.ndarray | float | None = None) -> None:
        """Move to `u` if it is given, and bring the supplies and the laws' integrals up to date."""

    def integral(self, name: str) -> float:
        """This rank's part of one of `laws.integrals`, at the last tally."""

    def drains(self) -> np.ndarray:
        """How fast sources and inflows lower each field at each owned node."""

    def look(self) -> dict[str, np.ndarray]:
        """The nodal values of each field, each output, and (as 'steady NAME') each steady value."""

    def linearise(self, held: np.ndarray) -> Linearisation:
        """The parts of the Jacobian at the present state. They are valid until the next call."""

    def extremes(self) -> np.ndarray:
        """Three rows, by field and over the owned nodes: the largest absolute value, the largest
        depth below zero, and the largest change since the start. Valid until the next call."""

    def allowed_errors(self, limits: Allowances, out: np.ndarray) -> Callable[[], None]:
        """A function that fills `out`, which is by owned node and unknown, from the state."""

    def watch(self, limits: Allowances, tolerance: float, end: float) -> Watch: ...

    def on_cells(self, cells: np.ndarray) -> CellLoops:
        """`cells` has the nodes at the vertices of each, or at the ends of some edges."""


class Jacobian(Protocol):
    """The Jacobian as a linear solver needs it: as a matrix, or as a product with a vector."""

    system: System
    takes_any_graph: bool  # whether `fill` works on multigrid's coarse levels, and `product` exists

    def create_matrix(self, blocked: bool) -> PETSc.Mat: ...

    def fill(self, matrix: PETSc.Mat, part: Linearisation, shift: float) -> None: ...

    def product(self, part: Linearisation) -> Callable[[np.ndarray, float], np.ndarray]:
        """A function of x and a shift that gives the Jacobian times x, ignoring `part.held`."""


class Equations(Jacobian, Protocol):
    terms: NodalTerms

    def residual(self, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        """The residual F(t, u, rate) at the owned nodes. This also moves `terms` to u."""


class OwnSteps(NamedTuple):
    """The steps that one node took within a common step, with a first row for their start."""

    shares: np.ndarray  # of the common step, from 0 to 1
    u: np.ndarray  # (step, unknown)
    controls: np.ndarray  # (step, control)


class Nodewise(Protocol):
    """What the split method needs besides `NodalTerms`.

    Its arrays cover the owned nodes and the moved unknowns (see `Partition`).
    """

    groups: Partition
    jacobian: Jacobian | None  # in the moved unknowns, if there are any
    part: Linearisation  # the parts of that Jacobian, kept up to date by `advance` and `linearise`
    losses: np.ndarray  # the equations' nodal terms
    response: np.ndarray  # (node, follower, moved): how the followers change with the moved
    residual: Callable[[np.ndarray, float], np.ndarray]  # the same as `Equations.residual`
    transport: Callable[[np.ndarray], np.ndarray]  # the part of the residual that has gradients

    def linearise(self) -> None:
        """Linearise transport at the nodal state."""

    def restart(self, limits: Allowances, tolerance: float, end: float) -> None:
        """Call this before the first step, and whenever the laws have jumped."""

    def advance(
        self,
        u: np.ndarray,
        start: float,
        span: float,
        shift: float,
        delivery: np.ndarray,
        slopes: np.ndarray,
    ) -> tuple[int, int] | None:
        """Step each node's row of u through a span of time, in place.

        `delivery` has what transport brings at the start, and its slope in time. `slopes` has the
        controls' slopes. Returns the number of steps of all nodes together and the most of any one,
        or None for a failure.
        """

    def own_steps(self, before: np.ndarray) -> dict[int, OwnSteps]:
        """The last steps of the nodes that log theirs. They began with the unknowns `before`."""
