"""The figure of a branch of steady states."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.curves import usual_quantities
from edfem._plots.labels import short

_MARKS = {"fold": ("fold", "s"), "hopf": ("Hopf point", "o"), "branch": ("branch point", "D")}


def branch(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    names = [name for name in usual_quantities(model) if name in table]
    names = [*look.names] or [name for name in names if abs(table[name]).max() > 1e-9] or names
    probes, stable = table["probe"].values, table["stable"].values
    # A crossing belongs to the stretches on both its sides.
    solid = stable | (table["kind"].values != "") & (np.roll(stable, 1) | np.roll(stable, -1))
    dashed = ~stable
    foot = style.foot_for(len(probes) + 4)
    figure, panels = style.arranged(names, model["title"], (3.2, 2.5), foot=foot)
    for name, panel in panels.items():
        x = scales.measure_key(panel.xaxis, table["value"], model, look) * table["value"].values
        values = table[name]
        factor = scales.measure_quantity(panel.yaxis, name, values.units, model, look, values)
        for index, probe in enumerate(probes):
            y, shade = factor * values.values[:, index], style.series(index)["color"]
            at = f" at {short(probe)}" * (len(probes) > 1)
            for shown, line, word in ((solid, "-", "stable"), (dashed, "--", "unstable")):
                if shown.any():
                    own = {"color": shade, "label": word + at, "lw": 1.8 if line == "-" else 1}
                    panel.plot(x, np.where(shown, y, np.nan), line, **own)
            for kind, (word, mark) in _MARKS.items():
                if (chosen := table["kind"].values == kind).any():
                    face = "white" if kind == "hopf" else "black"
                    panel.plot(x[chosen], y[chosen], mark, c="k", mfc=face, ms=4.5, label=word)
        panel.set_xmargin(0.03)
        scales.keep_readable(panel)
    style.legend_below(figure, panels.values())
    return figure
