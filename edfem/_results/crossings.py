"""When a quantity passes a threshold at each node, from the outputs and the notes between them."""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from edfem._results.traces import Rows

NOTED = "passages"  # in the model's description: the quantities that passages.f8 follows
ENDED = -1  # in place of a node: the quantity has no more room in that file
# Lines may miss a quantity by the tolerance times its range. They may miss an amount only by so
# many tolerances of its own value, down to a share of that.
OF_ITS_VALUE, LOWEST = 20, 0.01
_VALUES_AT_ONCE = 2_000_000

type Moment = tuple[float, np.ndarray, np.ndarray]  # a time, some nodes and their values


def outputs_of(read: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> Iterator[Moment]:
    """`read` gives (time, node) for indices of times."""
    nodes = np.arange(read(np.array([0])).shape[1])
    count = min(len(times) * len(nodes) // _VALUES_AT_ONCE + 1, len(times))
    for chunk in np.array_split(np.arange(len(times)), count):
        yield from ((time, nodes, own) for time, own in zip(times[chunk], read(chunk), strict=True))


def notes_of(notes: Rows, column: int, until: float) -> tuple[np.ndarray, float]:
    """A quantity's rows of a time, a node and a value, and the time up to which they go."""
    parts = [rows[rows[:, 1] == column][:, [0, 2, 3]] for rows in notes.parts(4)]
    rows = np.concatenate([np.empty((0, 3)), *parts])
    has_ended = rows[:, 1] == ENDED
    return rows[~has_ended & (rows[:, 0] < until)], rows[has_ended, 0].min(initial=np.inf)


def with_notes(outputs: Iterator[Moment], rows: np.ndarray) -> Iterator[Moment]:
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    parts = np.split(rows, 1 + np.flatnonzero(np.diff(rows[:, 0]))) if len(rows) else []
    notes = ((own[0, 0], own[:, 1].astype(int), own[:, 2]) for own in parts)
    return heapq.merge(outputs, notes, key=lambda moment: moment[0])


class Crossings(NamedTuple):
    """Each has a row for the arrival and one for the return, by node. NaN is for never."""

    times: np.ndarray
    gaps: np.ndarray  # the time between the two values on either side
    rises: np.ndarray  # the difference of those values
    span: float  # the range of all values


def crossings(moments: Iterator[Moment], threshold: float, side: int) -> Crossings:
    """Each node's first time past the threshold, and its first return. `side` is past's sign."""
    start, _, first = next(moments)
    last, since = side * (first - threshold), np.full(len(first), start)
    found, gaps, rises = np.full((3, 2, len(first)), np.nan)
    found[0, last > 0], low, high = start, np.fmin.reduce(last), np.fmax.reduce(last)
    for time, nodes, values in moments:
        before, after = last[nodes], side * (values - threshold)
        for row, crosses in enumerate((after > 0, (before > 0) & (after <= 0))):
            new = np.flatnonzero(crosses & np.isnan(found[row, nodes]))
            own, rise = nodes[new], after[new] - before[new]
            gaps[row, own], rises[row, own] = time - since[own], abs(rise)
            found[row, own] = since[own] - before[new] / rise * gaps[row, own]
        last[nodes], since[nodes] = after, time
        low, high = np.fmin.reduce(after, initial=low), np.fmax.reduce(after, initial=high)
    return Crossings(found, gaps, rises, high - low)


def most_notes_between(notes: Rows, times: np.ndarray, node_count: int) -> int:
    """The most notes that one quantity needed at one node, between two outputs."""
    keys = [
        (rows[:, 1] * node_count + rows[:, 2]) * len(times) + times.searchsorted(rows[:, 0])
        for rows in notes.parts(4)
    ]
    return int(np.unique(np.concatenate([[], *keys]), return_counts=True)[1].max(initial=0))
