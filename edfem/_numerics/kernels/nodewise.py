"""The steps that each node takes by itself in the split method, run by the loop of nodes.c."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from edfem._numerics.kernels.assembly import FastAssembly, FastJacobian
from edfem._numerics.kernels.growth import Notes
from edfem._numerics.kernels.library import Library, structure
from edfem._numerics.kernels.nodal import CompiledNodalTerms
from edfem._numerics.lawset import Kind
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.system.interface import Allowances, Jacobian, Linearisation, OwnSteps
from edfem._numerics.system.system import Partition
from edfem._support.errors import RunError

_MOST_STEPS = 20_000  # of one node within a common step


def _node_loops(terms: CompiledNodalTerms, groups: Partition) -> Library:
    """With as many lanes as the processor has. A machine that cannot compile takes the others."""
    terms.library.bind("lanes_of_the_processor", lanes := np.zeros(1, np.int64))()
    own = 4 if terms.system.space.cell_dimension == 0 else int(lanes[0])  # a point fills one lane
    sizes = {"FROZEN": len(groups.frozen), "FOLLOWERS": len(groups.followers)}
    files, ordered = ("growth.c", "windows.c", "nodes.c"), terms.system.with_only(groups.order)
    loops = partial(terms.loops, ordered, *files, MOST_STEPS=_MOST_STEPS, **sizes)
    own = min(terms.system.nodes.comm.allgather(own))
    try:
        return loops(LANES=own)
    except RunError:
        return loops(LANES=8 if own == 4 else 4)


class CompiledNodewise:
    """Implements `Nodewise` of system/interface.py with the compiled loops."""

    def __init__(
        self, terms: CompiledNodalTerms, assembly: FastAssembly, logged: Sequence[int] = ()
    ) -> None:
        """The owned nodes in `logged` keep each of their own steps."""
        system, source, nodes = terms.system, terms.library.source, terms.system.nodes
        groups = self.groups = Partition(system, terms.laws)
        self._terms = terms
        self.residual: Callable[[np.ndarray, float], np.ndarray] = assembly.residual
        self.transport: Callable[[np.ndarray], np.ndarray] = assembly.transport
        self._library = _node_loops(terms, groups)
        self.jacobian: Jacobian | None = None
        factors = system.variables.factors
        volumes = [system.columns[field.name] for field in system.of_kind(Kind.VOLUME_FRACTION)]
        self._swelling = [  # by how much a follower changes a volume, at each owned node
            (
                row - volumes[0],
                groups.followers.index(slot),
                value * factors[: nodes.owned, [factor]],
            )
            for row, slot, value, factor in system.variables.expansion
            if row in volumes and slot in groups.followers
        ]
        if groups.moved:
            moved = system.with_only(groups.moved)
            sizes = {"VOLUMES": len(volumes), "FIRST_VOLUME": volumes[0]} if volumes else {}
            self.jacobian = FastJacobian(moved, terms.loops(moved, "edges.c", **sizes), terms.spare)
        self._uses_time = source.sources_use("t")

        mass = terms.linearise(system.held).storage * ~system.variables.algebraic
        held = system.not_local()
        self._mass, self._held = mass.take(groups.order, axis=1), held.take(groups.order, axis=1)
        count = len(groups.moved)
        self._reaction = Ghosted(nodes, max(count**2, 1))
        self.part = Linearisation(
            system.graph,
            np.zeros((nodes.local, source.around + len(volumes) * count))
            if volumes
            else terms.around,
            self._reaction.array[:, : count**2].reshape(nodes.local, count, count),
            mass.take(groups.moved, axis=1),
            system.held.take(groups.moved, axis=1),
        )
        self.losses, self._steps = np.zeros((nodes.owned, count)), np.full(nodes.owned, 1e-5)
        self.response = np.zeros((nodes.owned, len(groups.followers), count))
        self._linearise = terms.library.bind("linearise_transport", terms.nodes, terms.around)
        self._volumes = Ghosted(nodes, max(len(volumes) * count, 1))
        self._u, self._counts = np.zeros((nodes.owned, len(groups.order))), np.zeros(3, np.int64)
        self._delivery = np.zeros((2, nodes.owned, count))
        self._slopes = np.zeros(len(system.controls.values))
        self._logs = {node: np.empty((_MOST_STEPS, 1 + len(groups.order))) for node in logged}
        self._addresses, self._logged = np.zeros(nodes.owned, np.uintp), np.zeros(nodes.owned, int)
        for node, log in self._logs.items():
            self._addresses[node] = log.ctypes.data
        self._stepping = structure(
            "Stepping",
            **dict.fromkeys(("start", "span", "shift", "follows_time"), 0),
            slopes=self._slopes,
            mass=self._mass,
            held=self._held,
            forcing=self._delivery[0],
            bending=self._delivery[1],
            u=self._u,
            steps=self._steps,
            losses=self.losses,
            reaction=self._reaction.array,
            response=self.response,
            counts=self._counts,
        )

    def linearise(self) -> None:
        self._linearise()
        if self.part.values is not self._terms.around:
            self._volumes.array[:], (owned, _, width) = 0, self.response.shape
            for volume, follower, weights in self._swelling:
                own = self._volumes.array[:owned, volume * width : (volume + 1) * width]
                own += weights * self.response[:, follower]
            self._volumes.update_ghosts()
            np.concatenate([self._terms.around, self._volumes.array], axis=1, out=self.part.values)

    def restart(self, limits: Allowances, tolerance: float, end: float) -> None:
        ordered = Allowances(*(part[self.groups.order] for part in limits))
        self._limits = limits, ordered
        tracked = self._terms.library.source.tracked
        self._notes = Notes(self._terms, tracked, ordered, tolerance, end)
        self._notes.growth.follows_time = self._terms.library.source.follows_time
        arguments = self._terms.nodes, self._stepping, self._notes.limits, self._notes.growth
        self._step_nodes = self._library.bind(
            "step_nodes", *arguments, self._addresses, self._logged
        )

    def advance(
        self,
        u: np.ndarray,
        start: float,
        span: float,
        shift: float,
        delivery: np.ndarray,
        slopes: np.ndarray,
    ) -> tuple[int, int] | None:
        stepping, order = self._stepping, self.groups.order
        stepping.start, stepping.span, stepping.shift = start, span, shift
        stepping.follows_time = int(self._uses_time or np.count_nonzero(slopes) > 1)
        self._slopes[:], self._delivery[:] = slopes, delivery
        u.take(order, axis=1, out=self._u, mode="clip")
        limits, ordered = self._limits
        ordered.low[:], ordered.high[:] = limits.low[order], limits.high[order]
        ordered.least[:] = limits.least[order]
        self._logged[list(self._logs)] = 0
        self._at_start = self._terms.system.controls.values.copy()
        with PETSc.Log.Event("NodeSteps"):
            self._step_nodes()
        u[:, order] = self._u
        self._reaction.update_ghosts()
        total, most, failures = np.transpose(self._terms.system.nodes.comm.allgather(self._counts))
        return None if failures.any() else (int(total.sum()), int(most.max()))

    def own_steps(self, before: np.ndarray) -> dict[int, OwnSteps]:
        found, places = {}, 1 + np.argsort(self.groups.order)
        for node, log in self._logs.items():
            rows = log[: self._logged[node]]
            elapsed, u = (
                np.append(0, rows[:, 0]),
                np.vstack([before[node], rows.take(places, axis=1)]),
            )
            controls = self._at_start + elapsed[:, None] * self._slopes
            found[node] = OwnSteps(elapsed / elapsed[-1], u, controls)
        return found
