"""Shaded pictures of a curved surface, drawn with no display and no graphics card."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.transforms import IdentityTransform

from edfem._numerics.grid import Grid, interpolated
from edfem._plots.labels import fitting

_PIXELS, _ROUGH = 480, 120  # across the surface: in a picture, and in a trial of a direction
_LIGHT = np.array([-0.35, 0.45, 0.82])  # towards the right, the top and the viewer
_MOST_VIEWS, _WORTH_A_VIEW = 3, 0.12  # a further view must show this share of the surface anew


class View:
    """The surface as it is seen from far along an axis."""

    def __init__(self, grid: Grid, axis: int, sign: int, pixels: int = _PIXELS) -> None:
        self.axis, self.sign, self.title = axis, sign, f"from {'−+'[sign > 0]}{'xyz'[axis]}"
        self.grid = grid
        towards, up = sign * np.eye(3)[axis], np.eye(3)[1 if axis == 2 else 2]
        self._frame = np.array([np.cross(up, towards), up, towards])
        corners = grid.points[grid.cells[:, :3]] @ self._frame.T
        low, high = corners.min(axis=(0, 1))[:2], corners.max(axis=(0, 1))[:2]
        size = np.ptp(grid.points, axis=0).max() / pixels
        shape = np.ceil((high - low) / size).astype(int) + 2
        low -= size
        self.extent = (low[0], low[0] + size * shape[0], low[1], low[1] + size * shape[1])
        self.aspect = float(shape[1] / shape[0])
        cells = _nearest_cells((corners[..., :2] - low) / size, corners[..., 2].mean(axis=1), shape)
        self._seen, self.cells = cells >= 0, cells[cells >= 0]
        self._places = low + size * (np.argwhere(self._seen)[:, ::-1] + 0.5)
        sides = corners[self.cells, 1:] - corners[self.cells, :1]
        offsets = self._places - corners[self.cells, 0, :2]
        along = np.clip((np.linalg.pinv(sides[..., :2].mT) @ offsets[..., None])[..., 0], 0, 1)
        along /= np.maximum(along.sum(axis=1, keepdims=True), 1)
        self._nodes, self._weights = grid.cells[self.cells], grid.shape.values(along)
        normals = np.cross(sides[:, 0], sides[:, 1])
        normals *= np.sign(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True)
        self._light = np.clip(normals @ _LIGHT, 0, 1)

    def _picture(self, values: np.ndarray | float) -> np.ndarray:
        picture = np.full(self._seen.shape, np.nan)
        picture[self._seen] = values
        return picture

    def raster(self, nodal: np.ndarray) -> np.ndarray:
        """Nodal values by row and column of the picture, with NaN beside the surface."""
        return self._picture(interpolated(nodal[self._nodes], self._weights))

    def show(self, panel: Any, nodal: np.ndarray, **style: Any) -> Any:
        """Draw values in the light. Where they are NaN the surface is grey."""
        where = {"extent": self.extent, "origin": "lower", "interpolation": "nearest"}
        panel.imshow(self._picture(0.85), cmap="gray", vmin=0, vmax=1, **where)
        image = panel.imshow(self.raster(nodal), **where | style)
        shadow = np.zeros((*self._seen.shape, 4))
        shadow[self._seen, 3] = 0.6 * (1 - self._light)
        panel.imshow(shadow, **where)
        panel.axis("off")
        panel.set(xlim=self.extent[:2], ylim=self.extent[2:])  # so that arrows do not widen it
        width = self.extent[1] - self.extent[0]
        length = 10 ** np.floor(np.log10(0.4 * width))
        factor, label = fitting("", "um", width)
        x, y = self.extent[0], self.extent[2] - 0.05 * width
        panel.plot(
            [x, x + length], [y, y], color="black", clip_on=False, scaley=False, scalex=False
        )
        panel.text(
            x + length + 0.02 * width,
            y,
            f"{factor * length:g} {label.strip(' ()')}",
            va="center",
            fontsize=8,
        )
        return image

    def arrows(self, nodal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced places in the picture, and the part of a vector that lies in its plane."""
        step = max(self._seen.shape) // count
        chosen = (np.argwhere(self._seen) % step == step // 2).all(axis=1)
        around = np.moveaxis((nodal @ self._frame[:2].T)[self._nodes[chosen]], 2, 0)
        return self._places[chosen].T, interpolated(around, self._weights[chosen])


def _nearest_cells(corners: np.ndarray, depths: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The triangle that each pixel shows, or -1. Each is painted in the colour of its number."""
    order = np.argsort(depths)
    colours = ((order + 1)[:, None] >> np.array([0, 8, 16]) & 255) / 255
    figure = Figure(tuple(shape), dpi=1, facecolor="black")
    flat = {"antialiased": False, "linewidths": 0, "snap": False, "transform": IdentityTransform()}
    figure.add_artist(PolyCollection(corners[order], facecolors=colours, **flat))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3] @ (1 << np.array([0, 8, 16])) - 1


def useful_views(grid: Grid, interest: np.ndarray) -> list[View]:
    """The side that shows most of some nodal values, and then those that show most of the rest."""
    trials = [View(grid, axis, sign, _ROUGH) for axis in (2, 0, 1) for sign in (1, -1)]
    interest = np.nan_to_num(interest) / (np.nanmax(interest, initial=0) or 1) + 1e-3
    corners = grid.points[grid.cells[:, :3]]

    def shown(view: View) -> float:
        return float(np.nansum(view.raster(interest)))

    chosen = [max(trials, key=lambda view: round(np.log(shown(view) + 1e-300), 2))]
    # The pixels of a view hit only some of the small triangles, so blocks of space stand for them.
    blocks = np.unique(
        (corners.mean(axis=1) // (np.ptp(grid.points, axis=0).max() / 30)),
        axis=0,
        return_inverse=True,
    )[1].ravel()
    while len(chosen) < _MOST_VIEWS:
        seen = np.concatenate([blocks[view.cells] for view in chosen])
        gains = [(~np.isin(blocks[view.cells], seen)).sum() for view in trials]
        if max(gains) < _WORTH_A_VIEW * len(seen):
            break
        chosen.append(trials[int(np.argmax(gains))])
    return [View(grid, view.axis, view.sign) for view in chosen]


def path_from(grid: Grid, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes along the edges from a point to the far end of the surface, and their distances."""
    from scipy import sparse
    from scipy.sparse import csgraph

    ends = np.unique(
        np.column_stack([grid.cells[:, :3].ravel(), grid.cells[:, [1, 2, 0]].ravel()]), axis=0
    )
    lengths = np.linalg.norm(np.diff(grid.points[ends], axis=1)[:, 0], axis=1)
    edges = sparse.csr_array((lengths, ends.T), (len(grid.points),) * 2)
    first = ends[np.linalg.norm(grid.points[ends[:, 0]] - point, axis=1).argmin(), 0]
    distances, before = csgraph.dijkstra(edges, False, first, return_predecessors=True)
    path = [np.nan_to_num(distances, posinf=0).argmax()]
    while path[-1] != first:
        path.append(before[path[-1]])
    return np.array(path[::-1]), distances[path[::-1]]
