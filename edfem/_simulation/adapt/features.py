"""Refine the user's mesh until it sees the case's regions, sources, formulas and maps."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from edfem._case.schema import Spec
from edfem._formulas.mapped import Image
from edfem._model.protocol.patterns import Pattern
from edfem._model.sources.keys import Source
from edfem._model.tissue.tissue import outline_of
from edfem._numerics.adaptive.details import Bounded, wanted_by, with_inner_nodes
from edfem._numerics.adaptive.nested import Nested, edge_lengths
from edfem._numerics.adaptive.size_field import SizeField
from edfem._numerics.adaptive.spaces import Coarse
from edfem._numerics.mesh.outlines import Ball, Box, Voxels
from edfem._numerics.mesh.sampling import Sampler
from edfem._support.errors import warn

_BENT = 0.1  # of a map's range: where a voxel departs so much from its neighbours, it gets a cell


class Features:
    """Lengths are in the mesh's unit. `finest` is the smallest size that anything may ask for."""

    def __init__(self, spec: Spec, coarse: Coarse, finest: float) -> None:
        self._spec, self._coarse, self.finest = spec, coarse, finest
        space, corners = coarse.space, coarse.mesh.corners
        self._domain, self._sampler = space.domain, Sampler(space)
        self.coarsest = float(edge_lengths(corners).max())
        points = [source.at for source in spec.tables_of(Source).values() if source.at]
        self.sources = self.on_the_mesh(
            np.reshape(points, (-1, corners.shape[2])) / self._domain.unit
        )

    def on_the_mesh(self, points: np.ndarray) -> np.ndarray:
        """On a curved surface, the nearest points of it."""
        return self._coarse.nearest(points)[1] if self._domain.is_surface else points

    def opened(self, most_nodes: float) -> Nested:
        """The user's mesh, with nodes inside every part of it."""
        return self._coarse.mesh.refined(partial(with_inner_nodes, self.finest), most_nodes)

    def refined(self, mesh: Nested, patterns: Sequence[Pattern], most_nodes: float) -> Nested:
        for key in dict.fromkeys(pattern.key for pattern in patterns if pattern.moves):
            warn(
                self._coarse.space.comm.rank,
                f"{key}: its formula moves with time, and the mesh finds it only where it is at "
                "t = 0 or shows in the solution; give the mesh cells that see it along its way",
            )
        functions = list(self._regions())
        functions += [partial(self._bounds, pattern) for pattern in patterns]
        parts = [(self.sources, np.full(len(self.sources), self.finest)), *self._voxels()]
        points, sizes = map(np.concatenate, zip(*parts, strict=True))
        size_field = SizeField(points, sizes, self.finest, self.coarsest)

        def wanted(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return np.minimum(
                size_field(points, cells), wanted_by(functions, self.finest, points, cells)
            )

        return mesh.refined(wanted, most_nodes)

    def _bounds(self, pattern: Pattern, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.pad(corners * self._domain.unit, ((0, 0), (0, 0), (0, 3 - corners.shape[2])))
        return pattern.bounds(x + [0, 0, self._domain.height])

    def _regions(self) -> Iterator[Bounded]:
        """Tags and values by vertex have no detail within a cell, and a function has no bounds."""

        def bounds(
            shape: Box | Ball | Voxels, corners: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            inside, cut = shape.sides(corners * self._domain.unit)
            return 1.0 * inside, 1.0 * (inside | cut)

        for name, region in self._spec.regions.items():
            shape = outline_of(name, region, self._coarse.space, self._sampler)
            if isinstance(shape, Box | Ball | Voxels):
                yield partial(bounds, shape)

    def _voxels(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The centres and the sizes of the voxels at which a map of values bends."""
        for path, found in self._spec.maps.items():
            if path[0] != "regions" and isinstance(image := found.source, Image):
                if image.kind == "vertices":
                    continue
                affine, values = self._sampler.to_voxels(found, image), image.values.astype("f4")
                bent = abs(ndimage.laplace(values)) > _BENT * (
                    np.nanmax(values) - np.nanmin(values)
                )
                indices = np.argwhere(bent) - affine[:, -1]
                x = indices @ np.linalg.pinv(affine[:, :-1]).T
                x = x[
                    (abs(x @ affine[:, :-1].T - indices) <= 1).all(axis=1)
                ]  # in a flat mesh's slice
                size = 1.5 / np.linalg.norm(affine[:, :-1], axis=0).max()
                yield x / self._domain.unit, np.full(len(x), size / self._domain.unit)
