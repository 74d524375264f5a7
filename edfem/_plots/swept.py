"""The figure of a sweep: curves over one key, or maps over two."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.curves import is_present, usual_quantities
from edfem._plots.labels import key_words, number, pretty, short, words
from edfem._results.waves import SPREAD, titled
from edfem._support.errors import CaseError

_TITLES = {
    "final": "The value at the end of each run",
    "min": "The least over each run",
    "max": "The greatest over each run",
    "range": "The range over each run",
    "outcome": "The outcome of each run",
}


def sweep(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    """The model may name a "probe" and a "statistic". By default all probes' extremes are drawn."""
    keys = [str(key) for key in table["run"].dims]
    if len(keys) > 2:
        raise CaseError("a figure of a sweep shows at most two keys; read sweep.csv")
    table = table.sortby([key for key in keys if table[key].dtype.kind == "f"] or "statistic")
    table = table.sel(probe=[model["probe"]]) if model.get("probe") else table
    stored = [name for name in usual_quantities(model) if name in table.data_vars]
    names = look.names or [name for name in stored if is_present(name, table[name])] or stored
    # An outcome is one number for each run, which is drawn as if every statistic were that.
    outcomes = [
        str(name) for name, part in table.items() if "probe" not in part.dims and "(" in str(name)
    ]
    if outcomes and not look.names:
        table = table.isel(probe=[0]).assign_coords(probe=[""])
        table = table.assign(
            {name: table[name].broadcast_like(table[stored[0]]) for name in outcomes}
        )
        names, model = outcomes, model | {"statistic": "outcome"}
    draw = _curves if len(keys) == 1 else _maps
    return draw(table, [table[key] for key in keys], model, replace(look, names=names))


def _statistic(part: xr.DataArray, name: str) -> np.ndarray:
    if name == "range":
        return _statistic(part, "max") - _statistic(part, "min")
    return part.sel(statistic=name.replace("outcome", "final")).values


def _is_numbered(axis: xr.DataArray) -> bool:
    """Values that are long texts do not fit beside their ticks."""
    return axis.dtype.kind != "f" and max(len(str(value)) for value in axis.values) > 10


def _ticks(axis: xr.DataArray) -> list[str]:
    if _is_numbered(axis):
        return [f"#{place + 1}" for place in range(len(axis))]
    return [number(v, 6) if axis.dtype.kind == "f" else short(str(v)) for v in axis.values]


def _arranged(
    axes: list[xr.DataArray],
    model: dict[str, Any],
    *layout: Any,
    foot: float = 0,
    bars: bool = False,
) -> Any:
    """With a list of the numbered values at its foot."""
    numbered = [zip(_ticks(own), own.values, strict=True) for own in axes if _is_numbered(own)]
    notes = [f"{tick}: {short(str(value), 90)}" for pairs in numbered for tick, value in pairs]
    notes += [titled("")] * (SPREAD in model)
    figure, panels = style.arranged(*layout, foot=foot + 0.16 * len(notes), bars=bars)
    figure.text(0.04, (foot + 0.05) / figure.get_figheight(), "\n".join(notes), fontsize=8)
    return figure, panels


def _curves(
    table: xr.Dataset, axes: list[xr.DataArray], model: dict[str, Any], look: scales.Look
) -> Figure:
    (axis,), probes, statistic = axes, table["probe"].values, model.get("statistic")
    marks = {statistic: "o"} if statistic else {"max": "^", "min": "v"}
    title = _TITLES[statistic] if statistic else "The greatest (▲) and the least (▼) over each run"
    figure, panels = _arranged(
        axes, model, look.names, title, (3.0, 2.3), foot=style.foot_for(len(probes))
    )
    for name, panel in panels.items():
        values = np.array([_statistic(table[name], own) for own in marks])
        if axis.dtype.kind == "f":
            x = scales.measure_key(panel.xaxis, axis, model, look) * axis.values
        else:
            panel.set_xticks(x := np.arange(len(axis)), _ticks(axis))
            panel.set_xlabel(key_words(axis.long_name, model))
        factor = scales.measure_quantity(panel.yaxis, name, table[name].units, model, look, values)
        for index, probe in enumerate(probes):
            for own, mark in zip(values, marks.values(), strict=True):
                line = style.series(index) | {"ms": 4, "marker": mark}
                line |= {} if mark == "v" else {"label": short(probe)}
                panel.plot(x, factor * own[:, index], **line)
        panel.set_xmargin(0.05)
        scales.keep_readable(panel)
    if any(probes):
        style.legend_below(figure, panels.values())
    return figure


def _maps(
    table: xr.Dataset, axes: list[xr.DataArray], model: dict[str, Any], look: scales.Look
) -> Figure:
    """Each cell is a run, and a cross is one that failed."""
    first = table.isel(probe=0)
    statistic = model.get("statistic") or "range"
    title = f"{_TITLES[statistic]}, at {short(first['probe'].item())}".removesuffix(", at ")
    figure, panels = _arranged(axes, model, look.names, title, (3.9, 2.8), bars=True)
    for name, panel in panels.items():
        values, what = _statistic(first[name], statistic).T, words(name, model)
        ends = colour_limits(values, float(abs(first[name]).max()), statistic == "range")
        what = f"range of {what}" if statistic == "range" else what
        shading = scales.Shading(name, table[name].units, np.array(ends), model, look, what)
        shown = shading.factor * values
        shading.bar(panel, panel.imshow(shown, origin="lower", aspect="auto", **shading.style))
        panel.plot(*np.nonzero(table["failed"].values), "x", color="black")
        for side, axis in zip((panel.xaxis, panel.yaxis), axes, strict=True):
            every = -(-len(axis) // 5)
            side.set_ticks(range(len(axis))[::every], _ticks(axis)[::every])
            unit = pretty(axis.attrs.get("units", ""))
            side.set_label_text(key_words(axis.long_name, model) + f" ({unit})" * bool(unit))
    return figure


def colour_limits(values: np.ndarray, size: float, from_zero: bool) -> tuple[float, float]:
    """Differences that are mere rounding in a quantity of this size all get one colour."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low > (noise := max(1e-6 * np.nan_to_num(size), 1e-9)):
        return low, high
    low -= min(500 * noise, low if from_zero else np.inf)
    return low, low + 1000 * noise
