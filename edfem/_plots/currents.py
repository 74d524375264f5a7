"""The currents under a family of voltage steps, and their I-V curves."""

from collections.abc import Sequence

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots.labels import short
from edfem._plots.style import grid, legend, letter


def clamp(runs: Sequence[xr.Dataset], cell: str, step: tuple[float, float], title: str) -> Figure:
    """A row for each mechanism. `step` has the times at which the step begins and ends."""
    names = [
        name for name in map(str, runs[0]) if name.count(".") == 2 and name.endswith(".current")
    ]
    during = [
        run.sel(time=(run.time > step[0] * (1 + 1e-9)) & (run.time <= step[1] * (1 + 1e-9)))
        for run in runs
    ]
    volts = np.array([float(part[f"{cell}.v_m"][-1]) for part in during])
    shades = matplotlib.cm.ScalarMappable(
        matplotlib.colors.Normalize(volts.min(), volts.max()), "viridis"
    )
    figure, axes = grid(len(names), 2, title, (4.6, 2.5), bars=True)
    for (course, curve), name in zip(axes, names, strict=True):
        for run, v in zip(runs, volts, strict=True):
            course.plot(1e3 * run.time, run[name], color=shades.to_rgba(v), linewidth=1)
        currents = [part[name].values for part in during]
        curve.axhline(0, color="0.8", linewidth=0.8)
        curve.plot(volts, [i[abs(i).argmax()] for i in currents], "o-", color="black", label="peak")
        curve.plot(
            volts,
            [i[-1] for i in currents],
            "s--",
            color="0.55",
            markersize=3,
            label="at the step's end",
        )
        own = short(name.split(".")[1])
        course.set(xlabel="time (ms)", ylabel="outward current (A/m²)", title=own)
        curve.set(xlabel="membrane potential (mV)", title=f"{own}: I-V curve", xmargin=0.03)
        figure.colorbar(shades, ax=course, label="step (mV)")
    legend(axes[0, 1])
    letter(axes.flat)
    return figure
