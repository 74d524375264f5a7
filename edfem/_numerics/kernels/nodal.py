"""The state at the nodes, and all that is evaluated there one node at a time."""

import ctypes
from collections.abc import Callable, Mapping
from weakref import WeakSet

import numpy as np

from edfem._numerics.kernels.cells import CompiledCellLoops
from edfem._numerics.kernels.growth import Notes
from edfem._numerics.kernels.library import Library, graph_structure, part_structure, structure
from edfem._numerics.kernels.printing import PrintedLaws
from edfem._numerics.lawset import Values
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import Allowances, Linearisation
from edfem._numerics.system.system import System


class CompiledNodalTerms:
    """Implements `NodalTerms` of system/interface.py with the compiled loops."""

    def __init__(self, system: System, source: PrintedLaws, values: Values) -> None:
        self.system, nodes = system, system.nodes
        self._source, self.values, self._libraries = source, values, WeakSet[Library]()
        files = "growth.c", "windows.c", "loops.c", "edges.c", "cells.c", "passages.c"
        library = self.library = self.loops(system, *files)
        self.laws, self.read = library.source.laws, library.source.read
        self.alarms = np.zeros(len(self.laws.alarms), bool)
        self._ghosted = Ghosted(nodes, len(system.variables))
        self.u, self.state = self._ghosted.array, system.start.copy()
        self.nodes = structure(
            "Nodes",
            count=nodes.local,
            owned=nodes.owned,
            volume=system.space.volume,
            start=system.start,
            factors=system.variables.factors,
            u=self.u,
            state=self.state,
        )
        self._tallies = np.zeros(library.source.tallies)
        self.supplies, self._integrals = np.split(self._tallies, [len(system.totals)])
        self._expand = library.bind("expand", self.nodes)
        self._tally = library.bind("tally", self.nodes, self._tallies)
        self.storage, self.spare = np.empty_like(self.state), np.empty_like(self.state)
        self._find_terms = library.bind("nodal_terms", self.nodes, self.storage, self.spare)
        self._find_terms()
        self._extremes = np.zeros((3, len(system.fields)))
        self._find_extremes = library.bind("extremes", self.nodes, system.outdated, self._extremes)
        membership = system.membership()
        self._inflows = [
            (i.control, membership[:, system.columns[i.field]] * i.density * i.areas.sum())
            for i in system.inflows
        ]
        self.around = np.empty((nodes.local, library.source.around))
        self._blocks = np.empty((*self.u.shape, len(system.variables))), np.empty_like(self.u)
        self._linearise: Callable[[], None] | None = None

    def loops(self, system: System, *files: str, **sizes: int) -> Library:
        """Those of some C files, with these laws and values, in a system's unknowns."""
        self._libraries.add(library := Library(system, self._source, self.values, *files, **sizes))
        return library

    def set_parameters(self, values: Mapping[str, float]) -> None:
        self.values |= values
        for library in self._libraries:
            library.update(self.values)

    def move_to(self, u: np.ndarray | float) -> None:
        self._ghosted.set(u)
        self._expand()

    def tally(self, u: np.ndarray | float | None = None) -> None:
        if u is not None:
            self.move_to(u)
        self._tally()
        for control, supplies in self._inflows:
            self.supplies += self.system.controls[control] * supplies

    def integral(self, name: str) -> float:
        return self._integrals[list(self.laws.integrals).index(name)]

    def drains(self) -> np.ndarray:
        self._find_terms()
        system, owned = self.system, slice(self.system.nodes.owned)
        gains, storage = self.spare[owned], self.storage[owned]
        for inflow in system.inflows:
            amounts = system.controls[inflow.control] * inflow.density * inflow.areas
            gains[:, system.columns[inflow.field]] += amounts / system.space.node_sizes[owned]
        return -gains / np.where(storage, storage, np.inf)

    def linearise(self, held: np.ndarray) -> Linearisation:
        reaction, storage = self._blocks
        part = Linearisation(self.system.graph, self.around, reaction, storage, held)
        if not self._linearise:  # the loop does not read what is held
            self._linearise = self.library.bind("linearise", self.nodes, part_structure(part))
        self._linearise()
        return part

    def sound_alarms(self) -> None:
        """Set `alarms` by the present state alone."""
        self.library.bind("alarms_now", self.nodes, self.alarms)()

    def extremes(self) -> np.ndarray:
        self._find_extremes()
        return self._extremes

    def allowed_errors(self, limits: Allowances, out: np.ndarray) -> Callable[[], None]:
        in_c = structure("Allowances", **limits._asdict())
        return self.library.bind("allowed_errors", self.nodes, in_c, out)

    def watch(self, limits: Allowances, tolerance: float, end: float) -> "CompiledWatch":
        return CompiledWatch(self, Notes(self, self.library.source.tracked, limits, tolerance, end))

    def on_cells(self, cells: np.ndarray) -> CompiledCellLoops:
        return CompiledCellLoops(self.system, self.library, self.nodes, cells)

    def observe(
        self, u: np.ndarray, controls: np.ndarray, fields_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the outputs at several times, from the unknowns (ghosts too) at each time.

        Returns what `look` gives, as (quantity, time, node), and how much each field of
        `laws.gradients` rises along each edge, as (field, time, edge).
        """
        graph = self.system.graph
        names = self.system.fields if fields_only else self.library.source.observed
        values = np.empty((len(names), len(u), len(self.u)))
        rises = np.empty((len(self.laws.gradients), len(u), len(graph.ends)))
        shots = _snapshots(u, controls, values, rises, fields_only)
        self.library.bind("observe", self.nodes, graph_structure(graph), shots, self.spare)()
        return values, rises

    def observe_node(self, node: int, u: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """What `look` would give at one node, as (quantity, time), from its unknowns over time."""
        members = self.nodes.members
        arrays = {k: v[node:] for k, v in members.items() if isinstance(v, np.ndarray)}
        alone = structure("Nodes", **arrays, count=1, owned=1)
        values = np.empty((len(self.library.source.observed), len(u)))
        shots = _snapshots(u, controls, values, np.empty(0))
        no_edges = graph_structure(self.system.graph, slice(0))
        self.library.bind("observe", alone, no_edges, shots, self.spare, first_node=node)()
        return values

    def look(self) -> dict[str, np.ndarray]:
        values = self.observe(self.u[None], self.system.controls.values[None])[0][:, 0]
        return dict(zip(self.library.source.observed, values, strict=True))


def _snapshots(
    u: np.ndarray,
    controls: np.ndarray,
    values: np.ndarray,
    rises: np.ndarray,
    fields_only: bool = False,
) -> ctypes.Structure:
    arrays = {"controls": controls, "u": u, "values": values, "rises": rises}
    return structure("Snapshots", times=len(u), fields_only=fields_only, **arrays)


class CompiledWatch:
    """Implements `Watch` of system/interface.py with the compiled loops."""

    def __init__(self, terms: CompiledNodalTerms, notes: Notes) -> None:
        system, self._step, self.forget = terms.system, np.zeros(3), notes.forget
        self._notes, self._nodes, self.dismiss = notes, system.nodes, notes.dismiss
        source, self.rates = terms.library.source, notes.rows[:, 0]
        notes.growth.follows_time = source.follows_time
        self._before = np.zeros(system.nodes.owned * len(system.variables) * bool(source.tracked))
        arguments = notes.limits, notes.growth, system.not_local(), self._before, self._step
        self._watch = terms.library.bind("watch", terms.nodes, *arguments)

    def longest_step(self, time: float, taken: float, before: np.ndarray, is_blind: bool) -> float:
        if len(self._before):
            self._before[:] = before
        self._step[:] = time, taken, is_blind
        self._watch()
        return -self._nodes.largest(-self._step[2])
