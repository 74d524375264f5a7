"""What a solver sees of the discrete equations F(t, u, du/dt) = 0.

Both the plain form and the kernels meet `Equations`. An array `u` holds the owned nodes' unknowns,
node by node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from edfem._mesh.operators import Graph
from edfem._system.system import System


@dataclass
class Linearisation:
    """The parts of the Jacobian, which is transport + mass * (reaction + shift * storage)."""

    graph: Graph
    values: np.ndarray  # (node, any): what transport's part is computed from
    reaction: np.ndarray  # (node, equation, unknown)
    storage: np.ndarray
    held: np.ndarray  # (node, equation): these keep only their diagonal
    with_gradients: bool = True


class Points(Protocol):
    """The state at the nodes, and the terms of the laws that have no gradient in them."""

    system: System
    u: np.ndarray  # (local node, unknown)
    state: np.ndarray  # (local node, field)
    storage: np.ndarray  # likewise
    supplies: np.ndarray  # to this rank's part of each total, at the last tally
    vital: set[str]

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


class Equations(Protocol):
    system: System
    points: Points
    takes_any_graph: bool  # so multigrid can call `fill` on its coarse levels, and `product`

    def residual(self, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        """This also moves the points to u."""

    def create_matrix(self, blocked: bool) -> PETSc.Mat: ...

    def fill(self, matrix: PETSc.Mat, part: Linearisation, shift: float) -> None: ...

    def product(self, part: Linearisation) -> Callable[[np.ndarray, float], np.ndarray]:
        """From x and a shift to the Jacobian times x, with no matrix and nothing held."""
