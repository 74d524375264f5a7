"""The figure of swelling and flow, along x."""

import numpy as np
from matplotlib.figure import Figure

from edfem._plots.curves import along_x
from edfem._plots.labels import place, symbol
from edfem._plots.scales import Look, keep_readable, measure, measure_x
from edfem._plots.style import DASHES, colour, grid, legend, letter
from edfem._results.result import Result, reader_of


def has_water(result: Result) -> bool:
    return "ecs.osmolarity" in reader_of(result).model["units"]


def water(result: Result, focus: np.ndarray, index: int, look: Look) -> Figure:
    """A row for each compartment: its volume, pressure and flow, and the parts of each flux."""
    model, (line, where) = reader_of(result).model, along_x(result, focus)
    data = line.isel(time=index, axis=0, missing_dims="ignore")
    rows = [n for n in model["compartments"] if f"{n}.osmolarity" in model["units"]]
    title = f"{model['title']} {where}".strip() + f", t = {float(data.time):g} s"
    columns = max(len(model["ions"]), 3)
    figure, axes = grid(2 * len(rows), columns, title, (3.2, 2.3))
    for n, (first, second) in zip(rows, axes.reshape(len(rows), 2, -1), strict=True):
        fraction = data[f"{n}.volume_fraction"]
        velocity = 60 * data[f"{n}.water_flux"] / fraction
        shown = (
            (f"{n}.volume_fraction", "volume fraction", "1", fraction),
            (f"{n}.pressure", "pressure", "Pa", data[f"{n}.pressure"]),
            ("", "fluid velocity", "um/min", velocity),
        )
        for panel, (name, what, unit, values) in zip(first, shown, strict=False):
            panel.set_title(place(n))
            x = measure_x(panel.xaxis, model, look, data.x) * data.x
            panel.plot(
                x, measure(panel.yaxis, name, what, unit, look, values) * values, color="black"
            )
        for panel, k in zip(second, model["ions"], strict=False):
            names = {part: f"{n}.{k}.{part}_flux" for part in ("diffusive", "field", "advective")}
            if not (
                parts := {p: fraction * data[name] for p, name in names.items() if name in data}
            ):
                continue
            panel.set_title(place(n))
            x = measure_x(panel.xaxis, model, look, data.x) * data.x
            what = f"{symbol(k, model)} flux"
            factor = measure(panel.yaxis, "", what, "umol/m^2/s", look, *parts.values())
            for (part, values), dashes in zip(parts.items(), DASHES, strict=False):
                panel.plot(x, factor * values, dashes, color=colour(k, model), label=part)
        if second[0].lines:
            legend(second[0])
    for panel in axes.flat:
        keep_readable(panel) if panel.lines else panel.remove()
    letter(figure.axes)
    return figure
