"""What the mesh sees of each map of values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edfem._formulas.mapped import FromMap, Image
from edfem._model.tissue.tissue import Tissue
from edfem._support.errors import CaseError

_MISSED = 0.3  # of the map's range in the mesh


class Survey(NamedTuple):
    low: float
    high: float
    missed_at: str | None  # where the nodes miss most of the map, if they miss much


def surveys(tissue: Tissue) -> Iterator[tuple[FromMap, Survey]]:
    """A map that serves only a region need not have values elsewhere, and then has no survey."""
    for path, found in tissue.spec.maps.items():
        if path[0] != "regions":
            try:
                tissue.regions.sampler.require_whole(found)
                yield found, _survey(tissue, found)
            except CaseError:
                if path[-1] not in ("default", *tissue.spec.regions):
                    raise


def _survey(tissue: Tissue, found: FromMap) -> Survey:
    space, sampler, image = tissue.space, tissue.regions.sampler, found.source
    nodal = sampler.value(found, space.x)
    low, high = (
        -space.nodes.largest(-nodal.min(initial=np.inf)),
        space.nodes.largest(nodal.max(initial=-np.inf)),
    )
    if not isinstance(image, Image) or image.kind == "vertices" or space.domain.is_surface:
        return Survey(low, high, None)
    # The voxels within each cell's bounds are compared with the range of that cell's nodes.
    affine, around = sampler.to_voxels(found, image), nodal[space.cells]
    at = space.corners() @ affine[:, :-1].T + affine[:, -1]
    first, last = (
        ends.clip(0, np.array(image.values.shape) - 1).astype(int)
        for ends in (np.ceil(at.min(axis=1) - 1e-3), np.floor(at.max(axis=1) + 1e-3))
    )
    last = np.maximum(first, last)
    excess = np.zeros(len(at))
    for cell in np.flatnonzero((last - first).max(axis=1, initial=0) > 1):
        block = found.offset + found.factor * image.values[
            *map(slice, first[cell], last[cell] + 1)
        ].astype(float)
        excess[cell] = max(
            np.fmax.reduce(block, None) - around[cell].max(),
            around[cell].min() - np.fmin.reduce(block, None),
        )
    marks = np.zeros(space.nodes.local)
    np.fmax.at(marks, space.cells, excess[:, None])
    most, _, place = space.peak({"": marks})
    return Survey(low, high, place if most > _MISSED * (high - low) + 1e-9 * abs(high) else None)
