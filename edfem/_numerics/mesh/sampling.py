"""The values of a map at places in the mesh."""

import inspect
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from edfem._formulas.enclosures import Enclosure, enclosure
from edfem._formulas.mapped import FromMap, Image
from edfem._numerics.grid import Grid, interpolated
from edfem._numerics.mesh.outlines import ON_A_PLANE
from edfem._numerics.mesh.space import Space
from edfem._support.errors import CaseError, brief
from edfem._support.parallel import together

_TRIES = 50_000  # points within the cells at which a Python function is tried, if they are few


class Sampler:
    """All ranks must call its methods together. Places are in metres, with three coordinates."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._pooled: dict[FromMap, list[np.ndarray]] = {}

    def value(self, found: FromMap, x: np.ndarray) -> np.ndarray:
        """In SI. It is linear between the centres of voxels, and between vertices."""
        return found.offset + found.factor * self.stored(found, x)

    def enclosure(self, found: FromMap, x: np.ndarray) -> Enclosure:
        """Within cells or their pieces, whose corners `x` has as (corner, cell, axis)."""
        source, count = found.source, x.shape[1]
        corners = self.value(found, x.reshape(-1, 3)).reshape(x.shape[:2])
        if not isinstance(source, Image):  # a function has no bounds, and can only be tried
            tries = np.clip(_TRIES // max(self._space.nodes.total(count), 1), len(x), 1000)
            weights = np.random.default_rng(0).dirichlet(np.full(len(x), 2 / len(x)), tries)
            inner = self.value(found, np.tensordot(weights, x, 1).reshape(-1, 3))
            return enclosure(
                corners, abs(inner.reshape(tries, count) - weights @ corners).max(axis=0)
            )
        if source.kind == "vertices":
            return enclosure(corners)
        affine, last = self.to_voxels(found, source), np.array(source.values.shape) - 1
        at = (x[..., : affine.shape[1] - 1] @ affine[:, :-1].T + affine[:, -1]).clip(0, last)
        first, final = np.floor(at.min(axis=0)).astype(int), np.ceil(at.max(axis=0)).astype(int)
        low, high = np.sort(
            found.offset + found.factor * self._extremes(found, first, final), axis=0
        )
        # Nodes that are about as close as the voxels see them all.
        is_coarse = np.ptp(at, axis=0).max(axis=1, initial=0) > 1.5
        own = enclosure(corners)
        low, high = np.where(is_coarse, [np.fmin(low, own.low), np.fmax(high, own.high)], own[2:])
        return Enclosure(corners, is_coarse * (high - low), low, high)

    def _extremes(self, found: FromMap, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The least and the most of a map's own numbers in blocks of voxels, or in wider ones."""
        assert isinstance(found.source, Image)
        values = found.source.values
        pools = self._pooled.setdefault(found, [np.broadcast_to(values, (2, *values.shape))])
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=1, initial=0), 2) / 2)).astype(
            int
        )
        extremes = np.zeros((2, len(first)))
        for level in np.unique(levels):
            while len(pools) <= level:
                low, high = pools[-1]
                for axis, size in enumerate(low.shape):
                    starts = np.arange(0, size, 2)
                    low, high = (
                        np.fmin.reduceat(low, starts, axis),
                        np.fmax.reduceat(high, starts, axis),
                    )
                pools.append(np.stack([low, high]))
            rows = levels == level
            steps = np.array(list(itertools.product(range(3), repeat=3)))[:, None]
            around = np.minimum((first[rows] >> level) + steps, last[rows] >> level).T
            low, high = (pool[*around].astype(float) for pool in pools[level])
            extremes[:, rows] = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
        return extremes

    def stored(self, found: FromMap, x: np.ndarray) -> np.ndarray:
        """The map's own numbers."""
        space, source = self._space, found.source
        if isinstance(source, Image) and source.kind == "vertices":
            values = self._by_vertex(found, source, x)
        with together(space.comm):
            if not isinstance(source, Image):
                values = _called(found, source, 1e6 * x[:, : space.ambient_dimension].T)
            elif source.kind != "vertices":
                values = self._by_voxel(found, source, x)
            if (wrong := np.flatnonzero(~np.isfinite(values))).size:
                raise _no_value(found, space.where(x[wrong[0]]))
        return values

    def to_voxels(self, found: FromMap, image: Image) -> np.ndarray:
        """The affine map from the mesh's coordinates to indices, as (index, coordinate and 1)."""
        domain, shape = self._space.domain, np.array(image.values.shape)
        axes = len(domain.low)
        if image.to_voxels is not None:
            affine, origin = image.to_voxels @ domain.to_scanner, np.array([0, 0, domain.height])
            matrix, offset = affine[:3, :3], affine[:3, 3]
            found_at = np.column_stack([matrix[:, :axes], offset + matrix @ origin])
            # A single slice serves a flat mesh, at whatever height it lies.
            is_across = (shape == 1) & (
                abs(matrix[:, :axes]).max(axis=1) < 1e-6 * abs(matrix).max(axis=1)
            )
            return found_at * ~is_across[:, None]
        if axes != 2:
            raise CaseError(
                f"{found.key}: a picture is stretched over a 2D mesh, and this one has {axes} "
                "coordinate(s); use NIfTI, or values by vertex"
            )
        per_unit = shape[:2] / (domain.high - domain.low)
        rows = np.column_stack([np.diag(per_unit / domain.unit), -per_unit * domain.low - 0.5])
        return np.vstack([rows, np.zeros(3)])

    def _by_voxel(self, found: FromMap, image: Image, x: np.ndarray) -> np.ndarray:
        affine, last = self.to_voxels(found, image), np.array(image.values.shape) - 1
        at = x[:, : affine.shape[1] - 1] @ affine[:, :-1].T + affine[:, -1]
        if (
            outside := np.flatnonzero((abs(at - last / 2) > last / 2 + 0.5 + 1e-3).any(axis=1))
        ).size:
            raise CaseError(
                f"{found.key}: {found.name} does not cover the mesh at "
                f"{self._space.where(x[outside[0]])}. It spans {self._span(image)}, and the mesh "
                f"{self._space.domain.bounds()}; check its affine and its unit, or mesh.unit"
            )
        at = np.clip(np.where(abs(at - at.round()) < ON_A_PLANE, at.round(), at), 0, last)
        corners = np.array(list(itertools.product(*([0, 1] if n else [0] for n in last))))
        around = np.minimum(np.floor(at), np.maximum(last - 1, 0)).astype(int)[:, None] + corners
        weights = (1 - abs(around - at[:, None])).prod(axis=2)
        return interpolated(image.values[*around.transpose(2, 0, 1)].astype(float), weights)

    def _span(self, image: Image) -> str:
        assert image.to_voxels is not None
        corners = list(itertools.product(*((-0.5, n - 0.5) for n in image.values.shape), [1]))
        affine = image.to_voxels @ self._space.domain.to_scanner
        x = 1e6 * np.linalg.solve(affine, np.transpose(corners))[:3].T
        ends = zip("xyz", x.min(axis=0), x.max(axis=0), strict=True)
        return ", ".join(f"{axis} from {low:.6g} to {high:.6g} um" for axis, low, high in ends)

    @cached_property
    def _given(self) -> tuple[Grid, np.ndarray, Any]:
        from scipy.spatial import KDTree

        points, cells, kept = self._space.domain.as_given()
        grid = self._space.grid_of(points * self._space.domain.unit, cells)
        return grid, kept, KDTree(grid.points)

    def _by_vertex(self, found: FromMap, image: Image, x: np.ndarray) -> np.ndarray:
        grid, kept, tree = self._given
        stored = np.pad(image.values, (0, max(len(kept) - len(image.values), 0) * image.ends_early))
        if len(stored) != len(kept):
            raise CaseError(
                f"{found.key}: {found.name} has {len(image.values):,} values, and the mesh has "
                f"{len(kept):,} vertices; use the map that belongs to this mesh"
            )
        values, targets = stored[kept].astype(float), 1e6 * x[:, : grid.points.shape[1]]
        distances, nearest = tree.query(targets)
        result, between = values[nearest], distances > 1e-9 * np.ptp(grid.points)
        if between.any():
            nodes, weights, _ = grid.locate(targets[between])
            result[between] = interpolated(values[nodes], weights)
        return result

    def require_whole(self, found: FromMap) -> None:
        """Refuse a voxel with no value that lies in the mesh, though no node may see it."""
        space, image = self._space, found.source
        if not isinstance(image, Image) or image.kind == "vertices" or space.domain.is_surface:
            return
        affine = self.to_voxels(found, image)
        indices = np.argwhere(~np.isfinite(image.values)) - affine[:, -1]
        x = indices @ np.linalg.pinv(affine[:, :-1]).T
        x = x[(abs(x @ affine[:, :-1].T - indices) <= 0.5).all(axis=1)]  # a flat mesh is one slice
        low, high = space.domain.low * space.domain.unit, space.domain.high * space.domain.unit
        x = x[((x > low) & (x < high)).all(axis=1)]
        inside = x[space.grid(1).locate(1e6 * x)[2] < 1e-9] if len(x) else x
        with together(space.comm):
            if len(inside):
                raise _no_value(found, space.where(inside[0]))


def _no_value(found: FromMap, place: str) -> CaseError:
    what = "NaN, infinite or transparent" if isinstance(found.source, Image) else "NaN or infinite"
    return CaseError(f"{found.key}: {found.name} is {what} at {place}; give it a value there")


def _called(found: FromMap, function: Callable[..., object], x: np.ndarray) -> np.ndarray:
    """A function takes an array for each axis, or one array with a row for each."""
    try:
        wanted = [
            p for p in inspect.signature(function).parameters.values() if p.default is p.empty
        ]
        rows = np.pad(x, ((0, max(len(wanted) - len(x), 0)), (0, 0)))
        is_whole = len(wanted) == 1 and wanted[0].kind != wanted[0].VAR_POSITIONAL
        values = np.asarray(function(x) if is_whole else function(*rows), float)
        return np.broadcast_to(values, (1, x.shape[1]))[0]
    except Exception as error:
        raise CaseError(
            f"{found.key}: {found.name} failed with {brief(error)}. It gets an array of "
            f"micrometres for each of the {len(x)} axes, and must return one number for each place"
        ) from error
