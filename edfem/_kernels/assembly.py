"""The discrete equations F(t, u, du/dt) = 0 and their Jacobian, by the fast path."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from edfem._case.schedule import Schedule
from edfem._case.schema import ECS
from edfem._kernels.jacobian import Linearisation
from edfem._kernels.library import Kernels
from edfem._memory import release_freed_memory
from edfem._mesh.boundaries import Surface
from edfem._mesh.ghosts import Ghosted
from edfem._mesh.operators import assemble_operators
from edfem._mesh.space import Space
from edfem._physics.model import closure_of
from edfem._text.units import FARADAY
from edfem._tissue.initial import initial_state, with_baths
from edfem._tissue.unknowns import Unknowns


@dataclass
class _Electrode:
    control: int
    ion: int
    nodes: np.ndarray
    inflow: np.ndarray
    equations: np.ndarray  # what it takes from these nodes' equations
    tallies: np.ndarray


class Assembly:
    """The unknowns are departures from `start`, so they are zero when a run begins."""

    def __init__(self, space: Space) -> None:
        self.space, self.spec, self.nodes = space, space.spec, space.nodes
        self.closure = closure_of(space.spec, space.dimension)
        self.state_names = space.spec.state_names()
        self.schedule = Schedule(self.spec, self.spec.time.end)
        self.surface = Surface(space)
        self.initial = initial_state(space)
        self.unknowns = Unknowns(space, self.closure, self.initial)
        self.kernels = Kernels(space, self.closure, self.unknowns)
        self.graph, stencils = assemble_operators(space)
        if self.nodes.local > 10_000:
            release_freed_memory()
        self.controls, self.tallies = self.kernels.controls, self.kernels.tallies

        count, width = self.nodes.local, len(self.unknowns)
        self.start, self.state = self.initial.copy(), self.initial.copy()
        self.coefficients = self.kernels.symbols.coefficients(self.initial, self.initial)
        self.u, self.rate, self._equations = (Ghosted(self.nodes, width) for _ in range(3))
        self.bathed = np.zeros((count, width), bool)  # equations that a bath replaces
        self._electrodes = [self._electrode(name) for name in self.spec.electrodes]

        self._blocks = np.empty((2, count, width, width))
        self.work = np.empty((2, *self.state.shape))
        graph, factors, bind = self.graph, self.unknowns.factors, self.kernels.bind
        self._expand = bind("expand", count, self.start, factors, self.u.array, self.state)
        self._residual = bind(
            "residual",
            *(count, self.state, factors, self.coefficients),
            *(self.rate.array, len(graph.mass), graph.mass_ends, graph.mass),
            *(len(graph.ends), graph.ends, graph.weights),
            *(stencils.starts, stencils.nodes, stencils.weights),
            *self.work,
            self._equations.array,
        )
        self._tally = bind(
            "tally", self.nodes.owned, self.state, self.coefficients, space.volume, self.tallies
        )
        self.baseline = self.initial

    def _electrode(self, name: str) -> _Electrode:
        electrode, ions = self.spec.electrodes[name], self.spec.ions
        valence = ions[electrode.ion].valence
        inflow = self.surface.areas(name) * electrode.current_density / (valence * FARADAY)
        nodes, balance = np.flatnonzero(inflow), self.state_names.index(f"{ECS}.{electrode.ion}")
        total = inflow.sum()
        tallies = [total * (k == electrode.ion) for k in ions]
        return _Electrode(
            self.kernels.symbols.controls.index(f"boundaries.{name}"),
            balance,
            nodes,
            inflow[nodes],
            np.outer(inflow[nodes], self.unknowns.combination_matrix()[:, balance]),
            np.array([*tallies, valence * total, abs(valence * total)]),
        )

    def begin_at(self, state: np.ndarray, baseline: np.ndarray) -> None:
        """Count the unknowns from this state. It also fixes the static charges."""
        carrier = self.unknowns.displaced.get(ECS)
        self.start[:], on = with_baths(self.space, self.surface, self.initial, state, carrier)
        self.bathed[np.ix_(on, self.unknowns.outer)] = True
        if self.closure == "potential" and self.spec.closed:
            potential = self.start[:, self.state_names.index(f"{ECS}.potential")]
            potential -= self.space.mean(potential)
        self.baseline = baseline
        self.coefficients[:] = self.kernels.symbols.coefficients(self.initial, baseline)
        self.set_unknowns(0.0)

    def sinks(self, u: Any) -> np.ndarray:
        """How fast membranes, sources and electrodes lower each concentration, in mM/s."""
        self.residual(u, 0.0)
        owned, ions = self.nodes.owned, len(self.spec.ions)
        removal = self.work[0, :owned, : self.spec.concentration_count].copy()
        for electrode in self._electrodes:
            inflow = self.controls[electrode.control] * electrode.inflow
            removal[electrode.nodes, electrode.ion] -= (
                inflow / self.space.node_sizes[electrode.nodes]
            )
        fractions = np.array(list(self.space.volume_fractions.values()))
        return removal / fractions.repeat(ions, axis=0).T[:owned]

    def correction(self, key: str) -> np.ndarray:
        """The nodal values that are added to a source's formula."""
        return self.coefficients[:, self.kernels.symbols.corrections[key]]

    def gained(self, u: Any) -> np.ndarray:
        """How much more of each ion this rank's nodes hold than at the start."""
        self.set_unknowns(u)
        owned, count = self.nodes.owned, self.spec.concentration_count
        volumes = np.array(list(self.space.volume_fractions.values())) * self.space.volume
        change = (self.state - self.start)[:owned, :count]
        change = change.reshape(owned, len(volumes), len(self.spec.ions))
        return np.einsum("cn,nck->k", volumes[:, :owned], change)

    def vector(self) -> Any:
        size = (self.u.owned.size, None)
        return PETSc.Vec().createMPI(size, len(self.unknowns), self.nodes.comm)

    def set_unknowns(self, u: Any) -> None:
        """Bring `state` up to date."""
        self.u.set(u)
        self._expand()

    def residual(self, u: Any, rate: Any) -> np.ndarray:
        """The owned nodes' equations. `state` is left as it is at u."""
        self.set_unknowns(u)
        self.rate.set(rate)
        self._residual()
        self._equations.add_to_owners()
        for electrode in self._electrodes:
            strength = self.controls[electrode.control]
            self._equations.array[electrode.nodes] -= strength * electrode.equations
        return self._equations.owned

    def tally(self, u: Any) -> np.ndarray:
        """Bring `state` and `tallies` up to date, at a fraction of the cost of a residual."""
        self.set_unknowns(u)
        self._tally()
        for electrode in self._electrodes:
            self.tallies += self.controls[electrode.control] * electrode.tallies
        return self.tallies

    def linearise(self, held: np.ndarray) -> Linearisation:
        """The Jacobian's parts at the present state, valid until the next call."""
        factors, blocks = self.unknowns.factors, self._blocks
        self.kernels.bind(
            "point_blocks", self.nodes.local, self.state, factors, self.coefficients, *blocks
        )()
        return Linearisation(
            self.kernels, self.graph, self.state, factors, blocks[0], blocks[1], held
        )

    def observe(self, u: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ghosted unknowns at several times: the state, the fluxes and the steady gates, as
        (quantity, time, node); and under the local closure, the rise of v_E along each edge."""
        kernels, graph, count = self.kernels, self.graph, self.nodes.local
        width = len(self.state_names) + len(kernels.flux_names) + len(kernels.gate_names)
        edges = len(graph.ends) if self.closure == "local" else 0
        values, rises = np.empty((width, len(u), count)), np.empty((len(u), edges))
        kernels.bind(
            "observe",
            *(len(u), count, controls, self.start, self.unknowns.factors, self.coefficients, u),
            *(edges, graph.ends, graph.weights, self.work[0], values, rises),
        )()
        return values, rises
