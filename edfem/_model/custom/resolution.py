"""Whether a run has resolved a user's fields."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from edfem._formulas import units
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.media import hindrance
from edfem._model.transport.smearing import of_smearing
from edfem._numerics.lawset import Solved
from edfem._numerics.system.system import System
from edfem._numerics.tolerances import least_resolved


class Resolution:
    def __init__(self, tissue: Tissue, fields: Sequence[Solved]) -> None:
        self._tissue, self._fields = tissue, fields
        self._peclet: dict[str, tuple[float, float]] = {}  # the largest, and that edge's length
        self._besides: dict[str, np.ndarray | float] = {}

    def note(self, saved: Nodal, moved: Mapping[str, str], ends: np.ndarray) -> None:
        """`moved` gives the name under which each moved field has its velocity saved."""
        x = self._tissue.space.x
        for name, label in moved.items():
            if speeds := [saved[own] for a in "xyz" if (own := f"{label}.velocity.{a}") in saved]:
                spans = (x[ends[:, 1]] - x[ends[:, 0]]).T[: len(speeds)]
                flows = sum(v[:, ends].mean(axis=2) * h for v, h in zip(speeds, spans, strict=True))
                diffusivity = saved[f"{label}.diffusivity"] + self._other_diffusivity(name)
                peclet = abs(flows) / np.maximum(diffusivity[:, ends].mean(axis=2), 1e-100)
                by_edge = np.append(peclet.max(axis=0), 0)  # a rank may have no edges
                worst = by_edge.max(), np.append(np.linalg.norm(spans, axis=0), 0)[by_edge.argmax()]
                self._peclet[name] = max(self._peclet.get(name, worst), worst)

    def _other_diffusivity(self, name: str) -> np.ndarray | float:
        """A solute's least effective diffusivity at each node, or zero for any other field."""
        spec, (n, _, k) = self._tissue.spec, name.partition(".")
        if n in spec.compartments and name not in self._besides:
            least = np.linalg.eigvalsh(hindrance(self._tissue, n))[..., :1]
            nodal = self._tissue.space.at_nodes(least)[:, 0]
            self._besides[name] = spec.ions[k].diffusivity_in(n) * nodal
        return self._besides.get(name, 0.0)

    def findings(self, system: System) -> Iterator[str]:
        space, least = self._tissue.space, least_resolved(system)
        for field in self._fields:
            column = system.columns[field.name]
            if 0 < (largest := system.ranges.highest[column]) < least[column]:
                yield (
                    f"{field.name} stays far below its scale, so time.tolerance does not hold its "
                    f"error; give its Field scale={units.written(largest, field.unit, 1)!r}"
                )
        for name, worst in self._peclet.items():
            yield from of_smearing(name, *max(space.comm.allgather(worst)))
