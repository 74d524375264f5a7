"""The fluxes of a point model over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edfem._plots import style
from edfem._plots.labels import fitting, place, short, symbol
from edfem._plots.scales import Look
from edfem._results.result import Result, reader_of

type Parts = dict[str, tuple[float, str]]  # by the label of a line: a factor, and a stored quantity


def fluxes_in(model: dict[str, Any]) -> dict[tuple[str, str], Parts]:
    """The lines of each panel, by its title and the label of its axis."""
    panels: dict[tuple[str, str], Parts] = {}
    for n, mechanisms in model.get("mechanisms", {}).items():
        for name, moved in mechanisms.items():
            for k, count in moved.items():
                panel = panels.setdefault((place(n), f"outward {symbol(k, model)} flux"), {})
                panel[name.partition(".")[0]] = count, f"{n}.{name}.flux"
    for name, unit in model["units"].items():
        kind, _, rest = name.partition(".")
        if kind in ("sources", "reactions"):
            panel = panels.setdefault((kind, "rate" if unit == "mM/s" else "flux"), {})
            panel[rest.rpartition(".")[0]] = 1.0, name
    return panels


def fluxes(result: Result, panels: dict[tuple[str, str], Parts], look: Look) -> Figure:
    model, fields = reader_of(result).model, result.fields
    columns = min(len(panels), 2)
    figure, axes = style.grid(-(-len(panels) // columns), columns, model["title"], (4.6, 2.6))
    pace, time_label = fitting("time", "s", fields.time.values)
    for panel, ((title, what), parts) in zip(axes.flat, panels.items(), strict=False):
        lines = {
            label: count * (result.trace(name) if name in model["traces"] else fields[name])
            for label, (count, name) in parts.items()
        }
        unit = model["units"][next(iter(parts.values()))[1]]
        factor, text = fitting(what, unit, *(line.values for line in lines.values()))
        for index, (label, line) in enumerate(lines.items()):
            looks = style.series(index) | {"label": short(label), "marker": "o" * (line.size == 1)}
            panel.plot(pace * line.time.values, factor * line.values, **looks)
        panel.set(title=title, xlabel=time_label, ylabel=text)
        panel.margins(y=0.25)  # room for the legend
        panel.legend(loc="upper left", ncols=3, frameon=False)
        if "time" in look.limits:
            panel.set_xlim(pace * np.array(look.limits["time"]))
    for spare in axes.flat[len(panels) :]:
        spare.remove()
    return figure
