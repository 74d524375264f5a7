"""The figure of a sweep: curves over one key, or maps over two."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.curves import usual_quantities
from edfem._plots.labels import fitting, pretty, short, words
from edfem._results.folder import Folder
from edfem._results.result import Result, reader_of
from edfem._support.errors import warn


def draw_sweep(table: xr.Dataset, folder: Path) -> None:
    keys = [str(key) for key in table["run"].dims]
    if len(keys) > 2:
        warn(0, "a figure shows at most two keys, so none is drawn")
        return
    table = table.sortby([key for key in keys if table[key].dtype.kind == "f"] or "statistic")
    done = table["run"].values[table.get("error", table["run"].str[:0]).values == ""]
    model = reader_of(Result(folder / done[0])).model
    stored = [name for name in usual_quantities(model) if name in table.data_vars]
    names = [name for name in stored if abs(table[name]).max() > 1e-12]
    with style.styled():
        draw = _curves if len(keys) == 1 else _maps
        figure = draw(table, [table[key] for key in keys], names or stored, model)
        style.save(figure, Folder(folder).claim("sweep.png"))


def _label(axis: xr.DataArray) -> str:
    parts, unit = axis.long_name.split("."), pretty(axis.attrs.get("units", ""))
    text = (
        " ".join(parts[-2:])
        .replace("ecs ", "extracellular ")
        .replace("v_m", "potential")
        .replace("_", " ")
    )
    return short(text, 32) + (f" ({unit})" if unit else "")


def _ticks(axis: xr.DataArray) -> list[str]:
    return [f"{v:g}" if axis.dtype.kind == "f" else short(str(v), 10) for v in axis.values]


def _curves(
    table: xr.Dataset, axes: list[xr.DataArray], names: list[str], model: dict[str, Any]
) -> Figure:
    (axis,), probes = axes, table["probe"].values
    x = axis.values if axis.dtype.kind == "f" else np.arange(len(axis))
    title = "The greatest (▲) and the least (▼) over each run"
    figure, panels = style.arranged(names, title, (3.0, 2.3), foot=style.foot_for(len(probes)))
    for name, panel in panels.items():
        factor, label = fitting(words(name, model), table[name].units, table[name].values)
        for index, probe in enumerate(probes):
            values, own = factor * table[name].sel(probe=probe), style.series(index) | {"ms": 4}
            panel.plot(x, values.sel(statistic="max"), marker="^", label=short(probe), **own)
            panel.plot(x, values.sel(statistic="min"), marker="v", **own)
        panel.set(xlabel=_label(axis), ylabel=label, xmargin=0.05)
        if axis.dtype.kind != "f":
            panel.set_xticks(x, _ticks(axis))
        elif x.min() > 0 and x.max() > 50 * x.min():
            panel.set_xscale("log")
            scales.plain_numbers(panel.xaxis)
        scales.keep_readable(panel)
    style.legend_below(figure, panels.values())
    return figure


def _maps(
    table: xr.Dataset, axes: list[xr.DataArray], names: list[str], model: dict[str, Any]
) -> Figure:
    """Each cell is a run, and a cross is one that failed."""
    first = table.isel(probe=0)
    title = f"The range over each run, at {short(first['probe'].item())}"
    figure, panels = style.arranged(names, title, (3.9, 2.8), bars=True)
    for name, panel in panels.items():
        spans = (first[name].sel(statistic="max") - first[name].sel(statistic="min")).values.T
        factor, label = fitting(f"range of {words(name, model)}", table[name].units, spans)
        image = panel.imshow(factor * spans, origin="lower", aspect="auto")
        figure.colorbar(image, ax=panel, label=label, fraction=0.06, pad=0.07, shrink=0.85)
        panel.plot(*np.nonzero(table["failed"].values), "x", color="black")
        for side, axis in zip((panel.xaxis, panel.yaxis), axes, strict=True):
            every = -(-len(axis) // 5)
            side.set_ticks(range(len(axis))[::every], _ticks(axis)[::every])
            side.set_label_text(_label(axis))
    return figure
