"""The figure of a branch of steady states."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from edfem._plots import scales, style
from edfem._plots.curves import usual_quantities
from edfem._plots.labels import fitting, key_label, short, words

_MARKS = {"fold": ("fold", "s"), "hopf": ("Hopf point", "o"), "branch": ("branch point", "D")}


def draw_branch(table: xr.Dataset, model: dict[str, Any], path: Path) -> None:
    names = [name for name in usual_quantities(model) if name in table]
    names = [name for name in names if abs(table[name]).max() > 1e-9] or names
    x, probes, stable = table["value"].values, table["probe"].values, table["stable"].values
    # A crossing belongs to the stretches on both its sides.
    solid = stable | (table["kind"].values != "") & (np.roll(stable, 1) | np.roll(stable, -1))
    dashed = ~stable
    with style.styled(editable=True):
        foot = style.foot_for(len(probes) + 4)
        figure, panels = style.arranged(names, model["title"], (3.2, 2.5), foot=foot)
        for name, panel in panels.items():
            factor, label = fitting(words(name, model), table[name].units, table[name].values)
            for index, probe in enumerate(probes):
                y, shade = factor * table[name].values[:, index], style.series(index)["color"]
                at = f" at {short(probe)}" * (len(probes) > 1)
                for shown, line, word in ((solid, "-", "stable"), (dashed, "--", "unstable")):
                    if shown.any():
                        own = {"color": shade, "label": word + at, "lw": 1.8 if line == "-" else 1}
                        panel.plot(x, np.where(shown, y, np.nan), line, **own)
                for kind, (word, mark) in _MARKS.items():
                    if (chosen := table["kind"].values == kind).any():
                        face = "white" if kind == "hopf" else "black"
                        panel.plot(x[chosen], y[chosen], mark, c="k", mfc=face, ms=4.5, label=word)
            panel.set(xlabel=key_label(table["value"]), ylabel=label, xmargin=0.03)
            scales.keep_readable(panel)
        style.legend_below(figure, panels.values())
        style.save(figure, path)
