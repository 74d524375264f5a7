"""The plane waves of a result from `spread`, which give a front's times between the outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from edfem._results.fieldfile import FieldReader
from edfem._results.folder import WAVES
from edfem._results.levels import Level
from edfem._support.errors import CaseError

if TYPE_CHECKING:
    import xarray as xr

SPREAD = "spread"  # in the model's description, and in the summary
# Constants by node: when the front comes, how long it stays, and each wave's share.
ARRIVAL, DURATION, SHARES = "front_arrival", "front_duration", "wave_shares"


def titled(title: str) -> str:
    """It comes first, since a figure cuts a long title short."""
    return "Approximation by plane waves (spread)" + (f": {title}" if title else "")


@dataclass(frozen=True)
class Course:
    times: np.ndarray
    values: np.ndarray  # (time, quantity)

    @cached_property
    def ranges(self) -> np.ndarray:
        return np.ptp(self.values, axis=0)

    @cached_property
    def _slopes(self) -> np.ndarray:
        rises = np.diff(self.values, axis=0, append=self.values[-1:])
        return rises / np.diff(self.times, append=np.inf)[:, None]

    def at(self, times: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """It keeps its first and its last values outside its own times."""
        times = times.clip(self.times[0], self.times[-1])
        before = self.times.searchsorted(times, "right") - 1
        rises = self._slopes[before, columns] * (times - self.times[before])[:, None]
        return self.values[before, columns] + rises

    def crossings(self, column: int, level: Level) -> np.ndarray:
        """The times at which it passes the level and returns, in turn."""
        excess = level.excess(self.values[:, column])
        (before,) = np.nonzero(np.diff(excess > 0))
        shares = excess[before] / (excess[before] - excess[before + 1])
        found = self.times[before] + shares * np.diff(self.times)[before]
        return np.append(-np.inf, found) if excess[0] > 0 else found


def stretched(times: np.ndarray | float, own: np.ndarray | float, to: np.ndarray) -> np.ndarray:
    """Times since a front came, if it stays for `to` seconds in place of its `own`.

    Waves that last unequally are blended so, or the blend would return in steps.
    """
    with np.errstate(invalid="ignore"):
        return times + np.nan_to_num(np.clip(times, 0, own) * (to / own - 1), posinf=0)


def passing_times(reader: FieldReader, column: int, level: Level) -> np.ndarray | None:
    """The arrival and the return at each node. None if the waves alone do not tell."""
    width = 2 + len(reader.model["units"])
    rows = np.concatenate([np.empty((0, width)), *reader.rows(WAVES).parts(width)])
    arrival, durations = (reader.constant(name)[:, 0] for name in (ARRIVAL, DURATION))
    if not len(rows):
        return None
    sums, weights = np.zeros((2, 2, reader.node_count))
    pairs = zip(reader.constant(SHARES).T, reader.model[SPREAD]["durations"], strict=True)
    for number, (shares, duration) in enumerate(pairs):
        if not len(own := rows[rows[:, 1] == number]):
            continue
        for row, time in enumerate(Course(own[:, 0], own[:, 2:]).crossings(column, level)[:2]):
            if np.isinf(time):  # the tissue has drifted past the level before the wave comes
                return None
            sums[row] += shares * stretched(time, duration or np.nan, durations)
            weights[row] += shares
    times = arrival + sums / np.where(weights > 0.5, weights, np.nan)
    return np.where(times <= reader.times[-1], times.clip(reader.times[0]), np.nan)


def arrivals_in(summary: dict[str, Any]) -> "xr.Dataset":
    import xarray as xr

    if SPREAD not in summary:
        raise CaseError("arrivals: only a result of spread has this table; use front")
    rows, units = (
        summary[SPREAD]["regions"],
        {"first": "s", "half": "s", "last": "s", "reached": "1"},
    )
    columns = {
        name: ("region", np.array([row[name] for row in rows.values()], float), {"units": unit})
        for name, unit in units.items()
    }
    return xr.Dataset(columns, {"region": list(rows)}, {"title": summary["title"]})
