"""Warn of what happens where two tissues meet, which neither's plane wave shows."""

from collections.abc import Iterator

import numpy as np

from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.paths.simplices import neighbours
from edfem._simulation.spread.passage import Passage

_BY_CURRENTS = 0.1  # of the DC shift, which a fifth of would put 2 % off
_LATE = 0.01  # of the arrival, beyond a step; about as much is gained or lost before it
_UNEVEN = 0.2  # of a solute's level, within the length that it diffuses


def doubts(passage: Passage, by_currents: float) -> Iterator[str]:
    space, table, end = passage.space, passage.table, passage.spec.time.end
    if len(table.waves) < 2:
        return
    column = table.names.index(POTENTIAL)
    shift = max(wave.course.ranges[column] for wave in table.waves if wave.course)
    if space.cell_dimension > 1 and by_currents > _BY_CURRENTS * shift:
        yield (
            f"{POTENTIAL}: currents between unlike tissues add up to {by_currents:.2g} mV to it. "
            "They take the conductivity at rest, so that part may be a fifth off"
        )
    beside, arrival = neighbours(space.cells), passage.arrival[space.cells].mean(axis=1)
    cells, sides = np.nonzero((beside >= 0) & (arrival < end)[:, None])
    pairs = np.column_stack([cells, beside[cells, sides]])[np.argsort(arrival[cells])]
    pairs = pairs[passage.speeds.mean[pairs[:, 0]] > 0]
    yield from _of_blocks(passage, pairs)
    yield from _of_solutes(passage, pairs)
    yield from _of_steps(passage, pairs[arrival[pairs[:, 1]] > arrival[pairs[:, 0]]])


def _where(passage: Passage, pair: np.ndarray) -> str:
    return passage.space.where(passage.space.x[passage.space.cells[pair]].mean(axis=(0, 1)))


def _of_blocks(passage: Passage, pairs: np.ndarray) -> Iterator[str]:
    level, speeds = passage.table.level, passage.speeds.mean
    is_cut_off = np.isinf(passage.arrival[passage.space.cells[speeds > 0]]).any()
    for pair in pairs[speeds[pairs[:, 1]] == 0][:1]:
        yield (
            f"regions: the front stops at {_where(passage, pair)}, where no plane wave takes "
            f"{level.name} past {level.value:g}. What it lets into that tissue is left out, so "
            "values in and beside it are rough"
            + ", and living tissue beyond it stays at rest here, though it might be started"
            * int(is_cut_off)
        )


def _of_solutes(passage: Passage, pairs: np.ndarray) -> Iterator[str]:
    """Each tissue is left alone as if it had no neighbours."""
    spec, table, space, shares = passage.spec, passage.table, passage.space, passage.shares
    states = np.vstack([wave.drift.at(np.array([table.age])) for wave in table.waves])
    assert table.waves[0].course
    x, noise = space.x[space.cells].mean(axis=1), spec.time.tolerance * table.waves[0].course.ranges
    gaps = np.linalg.norm(x[pairs[:, 0]] - x[pairs[:, 1]], axis=1)
    times = passage.arrival[space.cells[pairs[:, 0]]].max(axis=1)
    for n in (n for n, own in spec.compartments.items() if own.conducts):
        hindrance = np.trace(table.tissues.hindrance(n, passage.places), axis1=1, axis2=2)
        for k, solute in spec.solutes(n).items():
            own = states[:, column := table.names.index(f"{n}.{k}")]
            values = np.where(shares @ np.isnan(own) > 0.5, np.nan, shares @ np.nan_to_num(own))
            lengths = np.sqrt(solute.diffusivity_in(n) * hindrance[pairs[:, 0]] * times)
            steps = abs(np.diff(values[pairs])[:, 0]) * lengths / gaps
            high, low = np.fmax.reduce(own), np.fmin.reduce(own)
            for pair in pairs[np.minimum(steps, high - low) > _UNEVEN * high + noise[column]][:1]:
                yield (
                    f"{n}.{k}: its level at rest is uneven near {_where(passage, pair)}, so it "
                    "diffuses before the front comes, while here it stays in place"
                )


def _of_steps(passage: Passage, pairs: np.ndarray) -> Iterator[str]:
    """A small source starts a large sink late or never, though a wave travels in each."""
    table, shares, cells = passage.table, passage.shares, passage.space.cells
    pairs = pairs[abs(np.diff(shares[pairs], axis=1)).max(axis=(1, 2), initial=0) > 0.5]
    kinds, firsts = np.unique(shares.argmax(axis=1)[pairs], axis=0, return_index=True)
    for (one, other), pair in zip(kinds, pairs[firsts], strict=True):
        source, wave = table.waves[one], table.waves[other]
        if one == other or not (source.speed * wave.speed and source.course and wave.course):
            continue
        # Close to the trigger, the front has not yet had the time to settle.
        arrival = max(passage.arrival[cells[pair[1]]].max(), wave.length / wave.speed)
        across, within = (table.runner.entry(wave, own, table.age) for own in (source, wave))
        if np.isnan(across):
            yield (
                f"regions: at {_where(passage, pair)} the wave of one tissue fails to start that "
                "of the next, so the front may stop there, while here it goes on"
            )
        elif abs(delay := across - within) > _LATE * arrival:
            yield (
                f"regions: the step between two tissues at {_where(passage, pair)} makes the front "
                f"{abs(delay):.1g} s or more {'later' if delay > 0 else 'earlier'} than it is here"
            )
