"""The figure of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np

from edfem._plots.style import DASHES, colour, grid, keep_readable, legend, pretty, short, styled
from edfem._results.folder import Folder


def draw_sweep(table: Any, folder: Path) -> None:
    """The concentrations and potentials at each probe, from their least to their greatest."""
    names = [name for name in table if table[name].units in ("mM", "mV")]
    ions = [name.partition(".")[2] for name in names if table[name].units == "mM"]
    compartments = list(dict.fromkeys(name.partition(".")[0] for name in names))
    key, unit = table["value"].long_name, pretty(table["value"].attrs.get("units", ""))
    if numeric := table["value"].dtype.kind == "f":
        table = table.sortby("value")
    x = table["value"].values if numeric else [short(str(v), 14) for v in table["value"].values]
    with styled():
        title = f"Sweep of {key}: greatest (▲) and least (▼) over the run"
        figure, axes = grid(len(compartments), len(names) // len(compartments), title, (2.9, 2.3))
        ordered = sorted(names, key=lambda name: compartments.index(name.partition(".")[0]))
        for panel, name in zip(axes.flat, ordered, strict=True):
            ion = name.partition(".")[2]
            shade = colour(ion, {"ions": dict.fromkeys(ions)}) if ion in ions else "black"
            for index, probe in enumerate(table["probe"].values):
                values = table[name].sel(probe=probe)
                style = {"color": shade, "linestyle": DASHES[index % 4], "markersize": 4}
                panel.plot(x, values.sel(statistic="max"), marker="^", label=short(probe), **style)
                panel.plot(x, values.sel(statistic="min"), marker="v", **style)
            label = short(key.rpartition(".")[2]) + (f" ({unit})" if unit else "")
            panel.set(xlabel=label, ylabel=f"{short(name)} ({values.units})", xmargin=0.05)
            if numeric and np.min(x) > 0 and np.max(x) > 50 * np.min(x):
                panel.set_xscale("log")
                panel.xaxis.set_major_formatter("{x:g}")
            keep_readable(panel)
        legend(axes[0, -1])
        figure.savefig(Folder(folder).claim("sweep.png"))
