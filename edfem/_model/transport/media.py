"""The tensor a / lambda^2 through which a compartment's solutes move, as it is at the start."""

from typing import NamedTuple

import numpy as np

from edfem._model.keys.compartments import Composition, compartment_key
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.keys import differs_by_axis, tortuosities
from edfem._support.errors import CaseError
from edfem._support.parallel import together


class DiffusionPath(NamedTuple):
    compartment: str
    axis: int | None = None  # if it conducts along that axis alone

    @property
    def suffix(self) -> str:
        return "" if self.axis is None else f".{'xyz'[self.axis]}"

    @property
    def name(self) -> str:
        return self.compartment + self.suffix

    def tensor(self, tissue: Tissue) -> np.ndarray:
        identity = np.eye(tissue.space.ambient_dimension)
        along = 1.0 if self.axis is None else np.diag(identity[self.axis])
        fraction = tissue.materials.open_space(self.compartment)
        return fraction @ hindrance(tissue, self.compartment) * along


def paths_of(spec: Composition, n: str) -> list[DiffusionPath]:
    """One path, or one for each axis if swelling changes their tortuosities differently."""
    if not spec.compartments[n].conducts:
        return []
    tortuosity = tortuosities(spec)[n]
    if n in spec.swelling and differs_by_axis(tortuosity):
        count = max(len(part) for part in tortuosity.parts if isinstance(part, tuple))
        return [DiffusionPath(n, axis) for axis in range(count)]
    return [DiffusionPath(n)]


def hindrance(tissue: Tissue, compartment: str) -> np.ndarray:
    """The tensor 1 / lambda^2 at each cell's nodes."""
    key, regions = f"{compartment_key(compartment)}.tortuosity", tissue.regions
    value = tortuosities(tissue.spec)[compartment]
    regions.note_hidden(key, value)
    regions.note_leak(key, value, -2.0)

    def inverse_square(tortuosity: np.ndarray, x: np.ndarray) -> np.ndarray:
        if tortuosity.ndim < 3:
            regions.require(key, value, tortuosity, x)
            per_axis = tortuosity if tortuosity.ndim == 2 else tortuosity[:, None]
            return per_axis[:, :, None] ** -2.0 * np.eye(regions.space.ambient_dimension)
        with together(regions.space.comm):
            if not np.allclose(tortuosity, tortuosity.mT):
                raise CaseError(f"{key}: a tensor must be symmetric and finite")
        principal = np.linalg.eigvalsh(tortuosity)
        regions.require(f"{key} (along a principal axis)", value, principal, x)
        return np.linalg.inv(tortuosity @ tortuosity)

    fraction = tissue.materials.own_fraction(compartment)
    return regions.by_cell(value, inverse_square, volume_fraction=fraction)
