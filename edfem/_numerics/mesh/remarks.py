"""Warnings of a case's values that the mesh does not resolve, gathered as they are laid onto it."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from edfem._formulas.profile import Profile
from edfem._formulas.varying import Varying
from edfem._numerics.mesh.samples import Samples
from edfem._numerics.mesh.subcells import Subcells
from edfem._numerics.mesh.zones import Zones, holding_in

_OF_THE_MEDIUM = ("volume_fraction", "membrane_density", "tortuosity")
# The share of a pattern's variance that may lie within the nodes' own tissue. About that share of
# its effect on a gate is wrong. Diffusion evens out a solute, so most of the pattern is enough.
_WITHIN_FOR_A_GATE, _WITHIN = 0.03, 0.5


class Remarks(dict[str, str]):
    """Each is by the key of its value."""

    def __init__(self, zones: Zones, subcells: Subcells) -> None:
        self._space, self._zones, self._subcells = zones.space, zones, subcells
        self.has_barrier = np.zeros(len(self._space.cells), bool)  # by cell
        self.hindering: set[str] = set()  # the regions that the media follow
        self.jumping: dict[str, np.ndarray] = {}  # by key, the cells in which a value has detail
        self._bounded: dict[str, set[str]] = {}  # by key, the regions at whose edges a value jumps

    def note_edges(self, key: str, regions: set[str]) -> None:
        if key and not key.endswith(_OF_THE_MEDIUM):
            self._bounded[key] = regions

    def note_detail(self, key: str, samples: Samples, profiles: Sequence[Profile]) -> None:
        """Keep the cells in which one of these takes values that depart far from their mean."""
        if not key or key.endswith(_OF_THE_MEDIUM):
            return
        varies = np.zeros(len(samples.cells), bool)
        for profile in profiles if len(varies) else ():
            values = samples.values(profile, self._subcells)
            cells, means = samples.means(values)
            varies |= abs(values - means[cells.searchsorted(samples.cells)]) > abs(values).max() / 4
        self.jumping[key] = np.unique(samples.cells[varies])

    def note_shared_cells(self, confined: Mapping[str, str]) -> None:
        """A cell shares a value among its nodes, whichever side of a barrier they lie on.

        `confined` has the region of each table that has one, by the table's key.
        """
        if not self._space.nodes.total(int(self.has_barrier.sum())):
            return
        bounded = {key: {region} for key, region in confined.items()} | self._bounded
        for key in sorted({*self.jumping, *bounded}):
            own, cut_by = bounded.get(key, set()), self._zones.cut_by
            shared = cut_by(own - self.hindering) | (cut_by(own) & cut_by(self.hindering - own))
            shared[self.jumping.get(key, [])] = True
            if self._space.nodes.total(int(self.has_barrier[shared].sum())):
                self[key] = (
                    "it changes within a cell of the mesh that has a barrier in it too, so some of "
                    "it acts on the wrong side; refine the mesh, or put a node between them"
                )

    def note_shared_state(
        self, key: str, weights: np.ndarray, patterns: Iterable[np.ndarray], of_a_gate: bool
    ) -> None:
        """The zones around a node share its state, though their own would differ.

        The arrays are by slot and node.
        """
        owned, total = self._space.nodes.owned, self._space.nodes.total
        volumes = (weights * self._space.node_sizes)[:, :owned]
        for pattern in patterns:
            values = np.where(volumes > 0, pattern[:, :owned], 0)
            means = (volumes * values).sum(axis=0) / np.maximum(volumes.sum(axis=0), 1e-300)
            mean = total((volumes * values).sum()) / max(total(volumes.sum()), 1e-300)
            sums = [(volumes * (values - centre) ** 2).sum() for centre in (means, mean, 0)]
            within, whole, size = total(np.array(sums))
            if within > (_WITHIN_FOR_A_GATE if of_a_gate else _WITHIN) * whole + math.ulp(size):
                self.setdefault(
                    key,
                    "its values have detail that spans too few cells of the mesh. A node has one "
                    "state for all the tissue around it, so what that detail does is off; refine "
                    "the mesh there, or set mesh.adapt = true",
                )

    def note_hidden(self, key: str, value: Varying) -> None:
        if value.regions:
            holding = holding_in(value, self._zones.mixture(value.regions).zones)
            for name in (n for index, n in enumerate(value.regions, 1) if index not in holding):
                self[f"{key}.{name}"] = "later regions cover this one, so it has no effect"

    def note_leak(self, key: str, ratio: float) -> None:
        if ratio > 1:
            self[key] = (
                f"it jumps within cells of the mesh, which then let up to {ratio:.2g} times too "
                "much across the edge; put its edges on nodes, or refine the mesh"
            )
