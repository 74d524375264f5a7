"""The currents under a family of voltage steps, and their I-V curves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from edfem._plots import scales
from edfem._plots.labels import spoken
from edfem._plots.style import arranged, grid, legend, letter


def clamp(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    """A row for each current. The table is over `step` and `time`, and says when the step is on."""
    if "step" not in table.dims:
        return _one_protocol(table, model, look)
    every = [name for name in map(str, table) if name.count(".") == 2 and name.endswith(".current")]
    names, volts, (start, end) = look.names or every, table["step"].values, table.during
    during = (table["time"].values > start * (1 + 1e-9)) & (
        table["time"].values <= end * (1 + 1e-9)
    )
    shading = scales.Shading("v_m", "mV", volts, model, scales.Look(), what="step")
    shades = ScalarMappable(**shading.style)
    figure, axes = grid(len(names), 2, model["title"], (4.6, 2.5), bars=True)
    for (course, curve), name in zip(axes, names, strict=True):
        pace, values = scales.measure_time(course.xaxis, look, table["time"]), table[name]
        what = (
            "outward current" if name.endswith(".current") else spoken(name.split(".")[-1], model)
        )
        factor, _ = (
            scales.measure(p.yaxis, name, what, values.units, look, values) for p in (course, curve)
        )
        for run, v in zip(factor * values.values, shading.factor * volts, strict=True):
            course.plot(pace * table["time"], run, color=shades.to_rgba(v), linewidth=1)
        within = factor * values.values[:, during]
        peaks = within[np.arange(len(volts)), abs(within).argmax(axis=1)]
        curve.axhline(0, color="0.8", linewidth=0.8)
        curve.plot(volts, peaks, "o-", color="black", label="peak")
        curve.plot(volts, within[:, -1], "s--", color="0.55", ms=3, label="at the step's end")
        own = spoken(name.partition(".")[2].removesuffix(".current"), model)
        course.set_title(own)
        curve.set(xlabel="membrane potential (mV)", title=f"{own}: I-V curve", xmargin=0.03)
        shading.bar(course, shades)
    legend(axes[0, 1])
    letter(axes.flat)
    return figure


def _one_protocol(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    own = [name for name in map(str, table) if name.count(".") < 3 and table[name].units != "1"]
    figure, panels = arranged(look.names or own, model["title"], (3.0, 2.3))
    for name, panel in panels.items():
        pace = scales.measure_time(panel.xaxis, look, table["time"])
        factor = scales.measure_quantity(
            panel.yaxis, name, table[name].units, model | {"units": {}}, look, table[name]
        )
        panel.plot(pace * table["time"], factor * table[name], color="black")
    return figure
