"""Whether a mesh resolves a state, and which cells the state will need next."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edfem._numerics.adaptive.recovery import GradientRecovery
from edfem._numerics.adaptive.size_field import rounded, thinned
from edfem._numerics.system.system import System
from edfem._numerics.tolerances import absolute_errors

_SHARE = 20  # the error allowed between two nodes, in tolerances and as a share of a field's range
# Times as much, by dimension. Only halves of an interval exist, and a tetrahedron's longest edge is
# far longer than the nodes' spacing.
_BY_DIMENSION = (0.4, 1, 4)
_HIDDEN = 50  # times: how much a large cell is taken to dilute what enters a thin layer, at most
_AIM = 0.45  # of the allowed error, in a new mesh
_LOOSER = 4  # for a field that stays within its node, whose error does not spread
_AHEAD = (12, 12, 6)  # cells, by dimension: how far a new mesh reaches ahead of what moves
_BESIDE = 2  # of the finest cells: so near to a point source, no mesh would do
_TIP = 8e-6  # m: so near to a point source, a peak says more of the mesh than of the tissue


class Needs(NamedTuple):
    """The size that each local node needs, and how far that need is about to move."""

    sizes: np.ndarray
    shifts: np.ndarray  # (node, axis)


class _Group(NamedTuple):
    columns: list[int]
    recovery: GradientRecovery
    counted: np.ndarray  # a mask of the nodes that set a field's range
    is_coupled: bool


class ErrorEstimator:
    """Lengths are in the mesh's unit, and states have the shape (local node, field).

    Only the `coupled` fields, which tie nodes together, ask for smaller cells. Another field may
    truly jump, as the potential of cells that do not conduct does, so it can only keep cells small.
    """

    def __init__(
        self,
        system: System,
        coupled: Sequence[str],
        absent: Mapping[str, np.ndarray],
        from_sources: np.ndarray,
        bathed: np.ndarray,
        tolerance: float,
        finest: float,
    ) -> None:
        """`from_sources` has each node's distance from the nearest point source."""
        # What enters through the boundary is known to start in a layer, however large the cell.
        self._least = np.where(bathed, 0, 1 / _HIDDEN)
        for inflow in system.inflows:
            self._least[np.flatnonzero(inflow.areas)] = 0
        self._system, self._tolerance, self._finest = system, tolerance, finest
        self._share = _SHARE * _BY_DIMENSION[system.space.cell_dimension - 1]
        self.lenience = 1.0  # a factor on the allowed error
        self.most_jump = np.inf  # between two nodes, as a share of a field's range
        self.seeding = np.zeros(len(from_sources))  # an excess at each node; see seeding.py
        singular, self._groups = from_sources < _BESIDE * finest, list[_Group]()
        self._off_the_tips = from_sources >= _TIP / system.space.domain.unit
        self._has_tips = bool(system.nodes.total(int((~self._off_the_tips).any())))
        self._is_clear = from_sources > 8 * _BESIDE * finest
        alike: list[tuple[np.ndarray, list[str]]] = []
        for name, mask in absent.items():
            for known, names in alike:
                if not system.nodes.total(int((known != mask).any())):
                    names.append(name)
                    break
            else:
                alike.append((mask, [name]))
        for mask, names in alike:
            recovery = GradientRecovery(system.space, ~mask)
            for kind in (True, False):
                if columns := [system.columns[n] for n in names if (n in coupled) == kind]:
                    self._groups.append(_Group(columns, recovery, ~mask & ~singular, kind))

    def _ranges(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        counted = np.ascontiguousarray(values[nodes].T)
        ends = [counted.max(axis=1, initial=-np.inf), -counted.min(axis=1, initial=np.inf)]
        return np.maximum(np.max(self._system.nodes.comm.allgather(ends), axis=0).sum(axis=0), 0)

    def _excesses(self, state: np.ndarray, group: _Group) -> np.ndarray:
        """Each error over what is allowed, as (edge, field)."""
        values = state.take(group.columns, axis=1)
        fields = [self._system.fields[column] for column in group.columns]
        ranges = beyond = self._ranges(values, group.counted)
        if self._has_tips:
            beyond = self._ranges(values, group.counted & self._off_the_tips)
        # An amount is held tighter where it is far below its range, as at the foot of a front. One
        # that changes little beside others of its size is held looser.
        least = beyond * [0.25 if field.relative_up_to else 1 for field in fields]
        is_major = np.array([f.relative_up_to > 1 and not f.is_trace for f in fields])
        most = np.where(is_major, ranges[is_major].max(initial=0), ranges)
        sizes = np.clip(4 * abs(values), least, most)
        recovery = group.recovery
        floors = absolute_errors(self._system, self._tolerance)[group.columns]
        lowest = np.minimum(self._least[recovery.tails], self._least[recovery.heads])
        dilution = (self._finest / recovery.lengths).clip(lowest, 1)
        allowed = (self._tolerance * self.lenience * self._share * sizes).take(
            recovery.tails, axis=0
        )
        allowed[lowest == 0] *= dilution[lowest == 0, None]  # or a weak inlet hides by a strong one
        allowed += np.outer(dilution, floors)
        excesses = recovery.errors(values) / allowed
        if not group.is_coupled:
            return excesses / _LOOSER
        if np.isfinite(self.most_jump):
            jumps = (values[recovery.heads] - values[recovery.tails]) / (
                self.most_jump * ranges + floors
            )
            excesses = np.maximum(excesses, jumps**2)
        if self.seeding.any():
            excesses = np.maximum(excesses, self.seeding[recovery.tails, None])
        return excesses

    def _worst(self, state: np.ndarray) -> Iterator[tuple[GradientRecovery, np.ndarray]]:
        for group in self._groups:
            if group.is_coupled:
                first, *others = self._excesses(state, group).T
                for other in others:
                    first = np.maximum(first, other)
                yield group.recovery, first

    def excess(self, state: np.ndarray) -> tuple[float, float]:
        """The largest error over what is allowed: where cells may yet shrink, and where not."""
        free = bound = 0.0
        for recovery, excess in self._worst(state):
            may_shrink = recovery.lengths > self._finest * (1 + 1e-9)
            free = max(free, excess.max(initial=0, where=may_shrink))
            bound = max(
                bound, excess.max(initial=0, where=~may_shrink & self._is_clear[recovery.tails])
            )
        free, bound = np.max(self._system.nodes.comm.allgather((free, bound)), axis=0)
        return free, bound

    def needs(self, state: np.ndarray, change: np.ndarray) -> Needs:
        """`change` is what the state would gain at its present pace while a mesh should last."""
        space = self._system.space
        sizes = np.full(len(state), np.inf)
        shifts = np.zeros((len(state), space.ambient_dimension))
        for group in self._groups:
            excesses, recovery = self._excesses(state, group), group.recovery
            wanted = recovery.lengths * np.sqrt(_AIM / np.maximum(excesses.max(axis=1), 1e-12))
            if not group.is_coupled:
                longest = np.zeros(len(state))
                np.maximum.at(longest, recovery.tails, recovery.lengths)
                wanted = np.maximum(wanted, 1.2 * longest[recovery.tails])
            np.minimum.at(sizes, recovery.tails, wanted)
            if group.is_coupled:
                edges = np.flatnonzero(wanted == sizes[recovery.tails])
                nodes, field = recovery.tails[edges], excesses[edges].argmax(axis=1)
                slopes = recovery.gradients(state.take(group.columns, axis=1))[nodes, :, field]
                gains = change[nodes, np.array(group.columns)[field]]
                shifts[nodes] = -slopes * (gains / ((slopes**2).sum(axis=1) + 1e-300))[:, None]
        return Needs(sizes, shifts)

    def size_points(self, needs: Needs, coarsest: float) -> tuple[np.ndarray, np.ndarray]:
        """Points along the ways that this rank's needs will take, and their sizes."""
        space, gather = self._system.space, self._system.nodes.comm.allgather
        own = np.flatnonzero(needs.sizes < coarsest)
        x = space.x[own, : space.ambient_dimension] / space.domain.unit
        sizes, shifts = rounded(needs.sizes[own], self._finest), needs.shifts[own]
        usual = np.median(np.concatenate([*gather(sizes), [coarsest]]))
        lengths = np.linalg.norm(shifts, axis=1)
        counts = (
            np.minimum(lengths, _AHEAD[space.cell_dimension - 1] * np.minimum(sizes, usual)) / sizes
        ).astype(int) + 1
        which = np.arange(len(own)).repeat(counts)
        steps = np.arange(len(which)) - (counts.cumsum() - counts)[which]
        x = x[which] + shifts[which] * (steps * (sizes / (lengths + 1e-300))[which])[:, None]
        kept = thinned(x, sizes[which] / 2)
        return x[kept], sizes[which][kept]
