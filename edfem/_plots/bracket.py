"""The figure of a threshold: each run's value and outcome."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.labels import number, pretty, sentence


def bracket(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    values, outcomes = table["value"].values, table["outcome"].values
    below, above, runs = table["below"].item(), table["above"].item(), np.arange(len(values)) + 1
    kinds = (
        (outcomes == 1, sentence(table.when, model), {"marker": "o", "color": "#D55E00"}),
        (outcomes == 0, "not so", {"marker": "o", "color": "#0072B2", "mfc": "white"}),
        (np.isnan(outcomes), "failed", {"marker": "x", "color": "black"}),
    )
    figure, ((panel,),) = style.grid(1, 1, model["title"], (5.5, 3.2), foot=style.foot_for(3))
    factor = scales.measure_key(panel.xaxis, table["value"], model, look)
    panel.axvspan(factor * below, factor * above, color="0.6")
    for chosen, label, marks in kinds:
        if chosen.any():
            panel.plot(factor * values[chosen], runs[chosen], ls="", label=label, **marks)
    ends = f"{number(below, 6)} and {number(above, 6)} {pretty(table['value'].units)}"
    found = f"The threshold lies between {ends}"
    panel.set(ylabel="run", title=found, xmargin=0.05)
    panel.locator_params(axis="y", integer=True)
    panel.invert_yaxis()
    style.legend_below(figure, [panel])
    return figure
