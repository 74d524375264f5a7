"""The figure of `converge`: each quantity's error, as a share of its change."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.curves import usual_quantities
from edfem._plots.labels import place, short, words


def errors(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    names = look.names or [name for name in usual_quantities(model) if table[name].change]
    probes, size = table["probe"].values, (6.0, 1.2 + 0.25 * len(names))
    figure, ((panel,),) = style.grid(1, 1, model["title"], size, foot=style.foot_for(len(probes)))
    box = panel.get_position()
    panel.set_position((box.x0 + 0.3 * box.width, box.y0, 0.7 * box.width, box.height))
    shares = np.array([100 * table[name].values / (table[name].change or np.nan) for name in names])
    for index, (probe, own) in enumerate(zip(probes, shares.T, strict=False)):
        look_of = style.series(index) | {"linestyle": "", "marker": "o"}
        panel.plot(own, range(len(names)), label=short(probe), **look_of)
    panel.set_yticks(range(len(names)), [f"{place(name)} {words(name, model)}" for name in names])
    panel.set(xlabel="largest error (% of the change)", ylim=(len(names) - 0.5, -0.5), xmargin=0.05)
    panel.set_xlim(left=0)
    style.legend_below(figure, [panel])
    return figure
