"""The outlines of a case's regions on a mesh."""

from collections.abc import Mapping

import numpy as np

from edfem._formulas.mapped import Image
from edfem._model.keys.region import Region
from edfem._numerics.mesh.outlines import AtNodes, Ball, Box, Outline, Tagged, Voxels
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space
from edfem._support.errors import key_of


def outlines_of(
    regions: Mapping[str, Region], space: Space, sampler: Sampler
) -> dict[str, Outline]:
    return {
        name: _mapped(r, space, sampler) if r.map else _outline(key_of(["regions", name]), r, space)
        for name, r in regions.items()
    }


def _mapped(region: Region, space: Space, sampler: Sampler) -> Outline:
    assert region.map
    image, values = region.map.source, sampler.stored(region.map, space.x, is_smooth=False)
    if not isinstance(image, Image) or image.kind == "vertices":
        return AtNodes(1.0 * region.selects(values)[space.vertices], space.cell_type)
    sampler.require_whole(region.map)
    return Voxels(region.selects(image.values), sampler.to_voxels(region.map, image))


def _outline(key: str, region: Region, space: Space) -> Outline:
    if region.tag is not None:
        cells = space.domain.tagged(f"{key}.tag", space.cell_dimension, region.tag)
        return Tagged(np.isin(np.arange(len(space.cells)), cells))
    if not (region.centre and region.radius):
        return Box(region.ranges)
    if space.ambient_dimension == 1:
        return Box({0: (region.centre[0] - region.radius, region.centre[0] + region.radius)})
    return Ball(np.array(region.centre), region.radius)
