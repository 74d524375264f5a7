"""The figure of sensitivities: the keys by rank, and the courses of the first few."""

from dataclasses import replace
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import key_words, place, short

_BARS, _CURVES, _PANELS = 14, 5, 3


def sensitivities(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    ranked = table.sortby("rank").isel(key=slice(_BARS))
    affected = [name for name in ranked["most_affected"].values.tolist() if name]
    names = look.names or list(dict.fromkeys(affected))[:_PANELS] or [str(next(iter(table)))]
    labels = [short(key_words(key, model), 42) for key in ranked["key"].values.tolist()]
    episodes, size = episodes_in({"": model}), (4.8, max(4.6 / len(names) ** 0.7, 2))
    figure, places = style.sheet(len(names), 2, model["title"], size, head=room_for(episodes))
    bars = figure.add_subplot(places[:, 0])
    box = bars.get_position()
    bars.set_position((box.x0 + 0.45 * box.width, box.y0, 0.55 * box.width, box.height))
    shades = [style.series(i)["color"] if i < _CURVES else "0.7" for i in range(len(labels))]
    bars.barh(range(len(labels)), ranked["importance"].fillna(0), color=shades)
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
