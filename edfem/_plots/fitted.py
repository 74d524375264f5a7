"""The figure of a fit: for each quantity the data and the model, above their difference."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from edfem._plots import scales, style
from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import key_words, number, place, pretty, short, words
from edfem._results.levels import in_unit
from edfem._results.result import Result, reader_of


def _values(table: xr.Dataset, model: dict[str, Any]) -> list[str]:
    names = ("key", "value", "standard_error", "unit")
    return [
        f"{key_words(key, model)} = {number(value, 4)} ± {number(error, 2)} {pretty(unit)}"
        for key, value, error, unit in zip(*(table[n].values.tolist() for n in names), strict=True)
    ]


def fit(table: xr.Dataset, model: dict[str, Any], look: scales.Look) -> Figure:
    """The model's "measured" has the data's units, and its "runs" the fitted cases' folders.

    A fit with no folder has "results" instead, which is a function that runs those cases.
    """
    results = (
        model["results"]()
        if "results" in model
        else [Result(model["folder"] / run) for run in model["runs"]]
    )
    models = [reader_of(result).model for result in results]
    values = _values(table, {"ions": {k: ion for own in models for k, ion in own["ions"].items()}})
    units = {name: model["measured"][name] for name in look.names or model["measured"]}
    curves = list(
        dict.fromkeys(zip(table["experiment"].values, table["probe"].values, strict=True))
    )
    titles = [own["title"] for own in models]
    if len(titles) > 1 and len({short(title, 20) for title in titles if title}) < len(titles):
        titles = [f"experiment {index + 1}" for index in range(len(titles))]
    episodes = episodes_in(dict(zip(titles, models, strict=True)))
    size, foot = (6 if len(units) == 1 else 4.3, 2.4), style.foot_for(len(curves))
    room = {"foot": foot + 0.17 * len(values), "head": room_for(episodes)}
    figure, axes = style.grid(2, len(units), titles[0] * (len(titles) == 1), size, **room)
    figure.text(0.5, foot / figure.get_figheight(), "\n".join(values), ha="center", va="bottom")
    for (above, below), (name, unit) in zip(axes.T, units.items(), strict=True):
        own = table.isel(row=table["quantity"].values == name)
        first = own["experiment"].values[0]
        shown, what = results[first].probes[name].units, words(name, models[first])
        scale = in_unit(f"1 {unit}", shown, name)
        measured, misfit = scale * np.array([own["measured"], own["measured"] - own["fitted"]])
        pace, _ = (scales.measure_time(p.xaxis, look, table["time"]) for p in (above, below))
        large = scales.measure(above.yaxis, name, what, shown, look, measured)
        small = scales.measure(below.yaxis, "", what, shown, scales.Look(), misfit)
        for index, (experiment, probe) in enumerate(curves):
            rows = (own["probe"].values == probe) & (own["experiment"].values == experiment)
            if not rows.any():
                continue
            t, shade = pace * own["time"].values[rows], style.series(index)["color"]
            above.plot(t, large * measured[rows], ".", color=_pale(shade), ms=5)
            course = results[experiment].probes[name].sel(probe=probe)
            times = np.append(pace * course.time.values, t)  # the data may be denser than the run
            curve, order = (
                np.append(course, (measured - misfit)[rows]),
                times.argsort(kind="stable"),
            )
            whose = f"{short(titles[experiment], 20)}: " * (len(titles) > 1) + short(probe)
            above.plot(times[order], large * curve[order], c=shade, label=whose, zorder=3)
            below.plot(t, small * misfit[rows], ".", color=shade, ms=4)
        below.axhline(0, color="0.6", linewidth=0.8)
        above.set(title=f"{place(name)}: data and fit", xmargin=0.02)
        below.set(title="data less fit", xlim=above.get_xlim())
    style.letter(axes.flat)
    for above in axes[0]:
        draw_episodes(above, episodes, pace)
    style.legend_below(figure, axes[0])
    return figure


def _pale(colour: str) -> np.ndarray:
    """Dense dots that were merely transparent would add up to the line's own colour."""
    return 0.6 + 0.4 * np.array(to_rgb(colour))
