"""Time courses, profiles and space-time maps, for any case."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import axis_name, short
from edfem._plots.scales import Look
from edfem._plots.views import path_from
from edfem._results.fine import HAS_FINE
from edfem._results.result import Result, grid_at, line_of, reader_of, sample_of

_MOST_PROBES = 16
_MOST_ALONG = 2000  # points on a path over a surface: about as many as a figure has pixels
_MOST_POINTS = 100_000  # of a trace in a figure


class _Curve(NamedTuple):
    label: str
    data: xr.Dataset
    style: dict[str, Any]
    traces: Mapping[str, Callable[[], xr.DataArray]] = {}  # drawn in place of the outputs

    def values(self, name: str) -> xr.DataArray:
        if name in self.traces:
            return thinned(self.traces[name]())
        return scales.scalar(self.data[name]).load()


def thinned(trace: xr.DataArray, most: int = _MOST_POINTS) -> xr.DataArray:
    """Of a very long trace, the lowest and the highest point of each short run of steps."""
    if (width := trace.size // most) < 3:
        return trace
    runs = np.pad(trace.values, (0, -trace.size % width), "edge").reshape(-1, width)
    places = np.array([runs.argmin(axis=1), runs.argmax(axis=1)]) + width * np.arange(len(runs))
    return trace[np.unique([0, *places.ravel(), trace.size - 1])]


def is_present(name: str, values: Any) -> bool:
    """Whether it is more than rounding. An observable may be in any unit."""
    return bool(abs(values).max() > 1e-12 * (not name.startswith("observables.")))


def usual_quantities(model: dict[str, Any]) -> list[str]:
    """Each compartment's solutes and potential, its volume if that changes, and users' fields."""
    names = [
        f"{n}.{name}"
        for n in model["compartments"]
        for name in (*model["solutes"][n], "potential" if n == "ecs" else "v_m", "volume_fraction")
    ]
    names = [name for name in names if name in model["units"]]
    return list(dict.fromkeys([*names, *model.get("own_fields", []), *model.get("traces", [])]))


def _panels(
    results: Mapping[str, Result], curves: list[_Curve], along: str, title: str, look: Look
) -> Figure:
    models = [reader_of(result).model for result in results.values()]
    model = models[0] | {"ions": {k: v for m in models for k, v in m["ions"].items()}}
    names = look.names or dict.fromkeys(name for m in models for name in usual_quantities(m))
    lines = {
        name: [(c, look.within(c.values(name))) for c in curves if name in c.data] for name in names
    }
    if not look.names:  # what is zero throughout is absent
        present = {n: own for n, own in lines.items() if any(is_present(n, v) for _, v in own)}
        lines = present or lines
    episodes = episodes_in(dict(zip(results, models, strict=True))) if along == "time" else {}
    has_legend = len(curves) > 1 or bool(model["dimension"])
    room = {"foot": style.foot_for(len(curves)) * has_legend, "head": room_for(episodes)}
    figure, panels = style.arranged(list(lines), title, (3.0, 2.3), **room)
    places = [curve.data[along].values for curve in curves]
    for name, panel in panels.items():
        if along == "time":
            stretch = scales.measure_time(panel.xaxis, look, *places)
        else:
            stretch = scales.measure_x(panel.xaxis, model, look, *places)
        drawn = [values for _, values in lines[name]]
        factor = scales.measure_quantity(panel.yaxis, name, drawn[0].units, model, look, *drawn)
        for curve, values in lines[name]:
            x, y = stretch * values[along].values, factor * values.values
            if len(x) > 1:
                panel.plot(x, y, label=curve.label, **curve.style)
            else:  # a steady state
                panel.axhline(y[0], label=curve.label, **curve.style)
        panel.relim()
        panel.autoscale_view()
        scales.keep_readable(panel)
        draw_episodes(panel, episodes, stretch)
    if has_legend:
        style.legend_below(figure, panels.values())
    return figure


def _title(results: Mapping[str, Result]) -> str:
    titles = {reader_of(result).model["title"] for result in results.values()}
    return titles.pop() if len(titles) == 1 else ""


def time_courses(results: Mapping[str, Result], focus: np.ndarray, look: Look) -> Figure:
    """At the probes, or else where the change is largest. Colours tell runs apart, or probes."""
    curves: list[_Curve] = []
    known: dict[str, int] = {}
    for number, (run, result) in enumerate(results.items()):
        if names := list(reader_of(result).model["probes"])[:_MOST_PROBES]:
            places = {name: result.probes.sel(probe=name) for name in names}
        else:
            where = ", ".join(f"{x:.4g}" for x in focus)
            places = {f"at {where} µm": sample_of(result, [focus]).isel(point=0)}
        for name, data in places.items():
            index = known.setdefault(name, len(known))
            traced = reader_of(result).model.get("traces", [])
            traces = {quantity: partial(result.trace, quantity, name) for quantity in traced}
            if len(results) == 1:
                curves.append(_Curve(short(name), data, style.series(index), traces))
            else:
                label = short(run, 18) + f", {short(name, 14)}" * bool(len(focus))
                curves.append(_Curve(label, data, style.series(number, index), traces))
    return _panels(results, curves, "time", _title(results), look)


def along_x(result: Result, focus: np.ndarray) -> tuple[xr.Dataset, str]:
    """The fields on a line parallel to x, through the focus. On a surface x is a distance."""
    points, model = reader_of(result).grid.points, reader_of(result).model
    if points.shape[1] == 1 and HAS_FINE in model:
        meshes = (grid_at(result, index) for index in range(len(reader_of(result).times)))
        return sample_of(result, np.unique(np.concatenate([own.points for own in meshes]))), ""
    if points.shape[1] == 1:
        return result.fields, ""
    if (grid := reader_of(result).grid).is_surface:
        nodes, distances = path_from(grid, focus)
        line = result.fields.isel(node=nodes).assign_coords(x=("node", distances))
        if HAS_FINE in model:
            steps = np.linspace(0, distances[-1], _MOST_ALONG)
            places = [np.interp(steps, distances, own) for own in grid.points[nodes].T]
            line = sample_of(result, np.transpose(places)).assign_coords(x=("point", steps))
        return line, f"along edges from {', '.join(f'{x / 1e3:.3g}' for x in focus)} mm"
    start, end = ([x, *focus[1:]] for x in (points[:, 0].min(), points[:, 0].max()))
    where = ", ".join(f"{axis_name(i, model)} = {x:.4g} µm" for i, x in enumerate(focus) if i)
    return line_of(result, start, end, 301), f"along {where}"


def profiles(results: Mapping[str, Result], focus: np.ndarray, time: float, look: Look) -> Figure:
    """Several runs at one time, or one run also at its start and its end."""
    curves: list[_Curve] = []
    for run, result in results.items():
        times = reader_of(result).times
        line, where = along_x(result, focus)
        ends = [*look.limits.get("time", times[[0, -1]])] * (len(results) == 1)
        shown = {int(abs(times - own).argmin()) for own in (time, *ends)}
        for index in sorted(shown):
            when = "steady state" if "stability" in result.summary else f"t = {times[index]:g} s"
            label = f"{short(run, 18)}, " * (len(results) > 1) + when
            look_of = style.series(len(curves), len(curves) * (len(results) == 1))
            curves.append(_Curve(label, line.isel(time=index), look_of))
    return _panels(results, curves, "x", f"{_title(results)} {where}".strip(), look)


def space_time(result: Result, focus: np.ndarray, ion: str, look: Look) -> Figure:
    model = reader_of(result).model
    line, where = along_x(result, focus)
    potentials = [f"{n}.v_m" for n in model["compartments"][1:]] or ["ecs.potential"]
    names = look.names or [style.mapped(ion, model), *potentials, *model.get("own_fields", [])]
    title, episodes = f"{model['title']} {where}".strip(), episodes_in({"": model})
    figure, panels = style.arranged(names, title, (4.4, 3), bars=True, head=room_for(episodes))
    for name, panel in panels.items():
        draw_episodes(panel, episodes, over_x_and_time(panel, line[name], model, look)[0])
    return figure


def over_x_and_time(
    panel: Any, values: xr.DataArray, model: dict[str, Any], look: Look
) -> tuple[float, float]:
    """Draw a map of a quantity. Returns the factors of its times and of its places."""
    values = look.within(values)
    name, values = str(values.name), scales.scalar(values[:: len(values.time) // 2000 + 1]).load()
    shading = scales.Shading(name, values.units, values.values, model, look)
    t, x = values.time.values, values.x.values
    look = replace(look, limits={"time": (t[0], t[-1]), "x": (x[0], x[-1])} | dict(look.limits))
    pace = scales.measure_time(panel.xaxis, look, t)
    stretch = scales.measure_x(panel.yaxis, model, look, x)
    shown = shading.factor * values.values.T
    shading.bar(
        panel, panel.pcolormesh(pace * t, stretch * x, shown, rasterized=True, **shading.style)
    )
    return pace, stretch
