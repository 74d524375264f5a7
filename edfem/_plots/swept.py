"""The figure of a sweep: curves over one key, or maps over two."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.curves import usual_quantities
from edfem._plots.labels import fitting, key_label, short, words
from edfem._results.folder import Folder
from edfem._results.result import Result, reader_of
from edfem._support.errors import CaseError, unknown, warn

_TITLES = {
    "final": "The value at the end of each run",
    "min": "The least over each run",
    "max": "The greatest over each run",
    "range": "The range over each run",
}


class Choice(NamedTuple):
    """What the user wants drawn. By default it is the usual quantities' extremes."""

    quantities: Sequence[str] = ()
    probe: str | None = None
    statistic: str | None = None  # "final", "min", "max" or "range"


def draw_sweep(table: xr.Dataset, folder: Path, choice: Choice) -> None:
    keys = [str(key) for key in table["run"].dims]
    if len(keys) > 2:
        warn(0, "a figure shows at most two keys, so none is drawn")
        return
    table = table.sortby([key for key in keys if table[key].dtype.kind == "f"] or "statistic")
    done = table["run"].values[table.get("error", table["run"].str[:0]).values == ""]
    model = reader_of(Result(folder / done[0])).model
    for name in (name for name in choice.quantities if name not in table.data_vars):
        raise CaseError(
            f"--quantity: {unknown('stored quantity', name, map(str, table))}\n"
            "The runs are kept; draw again with --resume"
        )
    table = table.sel(probe=[choice.probe]) if choice.probe else table
    stored = [name for name in usual_quantities(model) if name in table.data_vars]
    names = [*choice.quantities] or [name for name in stored if abs(table[name]).max() > 1e-12]
    with style.styled(editable=True):
        draw, axes = _curves if len(keys) == 1 else _maps, [table[key] for key in keys]
        figure = draw(table, axes, names or stored, model, choice.statistic)
        style.save(figure, Folder(folder).claim("sweep.png"))


def _statistic(part: xr.DataArray, name: str) -> np.ndarray:
    if name == "range":
        return _statistic(part, "max") - _statistic(part, "min")
    return part.sel(statistic=name).values


def _ticks(axis: xr.DataArray) -> list[str]:
    return [f"{v:g}" if axis.dtype.kind == "f" else short(str(v), 10) for v in axis.values]


def _curves(
    table: xr.Dataset,
    axes: list[xr.DataArray],
    names: list[str],
    model: dict[str, Any],
    statistic: str | None,
) -> Figure:
    (axis,), probes = axes, table["probe"].values
    x = axis.values if axis.dtype.kind == "f" else np.arange(len(axis))
    marks = {statistic: "o"} if statistic else {"max": "^", "min": "v"}
    title = _TITLES[statistic] if statistic else "The greatest (▲) and the least (▼) over each run"
    figure, panels = style.arranged(names, title, (3.0, 2.3), foot=style.foot_for(len(probes)))
    for name, panel in panels.items():
        values = np.array([_statistic(table[name], own) for own in marks])
        factor, label = fitting(words(name, model), table[name].units, values)
        for index, probe in enumerate(probes):
            for own, mark in zip(values, marks.values(), strict=True):
                look = style.series(index) | {"ms": 4, "marker": mark}
                look |= {} if mark == "v" else {"label": short(probe)}
                panel.plot(x, factor * own[:, index], **look)
        panel.set(xlabel=key_label(axis), ylabel=label, xmargin=0.05)
        if axis.dtype.kind != "f":
            panel.set_xticks(x, _ticks(axis))
        elif x.min() > 0 and x.max() > 50 * x.min():
            panel.set_xscale("log")
            scales.plain_numbers(panel.xaxis)
        scales.keep_readable(panel)
    style.legend_below(figure, panels.values())
    return figure


def _maps(
    table: xr.Dataset,
    axes: list[xr.DataArray],
    names: list[str],
    model: dict[str, Any],
    statistic: str | None,
) -> Figure:
    """Each cell is a run, and a cross is one that failed."""
    first = table.isel(probe=0)
    statistic = statistic or "range"
    title = f"{_TITLES[statistic]}, at {short(first['probe'].item())}"
    figure, panels = style.arranged(names, title, (3.9, 2.8), bars=True)
    for name, panel in panels.items():
        values, what = _statistic(first[name], statistic).T, words(name, model)
        low, high = colour_limits(values, float(abs(first[name]).max()), statistic == "range")
        what = f"range of {what}" if statistic == "range" else what
        factor, label = fitting(what, table[name].units, low, high)
        limits = {"vmin": factor * low, "vmax": factor * high}
        image = panel.imshow(factor * values, origin="lower", aspect="auto", **limits)
        figure.colorbar(image, ax=panel, label=label, fraction=0.06, pad=0.07, shrink=0.85)
        panel.plot(*np.nonzero(table["failed"].values), "x", color="black")
        for side, axis in zip((panel.xaxis, panel.yaxis), axes, strict=True):
            every = -(-len(axis) // 5)
            side.set_ticks(range(len(axis))[::every], _ticks(axis)[::every])
            side.set_label_text(key_label(axis))
    return figure


def colour_limits(values: np.ndarray, size: float, from_zero: bool) -> tuple[float, float]:
    """Differences that are mere rounding in a quantity of this size all get one colour."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low > (noise := max(1e-6 * np.nan_to_num(size), 1e-9)):
        return low, high
    low -= min(500 * noise, low if from_zero else np.inf)
    return low, low + 1000 * noise
