"""The figure of sensitivities: the keys by rank, and the courses of the first few."""

from pathlib import Path
from typing import Any

import xarray as xr

from edfem._plots import style
from edfem._plots.labels import fitting, key_words, place, short, words

_BARS, _CURVES, _PANELS = 14, 5, 3


def draw_sensitivities(table: xr.Dataset, model: dict[str, Any], path: Path) -> None:
    ranked = table.sortby("rank").isel(key=slice(_BARS))
    affected = [name for name in ranked["most_affected"].values.tolist() if name]
    names = list(dict.fromkeys(affected))[:_PANELS] or [str(next(iter(table)))]
    labels = [key_words(key, 40) for key in ranked["key"].values.tolist()]
    pace, time_label = fitting("time", "s", table["time"].values)
    with style.styled(editable=True):
        figure, places = style.sheet(len(names), 2, model["title"], (4.8, 4.6 / len(names) ** 0.7))
        bars = figure.add_subplot(places[:, 0])
        box = bars.get_position()
        bars.set_position((box.x0 + 0.45 * box.width, box.y0, 0.55 * box.width, box.height))
        shades = [style.series(i)["color"] if i < _CURVES else "0.7" for i in range(len(labels))]
        bars.barh(range(len(labels)), ranked["importance"].fillna(0), color=shades)
        bars.set_yticks(range(len(labels)), labels, fontsize=8)
        bars.set(
            xlabel="importance", title="The keys by rank", ylim=(max(len(labels), 6) - 0.4, -0.6)
        )
        bars.locator_params(axis="x", nbins=4)
        panels = [figure.add_subplot(places[row, 1]) for row in range(len(names))]
        for name, panel in zip(names, panels, strict=True):
            part = ranked[name].isel(key=slice(_CURVES))
            probe = int(abs(part).fillna(0).max(("key", "time")).argmax("probe"))
            part = part.isel(probe=probe)
            factor, label = fitting(words(name, model), part.units, part.values)
            for course, shade in zip(part.values, shades, strict=False):
                panel.plot(pace * part["time"].values, factor * course, color=shade)
            panel.axhline(0, color="0.6", linewidth=0.8)
            where = f", at {short(part['probe'].item())}" * (table.sizes["probe"] > 1)
            panel.set(xlabel=time_label, ylabel=label)
            panel.set_title(f"{place(name)}{where}: change per unit of ln(key)")
            panel.locator_params(nbins=5)
        style.letter([bars, *panels])
        style.save(figure, path)
