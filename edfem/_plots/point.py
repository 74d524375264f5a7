"""The fluxes of a point model over time."""

from typing import Any

from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import place, spoken, symbol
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
    rows, episodes = -(-len(panels) // columns), episodes_in({"": model})
    figure, axes = style.grid(rows, columns, model["title"], (4.6, 2.6), head=room_for(episodes))
    for spare in axes.flat[len(panels) :]:
        spare.remove()
    style.letter(figure.axes, [title for title, _ in panels])
    for panel, ((_, what), parts) in zip(axes.flat, panels.items(), strict=False):
        lines = {
            label: count
            * look.within(result.trace(name) if name in model["traces"] else fields[name])
            for label, (count, name) in parts.items()
        }
        unit = model["units"][next(iter(parts.values()))[1]]
        pace = scales.measure_time(panel.xaxis, look, fields.time)
        factor = scales.measure(panel.yaxis, "", what, unit, look, *lines.values())
        for index, (label, line) in enumerate(lines.items()):
            looks = style.series(index) | {
                "label": spoken(label, model),
                "marker": "o" * (line.size == 1),
            }
            panel.plot(pace * line.time.values, factor * line.values, **looks)
        panel.margins(y=0.25)  # room for the legend
        style.legend(panel, loc="upper left", ncols=3)
        draw_episodes(panel, episodes, pace)
    return figure
