"""The figure of a travelling front."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._numerics.grid import interpolated
from edfem._plots import scales
from edfem._plots.curves import over_x_and_time
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import axis_name, place, words
from edfem._plots.outlines import outline, region_levels
from edfem._plots.scales import Look
from edfem._plots.style import grid, letter
from edfem._plots.views import useful_views
from edfem._results.result import Result, reader_of

_PIXELS = 200
_CONTOURS = {"levels": 12, "colors": "white", "linewidths": 0.7}


def front(result: Result, found: xr.Dataset, focus: np.ndarray, look: Look) -> Figure:
    """A space-time map in 1D, or isochrones in a plane or on a surface; then speed and duration."""
    field, model = result.fields[found.quantity], reader_of(result).model
    what = f"{place(found.quantity)} {words(found.quantity, model)}"
    episodes = episodes_in({"": model}) if len(focus) == 1 else {}
    figure, (panels,) = grid(1, 3, model["title"], (4.3, 3.2), bars=True, head=room_for(episodes))
    if found.speed.count():  # it has no bound where the front starts, or meets a wall
        look = replace(
            look, limits={"speed": (0, 2 * float(found.speed.median()))} | dict(look.limits)
        )
    letter(panels, (f"When {what} passes {found.threshold:g} {field.units}", "Speed", "Duration"))
    if len(focus) == 1:
        pace, stretch = over_x_and_time(panels[0], field, model, look)
        for times in (found.arrival, found.arrival + found.duration):
            panels[0].plot(pace * times, stretch * found.x, color="black", linewidth=0.8)
        draw_episodes(panels[0], episodes, pace)
        for panel, name in zip(panels[1:], ("speed", "duration"), strict=True):
            _along_x(panel, found[name], model, look)
    elif reader_of(result).grid.is_surface:
        _on_a_surface(panels, result, found, look)
    else:
        _in_a_plane(panels, result, found, focus, look)
    return figure


def _along_x(panel: Any, values: xr.DataArray, model: dict[str, Any], look: Look) -> None:
    name, x = str(values.name), values.x.values
    usual = {"x": (x[0], x[-1])} | (
        {name: (0, 2 * float(values.median()))} if values.count() else {}
    )
    look = replace(look, limits=usual | dict(look.limits))
    stretch = scales.measure_x(panel.xaxis, model, look, x)
    factor = scales.measure(panel.yaxis, name, name, values.units, look, values)
    panel.plot(stretch * x, factor * values, color="black")


def _shading(values: xr.DataArray, result: Result, look: Look) -> scales.Shading:
    name, model = str(values.name), reader_of(result).model
    return scales.Shading(name, values.units, np.append(values, 0), model, look, what=name)


def _on_a_surface(panels: Any, result: Result, found: xr.Dataset, look: Look) -> None:
    view = useful_views(reader_of(result).grid, 1.0 * found.arrival.notnull().values)[0]
    regions = list(map(view.raster, region_levels(result)))
    for panel, values in zip(panels, found.values(), strict=True):
        shading = _shading(values, result, look)
        image = view.show(panel, shading.factor * values.values, **shading.style)
        outline(panel, regions, view.extent)
        if values.count():
            shading.bar(panel, image)
    if np.isfinite(arrival := view.raster(found.arrival.values)).any():
        panels[0].contour(arrival, extent=view.extent, **_CONTOURS)


def _in_a_plane(
    panels: Any, result: Result, found: xr.Dataset, focus: np.ndarray, look: Look
) -> None:
    mesh, model = reader_of(result).grid, reader_of(result).model
    whole = {name: (own.min(), own.max()) for name, own in zip("xy", mesh.points.T, strict=False)}
    x, y = (
        np.linspace(low, high, _PIXELS)
        for low, high in (look.limits.get(*own) for own in whole.items())
    )
    targets = np.tile(focus, (_PIXELS**2, 1))
    targets[:, :2] = np.reshape(np.meshgrid(x, y), (2, -1)).T
    nodes, weights, excess = mesh.locate(targets)
    regions = [own.reshape(_PIXELS, -1) for own in region_levels(result, targets)]
    for panel, values in zip(panels, found.values(), strict=True):
        raster = np.where(excess < 1e-6, interpolated(values.values[nodes], weights), np.nan)
        raster = raster.reshape(_PIXELS, _PIXELS)
        stretch = scales.measure(panel.yaxis, "y", axis_name(1, model), "um", Look(), x, y)
        scales.measure_x(panel.xaxis, model, Look(), x, y)
        ends = stretch * np.array([x[[0, -1]], y[[0, -1]]])
        panel.set(aspect="equal", facecolor="0.85", xlim=ends[0], ylim=ends[1])
        if not np.isfinite(raster).any():
            panel.text(0.5, 0.5, "not within the run", ha="center", transform=panel.transAxes)
            continue
        shading, places = _shading(values, result, look), (stretch * x, stretch * y)
        image = panel.pcolormesh(*places, shading.factor * raster, rasterized=True, **shading.style)
        outline(panel, regions, ends.ravel())
        shading.bar(panel, image)
        if values.name == "arrival":
            panel.contour(*places, raster, **_CONTOURS)
