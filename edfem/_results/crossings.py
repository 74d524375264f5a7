"""When a quantity passes a threshold at each node, and how fast that front travels."""

from collections.abc import Callable

import numpy as np

_VALUES_AT_ONCE = 2_000_000


def crossings(
    read: Callable[[np.ndarray], np.ndarray], times: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each node's first time past the threshold, that of its first return, and the sign of past.

    Past means on the other side from where most nodes begin. `read` gives (time, node) for indices
    of times. Both are linear between the outputs, and NaN where the crossing is not in the run.
    """
    before = read(np.array([0]))[0] - threshold
    side = -1 if np.nanmedian(before) > 0 else 1
    before, end = side * before, np.full(len(before), np.nan)
    arrival = np.where(before > 0, times[0], np.nan)
    for chunk in np.array_split(
        np.arange(1, len(times)), len(times) * len(end) // _VALUES_AT_ONCE + 1
    ):
        for index, after in zip(chunk, side * (read(chunk) - threshold), strict=True):
            for found, crosses in ((arrival, after > 0), (end, (before > 0) & (after <= 0))):
                nodes = np.flatnonzero(crosses & np.isnan(found))
                share = before[nodes] / (before[nodes] - after[nodes])
                found[nodes] = times[index - 1] + share * (times[index] - times[index - 1])
            before = after
    return arrival, end, side
