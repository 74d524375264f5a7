"""A front's times of arrival and of return, with warnings where the result cannot give them."""

import numpy as np

from edfem._model.tissue.quantities import Derivation, Quantities
from edfem._numerics.grid import Grid, inverse
from edfem._results import crossings, waves
from edfem._results.fieldfile import FieldReader
from edfem._results.fine import ADAPTIVE
from edfem._results.folder import PASSAGES
from edfem._results.levels import Level
from edfem._support.errors import warn

_START = np.array([0])
_ROUGH = 0.05  # of a time: what the allowed error of the values may make of it, at most nodes
_LOW = 6  # tolerances: below this share of a disturbance, its tail is not held to its own size
_NEAR = 10  # errors of the notes, between a level and the start
_SPARSE = 4  # notes between two outputs: a line then misses by 25 times the tolerance


def side_of(sizes: np.ndarray, first: np.ndarray, level: float, rising: bool | None) -> int:
    """The sign of past. Unless it is given, most of the tissue begins on the other side."""
    if rising is not None:
        return 1 if rising else -1
    above, below = sizes @ (first > level), sizes @ (first <= level)
    if 3 * min(above, below) > max(above, below):
        warn(
            0,
            f"front: {above / (above + below):.0%} of the tissue begins above the threshold, and "
            f"the front is taken to {'fall' if above > below else 'rise'}; say which with "
            "rising=True or rising=False",
        )
    return -1 if above > below else 1


def passing_times(
    reader: FieldReader, quantities: Quantities, name: str, level: float, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """By node."""
    model, times, base = reader.model, reader.times, quantities[name].deviation_of or name
    first, ended = quantities[name].at(_START)[0], np.inf
    moments, notes = crossings.outputs_of(quantities[name].at, times), reader.rows(PASSAGES)
    if waves.SPREAD in model:
        if name in model["units"] and name != "ecs.potential":  # whose zero moves with the front
            own = Level(name, side, level)
            if (
                found := waves.passing_times(reader, list(model["units"]).index(name), own)
            ) is not None:
                return np.where(own.excess(first) > 0, times[0], found[0] + 0 * first), found[1]
        ended = -np.inf if np.diff(times).max() > _ROUGH * np.median(times[1:]) / 10 else np.inf
    elif base in model.get(crossings.NOTED, model["units"] if ADAPTIVE in model else ()):
        rows, ended = crossings.notes_of(notes, list(model["units"]).index(base), times[-1])
        rows[:, 2] += (first - quantities[base].at(_START)[0])[rows[:, 1].astype(int)]
        moments = crossings.with_notes(moments, rows)
    elif crossings.NOTED in model:
        most = crossings.most_notes_between(notes, times, reader.node_count)
        ended = -np.inf if most >= _SPARSE else np.inf
    (arrival, end), gaps, rises, span = crossings.crossings(moments, level, side)
    if ended < times[-1] and not np.all((end <= ended) | np.isnan(first)):
        since = f" after {ended:.3g} s" if np.isfinite(ended) else ""
        warn(
            0,
            f"front: {name} is known only at the outputs{since}, and the tissue changes faster "
            "than they show, so times may be off or missed; lower output.every",
        )
    error = most = model.get("tolerance", 0) * span
    if quantities[name].unit == "mM" and base == name:
        relative = crossings.OF_ITS_VALUE * model.get("tolerance", 0) * level
        error = min(max(relative, crossings.LOWEST * most), most)
    errors = gaps * np.minimum(error / rises, 1)
    shares = errors / np.maximum([arrival - times[0], end - arrival], 1e-300)
    if 0 < abs(level - np.nanmedian(first)) < _NEAR * error and ADAPTIVE not in model:
        warn(
            0,
            f"front: the threshold is so near to where {name} begins, beside its whole range, that "
            "the run's error decides when it is passed; choose one further away, or lower "
            "time.tolerance",
        )
    elif any(np.sum(row > _ROUGH) > np.sum(row <= _ROUGH) for row in shares):
        warn(
            0,
            f"front: {name} passes the threshold so slowly, beside its whole range, that the run's "
            "error decides when; choose one further from where it begins and ends, or lower "
            "time.tolerance",
        )
    return arrival, end


def doubt_a_low_level(
    reader: FieldReader, name: str, quantity: Derivation, level: float, arrival: np.ndarray
) -> None:
    """An adaptive mesh allows an error in proportion to the height of a disturbance."""
    if ADAPTIVE not in reader.model or not (is_reached := arrival > reader.times[0]).any():
        return
    start, times = np.median(quantity.at(_START)[0, is_reached]), np.arange(len(reader.times))
    height = max(np.nanmax(abs(quantity.at(own) - start)) for own in times[:, None])
    if 0 < (rise := abs(level - start)) < _LOW * reader.model.get("tolerance", 0) * height:
        warn(
            0,
            f"front: {level:g} {quantity.unit} is only {rise / height:.1g} of the way that "
            f"{name} goes, so far out in its tail that the adaptive mesh may be too coarse; "
            "choose a higher level, or lower time.tolerance",
        )


def speed_errors(grid: Grid, arrival: np.ndarray) -> np.ndarray:
    """By node, the most that a cell beside it differs in speed from that cell's nodes.

    A node has the mean slope of its cells, which is off where the front turns, slows or meets one.
    """
    grid, errors = grid.within(np.isfinite(arrival)), np.full(len(arrival), np.nan)
    slowness = np.linalg.norm([part @ np.nan_to_num(arrival) for part in grid.gradient], axis=0)
    slopes = grid.shape.slopes(grid.shape.nodes).mean(axis=0)
    within = inverse(slopes @ grid.points[grid.cells]) @ slopes @ arrival[grid.cells][..., None]
    with np.errstate(all="ignore"):  # what was past the level from the start has no slope
        ratios = np.linalg.norm(within, axis=(1, 2)) * (1 / slowness[grid.cells]).mean(axis=1)
    np.fmax.at(errors, grid.cells, np.minimum(abs(ratios - 1), 1)[:, None])
    return errors
