"""The outlines of a case's regions on a mesh."""

from dataclasses import replace

import numpy as np

from edfem._formulas.mapped import Image
from edfem._model.keys.region import Region
from edfem._numerics.mesh.contours import traced
from edfem._numerics.mesh.outlines import Ball, Box, Contour, Outline, Tagged, Voxels
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space
from edfem._support.errors import key_of


def outline_of(name: str, region: Region, space: Space, sampler: Sampler) -> Outline:
    if region.map:
        return _mapped(region, space, sampler)
    return _outline(key_of(["regions", name]), region, space)


def _mapped(region: Region, space: Space, sampler: Sampler) -> Outline:
    found = region.map
    assert found
    if not isinstance(image := found.source, Image):
        return traced(space, lambda x: region.selects(sampler.stored(found, x)))
    sampler.stored(found, space.x)  # this checks that it has values there
    if image.kind == "vertices":  # the edge lies half-way between them, on any refinement
        selected = replace(found, source=replace(image, values=region.selects(image.values)))
        shares = sampler.stored(selected, space.x).round(6)
        return Contour(0.5 - shares[space.vertices], space.cell_type)
    sampler.require_whole(found)
    return Voxels(region.selects(image.values), sampler.to_voxels(found, image))


def _outline(key: str, region: Region, space: Space) -> Outline:
    if region.tag is not None:
        cells = space.domain.tagged(f"{key}.tag", space.cell_dimension, region.tag)
        return Tagged(np.isin(np.arange(len(space.cells)), cells))
    if not (region.centre and region.radius):
        return Box(region.ranges)
    if space.ambient_dimension == 1:
        return Box({0: (region.centre[0] - region.radius, region.centre[0] + region.radius)})
    return Ball(np.array(region.centre), region.radius)
