"""The outlines of a result's regions, over a map."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from edfem._numerics.grid import interpolated
from edfem._results.result import Result, reader_of

_LINES = {"levels": [0], "colors": "0.15", "linewidths": 0.7, "linestyles": "dashed"}


def region_levels(result: Result, points: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """For each region, values that are below zero inside it: at points, or else at the nodes."""
    reader = reader_of(result)
    x, located = reader.grid.points if points is None else points, None
    for index, name in enumerate(reader.model.get("regions", ())):
        if shape := reader.model.get("shapes", {}).get(name):  # exact, however coarse the mesh
            if "radius" in shape:
                yield np.linalg.norm(x - shape["centre"], axis=1) - shape["radius"]
            else:
                ends = [(x[:, axis], low, high) for axis, low, high in shape["ranges"]]
                # A face on the mesh's own surface is no edge.
                slack = 1e-6 * np.ptp(reader.grid.points)
                yield (
                    np.max([np.maximum(low - own, own - high) for own, low, high in ends], axis=0)
                    - slack
                )
            continue
        levels = 0.5 - reader.constant(f"region_{index}")[:, 0]
        if points is not None:
            nodes, weights, excess = located = located or reader.grid.locate(points)
            levels = np.where(excess < 1e-6, interpolated(levels[nodes], weights), np.nan)
        yield levels


def outline(panel: Any, rasters: list[np.ndarray], extent: Any) -> None:
    for raster in (own for own in rasters if (own < 0).any() and (own > 0).any()):
        panel.contour(raster, extent=tuple(extent), origin="lower", **_LINES)
