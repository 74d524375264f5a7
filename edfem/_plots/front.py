"""The figure of a travelling front."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._numerics.grid import interpolated
from edfem._plots.labels import place, words
from edfem._plots.style import TIME_LABEL, X_LABEL, grid, letter
from edfem._plots.views import useful_views
from edfem._results.result import Result, reader_of

_PIXELS = 200


def front(result: Result, found: xr.Dataset, focus: np.ndarray) -> Figure:
    """A space-time map in 1D, or isochrones in a plane or on a surface; then speed and duration."""
    field, model = result.fields[found.quantity], reader_of(result).model
    what = (
        f"{place(found.quantity)} {words(found.quantity, model)} passes {found.threshold:g} "
        f"{field.units}"
    )
    figure, (panels,) = grid(1, 3, model["title"], (4.3, 3.2), bars=True)
    titles = (f"When {what}", "Speed", "Duration")
    if len(focus) == 1:
        shown = field[:: len(field.time) // 2000 + 1]
        image = panels[0].pcolormesh(
            shown.x, shown.time, shown.values, cmap="magma", rasterized=True
        )
        figure.colorbar(image, label=f"{words(found.quantity, model)} ({field.units})")
        for times in (found.arrival, found.arrival + found.duration):
            panels[0].plot(found.x, times, color="white", linewidth=0.8)
        panels[0].set(xlabel=X_LABEL, ylabel=TIME_LABEL)
        for panel, values in zip(panels[1:], (found.speed, found.duration), strict=True):
            panel.plot(found.x, values, color="black")
            panel.set(
                xlabel=X_LABEL,
                ylabel=f"{values.name} ({values.units})",
                xlim=found.x[[0, -1]].values,
            )
            if values.count():
                panel.set_ylim(0, 2 * float(values.median()))
    elif (mesh := reader_of(result).grid).is_surface:
        view = useful_views(mesh, 1.0 * found.arrival.notnull().values)[0]
        for panel, values in zip(panels, found.values(), strict=True):
            most = 2 * float(values.median()) if values.name == "speed" and values.count() else None
            image = view.show(panel, values.values, vmin=0, vmax=most)
            if values.count():
                _bar(figure, image, values)
        if np.isfinite(arrival := view.raster(found.arrival.values)).any():
            panels[0].contour(arrival, 12, extent=view.extent, colors="white", linewidths=0.7)
    else:
        points = reader_of(result).grid.points
        x, y = (np.linspace(axis.min(), axis.max(), _PIXELS) for axis in points.T[:2])
        targets = np.tile(focus, (_PIXELS**2, 1))
        targets[:, :2] = np.reshape(np.meshgrid(x, y), (2, -1)).T
        nodes, weights, excess = reader_of(result).grid.locate(targets)
        for panel, values in zip(panels, found.values(), strict=True):
            raster = np.where(excess < 1e-6, interpolated(values.values[nodes], weights), np.nan)
            raster = raster.reshape(_PIXELS, _PIXELS)
            panel.set(
                xlabel=X_LABEL,
                ylabel="y (µm)",
                aspect="equal",
                facecolor="0.85",
                xlim=x[[0, -1]],
                ylim=y[[0, -1]],
            )
            if not np.isfinite(raster).any():
                panel.text(0.5, 0.5, "not within the run", ha="center", transform=panel.transAxes)
                continue
            most = 2 * np.nanmedian(raster) if values.name == "speed" else None
            image = panel.pcolormesh(x, y, raster, vmin=0, vmax=most, rasterized=True)
            _bar(figure, image, values)
            if values.name == "arrival":
                panel.contour(x, y, raster, 12, colors="white", linewidths=0.7)
    letter(panels, titles)
    return figure


def _bar(figure: Figure, image: Any, values: xr.DataArray) -> None:
    label = f"{values.name} ({values.units})"
    figure.colorbar(image, label=label, fraction=0.06, pad=0.07, shrink=0.85)
