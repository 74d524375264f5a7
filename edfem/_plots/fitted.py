"""The figure of a fit: for each quantity the data and the model, above their difference."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb

from edfem._plots import style
from edfem._plots.labels import fitting, key_words, place, pretty, short, words
from edfem._results.result import Result, in_unit, reader_of


def _values(table: xr.Dataset) -> list[str]:
    names = ("key", "value", "standard_error", "unit")
    return [
        f"{key_words(key, 44)} = {value:.4g} ± {error:.2g} {pretty(unit)}"
        for key, value, error, unit in zip(*(table[n].values.tolist() for n in names), strict=True)
    ]


def draw_fit(table: xr.Dataset, units: dict[str, str], results: list[Result], path: Path) -> None:
    """`units` has those of the data, and `results` the run of each fitted case."""
    models, values = [reader_of(result).model for result in results], _values(table)
    curves = list(
        dict.fromkeys(zip(table["experiment"].values, table["probe"].values, strict=True))
    )
    pace, time_label = fitting("time", "s", table["time"].values)
    titles = [model["title"] for model in models]
    if len(titles) > 1 and len({short(title, 20) for title in titles if title}) < len(titles):
        titles = [f"experiment {index + 1}" for index in range(len(titles))]
    with style.styled(editable=True):
        size, foot = (6 if len(units) == 1 else 4.3, 2.4), style.foot_for(len(curves))
        title, room = titles[0] * (len(titles) == 1), foot + 0.17 * len(values)
        figure, axes = style.grid(2, len(units), title, size, foot=room)
        figure.text(0.5, foot / figure.get_figheight(), "\n".join(values), ha="center", va="bottom")
        for (above, below), (name, unit) in zip(axes.T, units.items(), strict=True):
            own = table.isel(row=table["quantity"].values == name)
            first = own["experiment"].values[0]
            shown, what = results[first].probes[name].units, words(name, models[first])
            scale = in_unit(f"1 {unit}", shown, name)
            measured, misfit = scale * np.array([own["measured"], own["measured"] - own["fitted"]])
            (large, label), (small, misfit_label) = (
                fitting(what, shown, v) for v in (measured, misfit)
            )
            for index, (experiment, probe) in enumerate(curves):
                rows = (own["probe"].values == probe) & (own["experiment"].values == experiment)
                if rows.any():
                    t, shade = pace * own["time"].values[rows], style.series(index)["color"]
                    above.plot(t, large * measured[rows], ".", color=_pale(shade), ms=5)
                    # The data may be denser than the run's outputs.
                    course = results[experiment].probes[name].sel(probe=probe)
                    times = np.append(pace * course.time.values, t)
                    curve, order = (
                        np.append(course, (measured - misfit)[rows]),
                        times.argsort(kind="stable"),
                    )
                    whose = f"{short(titles[experiment], 20)}: " * (len(titles) > 1) + short(probe)
                    above.plot(times[order], large * curve[order], c=shade, label=whose, zorder=3)
                    below.plot(t, small * misfit[rows], ".", color=shade, ms=4)
            below.axhline(0, color="0.6", linewidth=0.8)
            above.set(ylabel=label, title=f"{place(name)}: data and fit", xmargin=0.02)
            below.set(ylabel=misfit_label, title="data less fit", xlim=above.get_xlim())
            above.set_xlabel(time_label)
            below.set_xlabel(time_label)
        style.letter(axes.flat)
        style.legend_below(figure, axes[0])
        style.save(figure, path)


def _pale(colour: str) -> np.ndarray:
    """Dense dots that were merely transparent would add up to the line's own colour."""
    return 0.6 + 0.4 * np.array(to_rgb(colour))
