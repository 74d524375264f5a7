"""The figure of an ensemble: bands over time, and each outcome with the keys that decide it."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.curves import is_present
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import key_words, place, short, words

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_COLUMNS, _MOST_PROBES = 4, 8


def summarised(table: xr.Dataset) -> xr.Dataset:
    """With quantiles in place of the runs' courses, which is all that the figure needs."""
    found = xr.Dataset(table.data_vars, table.coords)
    for name in (name for name, part in table.items() if {"run", "time"} <= set(part.dims)):
        values = table[name].values[~table["failed"].values]
        with warnings.catch_warnings(action="ignore"):  # a cell may be absent at a probe
            levels = np.quantile(values, _QUANTILES, axis=0)
        found[name] = ("quantile", "time", "probe"), levels, table[name].attrs
    return found


def ensemble(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    table = summarised(table)
    courses = [str(name) for name, part in table.items() if "time" in part.dims and part.size]
    moving = [n for n in courses if is_present(n, table[n])]
    names = [n for n in look.names if n in courses] or moving or courses
    outcomes = [part for part in table.values() if part.dims == ("run",)]
    columns = max(min(len(names), _COLUMNS), 2 * bool(outcomes))
    first, probes = -(-len(names) // columns), table["probe"].values[:_MOST_PROBES]
    failed, runs, episodes = (
        int(table["failed"].sum()),
        table.sizes["run"],
        episodes_in({"": model}),
    )
    title = f"{runs} runs{f', of which {failed} failed' * bool(failed)}: median, 50 % and 90 %"
    room: dict[str, Any] = {"foot": style.foot_for(len(probes)), "head": room_for(episodes)}
    size = 3.2 if columns > 2 else 4.2, 2.4
    figure, places = style.sheet(
        first + len(outcomes), columns, f"{title}. {model['title']}".strip(), size, **room
    )
    panels = [figure.add_subplot(places[divmod(index, columns)]) for index in range(len(names))]
    for name, panel in zip(names, panels, strict=True):
        part = look.within(table[name])
        pace = scales.measure_time(panel.xaxis, look, part["time"])
        factor = scales.measure_quantity(panel.yaxis, name, part.units, model, look, part)
        for index, probe in enumerate(probes):
            t, levels, line = (
                pace * part["time"],
                factor * part.values[..., index],
                style.series(index),
            )
            for low, high in (levels[[0, 4]], levels[[1, 3]]):
                panel.fill_between(t, low, high, color=line["color"], alpha=0.2, linewidth=0)
            panel.plot(t, levels[2], label=short(probe), **line)
        panel.set_title(place(name))
        scales.keep_readable(panel)
    for row, part in enumerate(outcomes, first):
        _spread_of(figure.add_subplot(places[row, : columns // 2]), part, model)
        if "first_order" in table:
            _indices(
                figure.add_subplot(places[row, columns // 2 :]), table.sel(outcome=part.name), model
            )
    style.letter(figure.axes)
    for panel in figure.axes:
        panel.locator_params(axis="x", nbins=5)
    for panel in panels:
        draw_episodes(panel, episodes, pace)
    style.legend_below(figure, panels)
    return figure


def _spread_of(panel: Any, part: xr.DataArray, model: dict[str, Any]) -> None:
    known = part.values[np.isfinite(part.values)]
    factor = scales.measure(panel.xaxis, "", "", part.units, scales.Look(), np.append(known, 0))
    width = 1e-6 * abs(known).max(initial=1e-300)
    ends = factor * (
        np.array([known.min(), known.max()] if len(known) else [0, 1]) + [-width, width]
    )
    panel.hist(factor * known, int(len(known) ** 0.5) + 1, range=ends, color="0.6")
    missing = f"; none in {part.size - len(known)} runs" * (len(known) < part.size)
    panel.set(
        ylabel="runs", title=f"{place(str(part.name))}: {words(str(part.name), model)}{missing}"
    )
    panel.set_xlabel(panel.get_xlabel().strip(" ()"))


def _indices(panel: Any, table: xr.Dataset, model: dict[str, Any]) -> None:
    table, box = table.sortby("total_order", ascending=False), panel.get_position()
    panel.set_position((box.x0 + 0.3 * box.width, box.y0, 0.7 * box.width, box.height))
    rows = np.arange(table.sizes["key"])
    for index, (kind, label) in enumerate((("first_order", "alone"), ("total_order", "in all"))):
        look = {"color": ("0.45", "0.75")[index], "xerr": table[f"{kind}_error"].fillna(0)}
        panel.barh(rows + 0.36 * index - 0.18, table[kind].fillna(0), 0.36, label=label, **look)
    panel.set_yticks(
        rows, [short(key_words(key, model), 30) for key in table["key"].values], fontsize=8
    )
    panel.set(xlabel="share of the variance", title="Sobol's indices", ylim=(len(rows) - 0.4, -0.6))
    panel.legend(loc="lower right")
