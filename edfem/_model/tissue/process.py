"""The base of every process: what it can add to the model, and what a run asks of it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from edfem._model.keys.tables import ProcessTable
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.site import Site
from edfem._model.tissue.supports import Support
from edfem._model.tissue.tissue import Tissue
from edfem._model.tissue.unknowns import ChargeVariables, FixedCharge
from edfem._numerics.lawset import Solved, Total
from edfem._numerics.mesh.operators import Conductance
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import Inflow, System
from edfem._numerics.system.variables import Unknown
from edfem._numerics.time.forcing import Dose

type Within = Callable[[float], float]  # gives the nearest time within the present stretch
type Uniform = Callable[[str, np.ndarray], float]  # gives the one value of a named nodal array


@dataclass
class Description:
    """What a result holds besides its fields, so that it can be read without the case."""

    model: dict[str, Any] = field(default_factory=lambda: defaultdict(dict))  # saved as JSON
    properties: dict[str, np.ndarray] = field(default_factory=dict)  # (component, node)
    # Those of them that a flux depends on, by cell and node, so that they can jump between cells.
    by_cell: dict[str, np.ndarray] = field(default_factory=dict)


class TissueProcess:
    """A process on a mesh. Most need only `add_laws`, and some `fields` as well.

    The methods stand in the order in which a run calls them. `seen` is always what
    `NodalTerms.look` gives: the value of each field and each output at the nodes.
    """

    key = ""  # of its table in the case, if it has one
    prefix = ""  # how the names of that table's results begin
    charges: Sequence[FixedCharge] = ()  # those of its fields that hold charge

    def __init__(self, tissue: Tissue) -> None:
        self.tissue, self.spec = tissue, tissue.spec
        self.names_read: set[str] = set()  # in its scope, which may be by a user's code

    @classmethod
    def found_in(cls, tissue: Tissue) -> list[Self]:
        """The processes of this class that a case has."""
        return [cls(tissue)]

    def initial_values(self) -> Nodal:
        """The values of its fields at the start. One that it leaves out starts from zero."""
        return {}

    def fields(self) -> list[Solved]:
        return []

    def extents(self) -> list[Extent]:
        """Where its terms act."""
        return []

    def supports(self) -> dict[str, Support]:
        """Where its quantities exist, if not everywhere, by how their names begin."""
        return {}

    def lowest_values(self) -> Mapping[str, float]:
        """How low it will hold some solutes. An ion that it washes out cannot balance charge."""
        return {}

    def add_unknowns(self, variables: ChargeVariables) -> None:
        for own in self.fields():
            if own.name not in (charge.field for charge in self.charges):
                variables.add(Unknown(own.name, own.scale))

    def totals(self) -> list[Total]:
        return []

    def media(self) -> dict[str, Conductance]:
        """The tensors, by name, through which its fluxes pass."""
        return {}

    def inflows(self) -> list[Inflow]:
        return []

    def prepare(self, site: Site) -> None:
        """Change what the laws of all processes see. This comes before any `add_laws`."""

    def add_laws(self, site: Site) -> None:
        """Add the laws of its own fields, its terms in other laws, and its outputs."""

    def require_sound(self, times: np.ndarray) -> None:
        """Raise a CaseError if its values are not physical at one of these times."""

    def impose(self, state: Nodal, time: float) -> None:
        """Write what it holds at this time into a copy of the state, which has that of t = 0."""

    def why_unsettled(self, own: Solved) -> str:
        """The message for a field of its own that should start at a steady state, and has none."""
        raise NotImplementedError

    def begin(self, values: Nodal, system: System) -> None:
        """Amend the values that a run starts from, and hold the unknowns that must keep them."""

    def to_state(self, values: Nodal) -> None:
        """Turn values into what the state holds. This undoes what `prepare` does to the values."""

    def to_values(self, state: Nodal, nodes: np.ndarray | slice) -> None:
        """Undo `to_state`, for the state at these nodes."""

    def doses(self, within: Within, system: System) -> list[Dose]:
        return []

    def follow(self, time: float | None) -> None:
        """Update the arrays that its laws read. The time is None while the stimuli are off."""

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterable[str]:
        """Warnings about the start. The stimuli are off, and the terms may be moved."""
        return ()

    def idle_keys(self) -> Iterable[str]:
        """Notes on its keys that have no effect and do no harm, for `edfem check`."""
        return ()

    def surfaces(self) -> Nodal:
        """The area at each owned node of each surface that it acts on, for `edfem check`."""
        return {}

    def describe(self, description: Description) -> None:
        """Add what its `derived.py` and the figures will need."""

    def breakdown(self, terms: NodalTerms) -> str | None:
        """Why the run must stop, if the state has left the range in which its laws hold."""
        return None

    def note(self, saved: Nodal, system: System) -> None:
        """See the values that the run saves, in SI and by time and node."""

    def findings(self, system: System) -> Iterable[str]:
        """Warnings from what it has noted, once the run is complete."""
        return ()

    def gains(self, seen: Nodal) -> Nodal:
        """How fast it adds to each field at the nodes. Only the sign is used, to lay blame."""
        return {}

    def require_steady_state(self) -> None:
        """Raise a CaseError if no steady state can exist with it."""

    def dosed_supplies(self, seen: Nodal) -> Mapping[str, float]:
        """What its doses now give this rank's part of each total, per second."""
        return {}

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        """New values of its keys, with which a case starts from this state and stays there."""
        return {}


class TableProcess[T: ProcessTable](TissueProcess):
    """A process that a case has one of for each table of some type."""

    table_type: ClassVar[type]

    def __init__(self, tissue: Tissue, key: str, table: T) -> None:
        super().__init__(tissue)
        self.key, self.table, self.prefix = key, table, f"{key}."

    @classmethod
    def found_in(cls, tissue: Tissue) -> list[Self]:
        tables: dict[str, T] = tissue.spec.tables_of(cls.table_type)
        return [cls(tissue, key, table) for key, table in tables.items()]
