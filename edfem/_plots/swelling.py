"""The figure of swelling and flow, along x."""

import numpy as np
from matplotlib.figure import Figure

from edfem._plots.curves import along_x
from edfem._plots.labels import axis_name, place, symbol
from edfem._plots.scales import keep_readable
from edfem._plots.style import DASHES, colour, grid, legend, letter
from edfem._results.result import Result, reader_of


def has_water(result: Result) -> bool:
    return "ecs.osmolarity" in reader_of(result).model["units"]


def water(result: Result, focus: np.ndarray, index: int) -> Figure:
    """A row for each compartment: its volume, pressure and flow, and the parts of each flux."""
    model, (line, where) = reader_of(result).model, along_x(result, focus)
    data = line.isel(time=index, axis=0, missing_dims="ignore")
    rows = [n for n in model["compartments"] if f"{n}.osmolarity" in model["units"]]
    title = f"{model['title']} {where}".strip() + f", t = {float(data.time):g} s"
    x_label = f"{axis_name(0, model)} (µm)"
    columns = max(len(model["ions"]), 3)
    figure, axes = grid(2 * len(rows), columns, title, (3.2, 2.3))
    for n, (first, second) in zip(rows, axes.reshape(len(rows), 2, -1), strict=True):
        fraction = data[f"{n}.volume_fraction"]
        shown = {
            "volume fraction": fraction,
            "pressure (kPa)": data[f"{n}.pressure"] / 1e3,
            "fluid velocity (µm/min)": 60 * data[f"{n}.water_flux"] / fraction,
        }
        for panel, (label, values) in zip(first, shown.items(), strict=False):
            panel.plot(data.x, values, color="black")
            panel.set(xlabel=x_label, ylabel=label, title=place(n))
        for panel, k in zip(second, model["ions"], strict=False):
            for part, dashes in zip(("diffusive", "field", "advective"), DASHES, strict=False):
                if (name := f"{n}.{k}.{part}_flux") in data:
                    panel.plot(
                        data.x, fraction * data[name], dashes, color=colour(k, model), label=part
                    )
            panel.set(xlabel=x_label, ylabel=f"{symbol(k, model)} flux (µmol/m²/s)", title=place(n))
        if second[0].lines:
            legend(second[0])
    for panel in axes.flat:
        keep_readable(panel) if panel.lines else panel.remove()
    letter(figure.axes)
    return figure
