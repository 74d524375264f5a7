"""The figure of a fit: for each quantity the data and the model, above their difference."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from edfem._plots import style
from edfem._plots.labels import fitting, place, short, words


def draw_fit(table: xr.Dataset, units: dict[str, str], model: dict[str, Any], path: Path) -> None:
    probes = list(dict.fromkeys(table["probe"].values))
    table = table.sortby("time")
    pace, time_label = fitting("time", "s", table["time"].values)
    with style.styled():
        foot = style.foot_for(len(probes))
        figure, axes = style.grid(
            2, len(units), model["title"], (6 if len(units) == 1 else 4.3, 2.4), foot=foot
        )
        for (above, below), (name, unit) in zip(axes.T, units.items(), strict=True):
            own = table.isel(row=table["quantity"].values == name)
            factor, label = fitting(words(name, model), unit, own["measured"].values)
            for index, probe in enumerate(probes):
                rows = own.isel(row=own["probe"].values == probe)
                t, shade = pace * rows["time"].values, style.series(index)["color"]
                measured, fitted = factor * np.array([rows["measured"], rows["fitted"]])
                above.plot(t, measured, ".", color=shade, alpha=0.45, markersize=4)
                above.plot(t, fitted, color=shade, label=short(probe))
                below.plot(t, measured - fitted, ".", color=shade, markersize=3)
            below.axhline(0, color="0.6", linewidth=0.8)
            above.set(xlabel=time_label, ylabel=label, title=f"{place(name)}: data and fit")
            below.set(xlabel=time_label, ylabel=label, title="data less fit")
        style.letter(axes.flat)
        style.legend_below(figure, axes[0])
        style.save(figure, path)
