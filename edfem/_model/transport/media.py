"""The tensor a / lambda^2 through which a compartment's solutes move, as it is at the start."""

from functools import partial
from typing import NamedTuple

import numpy as np

from edfem._formulas.profile import in_zone, of_part, part_in
from edfem._model.keys.compartments import FRACTION, Composition, compartment_key
from edfem._model.tissue.materials import Factor
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.equations import within_sheet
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
        n, space = self.compartment, tissue.space
        tensors = tissue.materials.medium(n, _hindering(tissue, n))
        if space.cell_dimension < space.ambient_dimension and is_anisotropic(tissue.spec, n):
            if self.axis is not None:
                tissue.regions.remarks[f"{compartment_key(n)}.tortuosity"] = (
                    "it follows the volume fraction differently by axis, and a surface that is "
                    "tilted to the axes then conducts too well; give it one formula for all axes"
                )
            else:
                corners = space.corners()
                normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
                tensors = within_sheet(tensors, normals[:, None])
        return tensors * along


def paths_of(spec: Composition, n: str) -> list[DiffusionPath]:
    """One path, or one for each axis if swelling changes their tortuosities differently."""
    if not spec.compartments[n].conducts:
        return []
    tortuosity = tortuosities(spec)[n]
    if n in spec.swelling and differs_by_axis(tortuosity):
        count = max(len(part) for part in tortuosity.parts if isinstance(part, tuple))
        return [DiffusionPath(n, axis) for axis in range(count)]
    return [DiffusionPath(n)]


def is_anisotropic(spec: Composition, n: str) -> bool:
    return any(isinstance(part, tuple) for part in tortuosities(spec)[n].parts)


def hindrance(tissue: Tissue, compartment: str) -> np.ndarray:
    """The tensor 1 / lambda^2 at each cell's nodes. In a cell with layers, it is their effect."""
    factor, fraction = _hindering(tissue, compartment), tissue.materials.by_cell(compartment)
    medium = tissue.materials.medium(compartment, factor)
    conducts = np.broadcast_to(medium.any(axis=(2, 3), keepdims=True), medium.shape)
    effect = medium / np.where(fraction > 0, fraction, 1)[..., None, None]
    return np.where(conducts, effect, factor.nodal)


def _hindering(tissue: Tissue, compartment: str) -> Factor:
    key, regions = f"{compartment_key(compartment)}.tortuosity", tissue.regions
    value = tortuosities(tissue.spec)[compartment]
    fraction = tissue.spec.compartments[compartment].volume_fraction
    regions.remarks.note_hidden(key, value)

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

    own = tissue.materials.own_fraction(compartment)
    return Factor(
        key,
        regions.by_cell(value, inverse_square, volume_fraction=own),
        value.regions,
        lambda zone: of_part(part_in(value, zone), {FRACTION: in_zone(fraction, zone)}),
        lambda samples, a: regions.converted(value, samples, inverse_square, volume_fraction=a),
        partial(tissue.materials.note_jumps, key, value, -2.0),
    )
