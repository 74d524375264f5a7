"""Time courses, profiles and space-time maps, for any case."""

from typing import Any

import numpy as np

from edfem._plots.style import (
    DASHES,
    TIME_LABEL,
    X_LABEL,
    colour,
    grid,
    keep_readable,
    legend,
    mapped,
    short,
    symbol,
)
from edfem._results.result import Result


def _panels(result: Result, curves: dict[str, Any], along: str, label: str, title: str) -> Any:
    """A row for each compartment: a panel for each ion, then its potential."""
    model = result._reader.model
    ions, compartments = list(model["ions"]), model["compartments"]
    figure, axes = grid(len(compartments), len(ions) + 1, title, (2.9, 2.2))
    for row, n in zip(axes, compartments, strict=True):
        names = [*ions, "potential" if n == "ecs" else "v_m"]
        for panel, name in zip(row, names, strict=True):
            if name in ions and name not in model["solutes"][n]:
                panel.remove()
                continue
            shade = colour(name, model) if name in ions else "black"
            for index, (key, data) in enumerate(curves.items()):
                values = data[f"{n}.{name}"]
                style = {
                    "color": shade,
                    "linestyle": DASHES[index % 4],
                    "alpha": 0.6 ** (index // 4),
                }
                panel.plot(values[along], values, label=short(key), **style)
            what = symbol(name, model) if name in ions else name
            panel.set(xlabel=label, ylabel=f"{short(n, 16)} {what} ({values.units})")
            keep_readable(panel)
    legend(axes[0, -1])
    return figure


def time_courses(result: Result, focus: np.ndarray) -> Any:
    """At the probes, or else where the change is largest."""
    if names := list(result._reader.model["probes"])[:12]:
        curves = {name: result.probes.sel(probe=name) for name in names}
    else:
        place = ", ".join(f"{x:.4g}" for x in focus)
        curves = {f"at {place} µm": result.sample([focus]).isel(point=0)}
    return _panels(result, curves, "time", TIME_LABEL, result._reader.model["title"])


def along_x(result: Result, focus: np.ndarray) -> tuple[Any, str]:
    """The fields on a line parallel to x, through the focus."""
    points = result._reader.grid.points
    if points.shape[1] == 1:
        return result.fields, ""
    start, end = ([x, *focus[1:]] for x in (points[:, 0].min(), points[:, 0].max()))
    where = ", ".join(f"{axis} = {x:.4g} µm" for axis, x in zip("yz", focus[1:], strict=False))
    return result.line(start, end, 301), f"along {where}"


def profiles(result: Result, focus: np.ndarray, index: int) -> Any:
    times = result._reader.times
    line, where = along_x(result, focus)
    shown = dict.fromkeys([index, 0, len(times) - 1])
    curves = {f"t = {times[i]:g} s": line.isel(time=i) for i in shown}
    return _panels(result, curves, "x", X_LABEL, f"{result._reader.model['title']} {where}")


def space_time(result: Result, focus: np.ndarray, ion: str) -> Any:
    model = result._reader.model
    line, where = along_x(result, focus)
    names = [mapped(ion, model)]
    names += [f"{n}.v_m" for n in model["compartments"][1:]] or ["ecs.potential"]
    figure, axes = grid(1, len(names), f"{model['title']} {where}", (4.2, 3))
    for panel, name in zip(axes[0], names, strict=True):
        values = line[name][:: len(line.time) // 2000 + 1]
        shades = "magma" if values.units == "mM" else "viridis"
        image = panel.pcolormesh(
            values.time, values.x, values.values.T, cmap=shades, rasterized=True
        )
        figure.colorbar(image, label=f"{short(name)} ({values.units})")
        panel.set(xlabel=TIME_LABEL, ylabel=X_LABEL, xlim=values.time[[0, -1]].values)
    return figure
