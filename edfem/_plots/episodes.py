"""Bars above time courses, which show when each stimulus or drug is applied."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.transforms import offset_copy

from edfem._plots.labels import key_words, short

_ROW = 13  # points
_MOST = 5  # rows

type Episodes = dict[str, list[list[float]]]


def episodes_in(models: Mapping[str, dict[str, Any]]) -> Episodes:
    """By their labels. One that not all the runs share is named after its run."""
    found: Episodes = {}
    for run, model in models.items():
        for key, stretches in model.get("episodes", {}).items():
            is_shared = all(m.get("episodes", {}).get(key) == stretches for m in models.values())
            own = key.split(".mechanisms.")[-1]
            label = f"{short(run, 18)}: " * (not is_shared) + key_words(own, model)
            found[label] = found.get(label, []) + stretches
    if len(found) <= _MOST:
        return found
    shown, others = list(found.items())[: _MOST - 1], list(found.values())[_MOST - 1 :]
    return dict(shown) | {f"{len(others)} more": [pair for own in others for pair in own]}


def room_for(episodes: Episodes) -> float:
    """In inches."""
    return _ROW * len(episodes) / 72


def draw_episodes(panel: Any, episodes: Episodes, pace: float) -> None:
    """Above a panel of the top row. Call it when the panel's times and its title are set."""
    if not (episodes and panel.get_subplotspec().is_first_row()):
        return
    first, last = panel.get_xlim()
    for row, (label, stretches) in enumerate(reversed(episodes.items())):
        ends = pace * np.array(stretches)
        if not len(ends := ends[(ends[:, 1] > first) & (ends[:, 0] < last)].clip(first, last)):
            continue
        ends[:, 1] = np.maximum(ends[:, 1], ends[:, 0] + 0.004 * (last - first))  # or it is unseen
        above = offset_copy(panel.get_xaxis_transform(), panel.figure, 0, 4 + _ROW * row, "points")
        lines = np.stack([ends, np.ones_like(ends)], axis=2)
        look = {"colors": "0.25", "linewidths": 2.5, "transform": above, "clip_on": False}
        panel.add_collection(LineCollection(lines, label=label, **look), autolim=False)
        is_early = ends.min() - first < last - ends.max() + 0.2 * (last - first)
        panel.annotate(
            short(label, 36),
            (ends.min() if is_early else min(ends.max(), last), 1),
            (0, 6.5 + _ROW * row),
            panel.get_xaxis_transform(),
            "offset points",
            ha="left" if is_early else "right",
            fontsize=7.5,
            color="0.25",
        )
    panel.set_title(panel.get_title("left"), pad=7 + _ROW * len(episodes))
