"""The figure of a fit: for each quantity the data and the model, above their difference."""

from pathlib import Path

import numpy as np
import xarray as xr

from edfem._plots import style
from edfem._plots.labels import fitting, place, short, words
from edfem._results.result import Result, in_unit, reader_of


def draw_fit(table: xr.Dataset, units: dict[str, str], result: Result, path: Path) -> None:
    """`units` has those of the data, and `result` is the fitted case's run."""
    model, probes = reader_of(result).model, list(dict.fromkeys(table["probe"].values))
    pace, time_label = fitting("time", "s", table["time"].values)
    with style.styled():
        size, foot = (6 if len(units) == 1 else 4.3, 2.4), style.foot_for(len(probes))
        figure, axes = style.grid(2, len(units), model["title"], size, foot=foot)
        for (above, below), (name, unit) in zip(axes.T, units.items(), strict=True):
            own, courses = table.isel(row=table["quantity"].values == name), result.probes[name]
            scale = in_unit(f"1 {unit}", courses.units, name)
            measured, misfit = scale * np.array([own["measured"], own["measured"] - own["fitted"]])
            large, label = fitting(words(name, model), courses.units, measured)
            small, misfit_label = fitting(words(name, model), courses.units, misfit)
            for index, probe in enumerate(probes):
                if (rows := own["probe"].values == probe).any():
                    t, shade = pace * own["time"].values[rows], style.series(index)["color"]
                    above.plot(t, large * measured[rows], ".", color=shade, alpha=0.5, ms=5)
                    # The data may be denser than the run's outputs.
                    times = np.append(pace * courses.time.values, t)
                    curve = np.append(courses.sel(probe=probe), (measured - misfit)[rows])
                    order = times.argsort(kind="stable")
                    above.plot(times[order], large * curve[order], color=shade, label=short(probe))
                    below.plot(t, small * misfit[rows], ".", color=shade, ms=4)
            below.axhline(0, color="0.6", linewidth=0.8)
            above.set(ylabel=label, title=f"{place(name)}: data and fit", xmargin=0.02)
            below.set(ylabel=misfit_label, title="data less fit", xlim=above.get_xlim())
            above.set_xlabel(time_label)
            below.set_xlabel(time_label)
        style.letter(axes.flat)
        style.legend_below(figure, axes[0])
        style.save(figure, path)
