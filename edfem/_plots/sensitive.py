"""The figure of sensitivities: the keys by rank, and the courses of the first few."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import key_words, place, short, words

_BARS, _STARTS, _CURVES, _PANELS = 14, 3, 5, 3


def _draw_bars(panel: Any, ranked: xr.Dataset, sizes: xr.DataArray, shades: Any) -> None:
    """Those of initial values are hatched, and may leave the panel."""
    is_start = ranked.coords.get("sets_the_start", 0 * ranked["rank"]).values.astype(bool)
    bars = panel.barh(range(len(sizes)), lengths := np.nan_to_num(sizes.values), color=shades)
    for bar, length in ((bars[row], lengths[row]) for row in np.flatnonzero(is_start)):
        bar.set(facecolor="white", edgecolor="0.6", hatch="///")
        panel.annotate(
            f" {length:.3g} ",
            (0, bar.get_center()[1]),
            va="center",
            fontsize=7,
            ha="left" if length > 0 else "right",
            bbox={"color": "white", "pad": 0},
        )
    if reach := 1.3 * abs(lengths[~is_start]).max(initial=0):
        panel.set_xlim(
            max(1.05 * lengths.min(initial=0), -reach), min(1.05 * lengths.max(initial=0), reach)
        )


def _of_outcomes(ranked: xr.Dataset, model: dict[str, Any]) -> Figure:
    labels = [short(key_words(key, model), 42) for key in ranked["key"].values.tolist()]
    size = 5.6, 1.3 + 0.22 * max(len(labels), 4)
    figure, (panels,) = style.grid(1, len(ranked), model["title"], size)
    for (name, part), panel in zip(ranked.items(), panels, strict=True):
        box = panel.get_position()
        panel.set_position((box.x0 + 0.4 * box.width, box.y0, 0.6 * box.width, box.height))
        factor = scales.measure(
            panel.xaxis, "", "change per unit of ln(key)", part.units, scales.Look(), part
        )
        _draw_bars(
            panel, ranked, factor * part, [style.series(int(own < 0))["color"] for own in part]
        )
        panel.set_yticks(range(len(labels)), labels, fontsize=8)
        panel.axvline(0, color="0.4", linewidth=0.8)
        panel.set(
            title=f"{place(str(name))}: {words(str(name), model)}", ylim=(len(labels) - 0.4, -0.6)
        )
    style.letter(panels)
    return figure


def sensitivities(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    ranked = table.sortby("rank")
    if "sets_the_start" in ranked.coords:  # the largest of those stay in view, below the others
        is_start = ranked["sets_the_start"].values
        first, last = (np.flatnonzero(own) for own in (~is_start, is_start))
        ranked = ranked.isel(key=[*first[: _BARS - min(len(last), _STARTS)], *last])
    ranked = ranked.isel(key=slice(_BARS))
    if "time" not in table.dims:
        return _of_outcomes(ranked, model)
    affected = [name for name in ranked["most_affected"].values.tolist() if name]
    names = look.names or list(dict.fromkeys(affected))[:_PANELS] or [str(next(iter(table)))]
    labels = [short(key_words(key, model), 42) for key in ranked["key"].values.tolist()]
    episodes, size = episodes_in({"": model}), (4.8, max(4.6 / len(names) ** 0.7, 2))
    figure, places = style.sheet(len(names), 2, model["title"], size, head=room_for(episodes))
    bars = figure.add_subplot(places[:, 0])
    box = bars.get_position()
    bars.set_position((box.x0 + 0.45 * box.width, box.y0, 0.55 * box.width, box.height))
    shades = [style.series(i)["color"] if i < _CURVES else "0.7" for i in range(len(labels))]
    _draw_bars(bars, ranked, ranked["importance"], shades)
    bars.set_yticks(range(len(labels)), labels, fontsize=8)
    bars.set(xlabel="importance", title="The keys by rank", ylim=(max(len(labels), 6) - 0.4, -0.6))
    bars.locator_params(axis="x", nbins=4)
    panels = [figure.add_subplot(places[row, 1]) for row in range(len(names))]
    for name, panel in zip(names, panels, strict=True):
        panel.locator_params(nbins=5)
        part = look.within(ranked[name].isel(key=slice(_CURVES)))
        probe = int(abs(part).fillna(0).max(("key", "time")).argmax("probe"))
        part = part.isel(probe=probe)
        pace = scales.measure_time(panel.xaxis, look, part["time"])
        own = replace(look, log=look.log and not (part < 0).any())
        factor = scales.measure_quantity(panel.yaxis, name, part.units, model, own, part)
        for course, shade in zip(part.values, shades, strict=False):
            panel.plot(pace * part["time"].values, factor * course, color=shade)
        panel.axhline(0, color="0.6", linewidth=0.8)
        where = f", at {short(part['probe'].item())}" * (table.sizes["probe"] > 1)
        panel.set_title(f"{place(name)}{where}: change per unit of ln(key)")
    style.letter([bars, *panels])
    draw_episodes(panels[0], episodes, pace)
    return figure
