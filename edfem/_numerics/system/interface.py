"""What a solver sees of the discrete equations F(t, u, du/dt) = 0.

Both the plain form and the kernels meet `Equations`. An array `u` holds the owned nodes' unknowns,
node by node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from edfem._numerics.lawset import LawSet
from edfem._numerics.mesh.operators import Graph
from edfem._numerics.system.partition import Partition
from edfem._numerics.system.system import System


@dataclass
class Linearisation:
    """The parts of the Jacobian, which is transport + mass * (reaction + shift * storage)."""

    graph: Graph
    values: np.ndarray  # (node, any): what transport's part is computed from
    reaction: np.ndarray  # (node, equation, unknown)
    storage: np.ndarray
    held: np.ndarray  # (node, equation): these keep only their diagonal
    with_gradients: bool = True


class Allowances(NamedTuple):
    """Each unknown's allowed error is `per_size` times a field's size, held between two bounds.

    An unknown may also move a field that has no unknown, its partner. The partner's size, or
    `least` if that is more, then caps the other.
    """

    columns: np.ndarray
    partners: np.ndarray
    per_size: np.ndarray
    low: np.ndarray
    high: np.ndarray
    least: np.ndarray


class Watch(Protocol):
    """Looks for nodes at which a small disturbance would grow, which a long step would damp."""

    forget: Callable[[], None]  # all that it has seen, since the laws have changed

    def longest_step(self, time: float, taken: float) -> float:
        """From the points' state, which a step has reached. Zero if that step was too long."""


class PointTerms(Protocol):
    """The state at the nodes, and the terms of the laws that have no gradient in them."""

    system: System
    u: np.ndarray  # (local node, unknown)
    state: np.ndarray  # (local node, field)
    storage: np.ndarray  # likewise
    supplies: np.ndarray  # to this rank's part of each total, at the last tally
    laws: LawSet

    def move_to(self, u: np.ndarray | float) -> None: ...

    def tally(self, u: np.ndarray | float) -> None:
        """Move, and bring the supplies and the laws' integrals up to date."""

    def integral(self, name: str) -> float:
        """This rank's part of one of those."""

    def drains(self) -> np.ndarray:
        """How fast sources and inflows lower each field at each owned node."""

    def look(self) -> dict[str, np.ndarray]:
        """Each field's value, each output, and as 'steady NAME' each steady value."""

    def linearise(self, held: np.ndarray) -> Linearisation:
        """At the present state. It is valid until the next call."""

    def watch(self, limits: Allowances, tolerance: float, end: float) -> Watch: ...


class Jacobian(Protocol):
    """What a linear solver needs."""

    system: System
    takes_any_graph: bool  # so multigrid can call `fill` on its coarse levels, and `product`

    def create_matrix(self, blocked: bool) -> PETSc.Mat: ...

    def fill(self, matrix: PETSc.Mat, part: Linearisation, shift: float) -> None: ...

    def product(self, part: Linearisation) -> Callable[[np.ndarray, float], np.ndarray]:
        """From x and a shift to the Jacobian times x, with no matrix and nothing held."""


class Equations(Jacobian, Protocol):
    points: PointTerms

    def residual(self, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        """This also moves the points to u."""


class Nodewise(Protocol):
    """What the split method needs besides. Its arrays are of the owned nodes' moved unknowns."""

    groups: Partition
    jacobian: Jacobian | None  # in the moved unknowns, if there are any
    part: Linearisation  # likewise; `advance` and `linearise` keep it up to date
    losses: np.ndarray  # the equations' point terms
    response: np.ndarray  # (node, follower, moved): how the followers change with the moved
    residual: Callable[[np.ndarray, float], np.ndarray]  # that of `Equations`
    transport: Callable[[np.ndarray], np.ndarray]  # the part of the residual that has gradients
    linearise: Callable[[], None]  # transport, at the points' state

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

        `delivery` has what transport brings at the start, and its slope; `slopes` those of the
        controls. Returns the steps of all nodes and the most of any one, or None for a failure.
        """
