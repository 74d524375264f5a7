"""The figure of a threshold: each run's value and outcome."""

from pathlib import Path

import numpy as np
import xarray as xr

from edfem._plots import scales, style
from edfem._plots.labels import key_label, pretty, short


def draw_bracket(table: xr.Dataset, title: str, path: Path) -> None:
    values, outcomes = table["value"].values, table["outcome"].values
    below, above, runs = table["below"].item(), table["above"].item(), np.arange(len(values)) + 1
    kinds = (
        (outcomes == 1, short(table.when, 40), {"marker": "o", "color": "#D55E00"}),
        (outcomes == 0, "not so", {"marker": "o", "color": "#0072B2", "mfc": "white"}),
        (np.isnan(outcomes), "failed", {"marker": "x", "color": "black"}),
    )
    with style.styled(editable=True):
        figure, ((panel,),) = style.grid(1, 1, title, (5.5, 3.2), foot=style.foot_for(3))
        panel.axvspan(below, above, color="0.6")
        for chosen, label, look in kinds:
            if chosen.any():
                panel.plot(values[chosen], runs[chosen], ls="", label=label, **look)
        found = (
            f"The threshold lies between {below:.6g} and {above:.6g} {pretty(table['value'].units)}"
        )
        panel.set(xlabel=key_label(table["value"]), ylabel="run", title=found, xmargin=0.05)
        panel.locator_params(axis="y", integer=True)
        panel.invert_yaxis()
        if values.min() > 0 and values.max() > 50 * values.min():
            panel.set_xscale("log")
            scales.plain_numbers(panel.xaxis)
        style.legend_below(figure, [panel])
        style.save(figure, path)
