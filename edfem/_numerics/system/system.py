"""A model on a mesh: all that the form, the kernels and the solvers are told of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from edfem._numerics.lawset import FieldSymbols, Kind, LawSet, Solved, Symbols, Total
from edfem._numerics.mesh.ghosts import Nodes
from edfem._numerics.mesh.operators import Conductance, Graph, Stencils, assemble_operators
from edfem._numerics.mesh.space import Measure, Space
from edfem._numerics.system.variables import Variables


class Ranges:
    """Each array has an entry for each field, in SI, over all ranks. It outlives the mesh."""

    def __init__(self, count: int) -> None:
        # The largest absolute value, depth below zero and change at any node: now, and so far.
        self.now, self.most = np.zeros((2, 3, count))
        self.peak, self.highest = self.now[0], self.most[0]

    def note(self, nodes: Nodes, extremes: np.ndarray) -> None:
        """See a state, by this rank's `NodalTerms.extremes`."""
        self.now[:] = nodes.largest_of_each(extremes)
        np.fmax(self.most, self.now, out=self.most)


class Controls:
    """The numbers that are set as a run goes: the time, 't', and the strength of each source."""

    def __init__(self, keys: Iterable[str] = (), gradual: Iterable[str] = ()) -> None:
        """`gradual` names the controls that change between switches, as the time does."""
        self.gradual = ["t", *gradual]
        self.places = {key: index for index, key in enumerate(["t", *keys, *self.gradual[1:]])}
        self.values = np.zeros(len(self.places))

    def __getitem__(self, key: str) -> float:
        return self.values[self.places[key]]

    def __setitem__(self, key: str, value: float) -> None:
        self.values[self.places[key]] = value


@dataclass
class Inflow:
    """A flux into a field through a part of the surface, times the control with that key."""

    field: str
    control: str
    density: float
    measure: Measure
    areas: np.ndarray  # each owned node's area of that part of the surface


@dataclass
class System:
    """A model on a mesh. The unknowns are departures from `start`, so they begin at zero."""

    space: Space
    fields: Sequence[Solved]
    laws: Callable[[Symbols, FieldSymbols], LawSet]
    media: Mapping[str, Conductance]
    start: np.ndarray  # the fields' starting values, as (local node, field)
    variables: Variables
    totals: Sequence[Total] = ()
    controls: Controls = field(default_factory=Controls)
    inflows: Sequence[Inflow] = ()
    balanced: Sequence[str] = ()  # fields whose sums, with the other totals, imply the `implied`
    is_closed: bool = True  # no reservoir takes up what the totals count
    # Totals that follow from the others and the change of variables, whatever the solver does.
    implied: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.nodes, self.columns = self.space.nodes, self.variables.columns
        self.held = np.zeros_like(self.variables.algebraic)  # unknowns that keep their start
        self.outdated = np.zeros(self.nodes.local, bool)  # nodes whose state the laws override
        self.scales = np.array([field.scale for field in self.fields])
        self.ranges = Ranges(len(self.fields))

    @cached_property
    def operators(self) -> tuple[Graph, Stencils]:
        return assemble_operators(self.space, list(self.media.values()))

    @property
    def graph(self) -> Graph:
        return self.operators[0]

    def with_only(self, slots: Sequence[int]) -> "System":
        """The same system, restricted to the unknowns in `slots`."""
        part = replace(self, variables=self.variables.only(slots))
        part.held, part.operators = self.held[:, slots], self.operators
        return part

    def field(self, name: str) -> Solved:
        return self.fields[self.columns[name]]

    def of_kind(self, kind: Kind) -> list[Solved]:
        return [field for field in self.fields if field.kind is kind]

    def not_local(self, nodes: int | slice = slice(None)) -> np.ndarray:
        """A mask of the unknowns that a node's terms cannot change, as (local node, unknown)."""
        return self.held[nodes] | [u.is_global or u.is_invariant for u in self.variables.unknowns]

    def vector(self) -> PETSc.Vec:
        width = len(self.variables)
        return PETSc.Vec().createMPI((self.nodes.owned * width, None), width, self.nodes.comm)

    def membership(self) -> np.ndarray:
        """Whether each total counts each field, as (total, field)."""
        rows = [[name in total.fields for name in self.columns] for total in self.totals]
        return np.array(rows, float).reshape(len(rows), len(self.columns))


class Partition:
    """The split method's three groups of unknowns, each a list of their slots (indices).

    The equations of the `moved` ones have transport in them, and make the linear system. When it
    corrects them, the `followers` must change too, or a total would not be conserved. The `frozen`
    ones, such as gates, are in no total, and stay as the nodes' own steps left them.
    """

    def __init__(self, system: System, laws: LawSet) -> None:
        weights = system.variables.combination_matrix() != 0
        has_flux = weights @ [name in laws.moved for name in system.columns]
        is_counted = weights @ system.membership().any(axis=0)
        for column, slot, *_ in system.variables.expansion:  # or it moves a field that is counted
            is_counted[slot] |= system.membership()[:, column].any()
        self.frozen: list[int] = []
        self.followers: list[int] = []
        self.moved: list[int] = []
        for slot, unknown in enumerate(system.variables.unknowns):
            if unknown.is_invariant or not (has_flux[slot] or is_counted[slot]):
                self.frozen.append(slot)
            else:
                (self.moved if has_flux[slot] else self.followers).append(slot)
        self.order = self.frozen + self.followers + self.moved
