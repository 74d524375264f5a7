"""Warn where a front is not the plane wave on the quickest path that it is taken for."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from edfem._model.water.keys import flowing
from edfem._numerics.adaptive.nested import edge_lengths
from edfem._numerics.paths.simplices import neighbours, parts
from edfem._simulation.spread import interfaces
from edfem._simulation.spread.carrying import along_paths, paths_in
from edfem._simulation.spread.passage import Passage
from edfem._simulation.spread.triggers import SIMULATE

_ALLOWED = 0.02  # of a time of arrival or a speed
# In widths of the front: how far the edge of a lesion or of a patch reaches, and a sealed wall.
_FROM_AN_EDGE, _FROM_A_WALL = 5, 2
_CONTRAST = 1.2  # in speed, from which a patch counts as another tissue


def doubts(passage: Passage, by_currents: float) -> Iterator[str]:
    """`by_currents` is the most that currents between tissues add to the potential, in mV."""
    for launch in passage.launches:
        yield from launch.doubts
    found = [*_of_the_launches(passage), *_of_the_waves(passage)]
    if passage.table.ignition:
        found += [*_of_the_drift(passage), *_of_patches(passage), *_of_narrow_ways(passage)]
        found += interfaces.doubts(passage, by_currents)
    yield from (f"{own}{' ' if own.endswith('or else') else '; '}{SIMULATE}" for own in found)


def _of_the_launches(passage: Passage) -> Iterator[str]:
    level, end = passage.table.level, passage.spec.time.end
    if not passage.launches:
        yield (
            f"when: no front starts, since nothing is switched on in a part of the tissue, and "
            f"{level.name} begins past the level nowhere. Add a trigger, or else"
        )
    for launch in passage.launches:
        reached = launch.arrival[(launch.arrival < np.inf) & ~launch.is_triggered]
        is_still_going = reached.size and reached.max() > (launch.arrival.min() + end) / 2
        if not (launch.is_at_the_rim or is_still_going or (launch.arrival < np.inf).all()):
            yield (
                f"{launch.keys}: no front leaves it by {end:g} s, and what it does to the tissue "
                "is not known to any other front. Make it stronger or wider, or else"
            )
        if launch.error is not None and launch.error > passage.agreement:
            yield (
                f"{launch.keys}: plane waves miss the later part of its launch by "
                f"{launch.error:.0%}, so the front has not become one"
            )
        if launch.is_at_the_rim and launch.last_on > launch.end:
            yield (
                f"{launch.keys}: it is on until {launch.last_on:.4g} s, and its launch ends at "
                f"{launch.end:.3g} s. What it does after that is left out, as is a second wave"
            )


def _of_the_waves(passage: Passage) -> Iterator[str]:
    table = passage.table
    for wave in table.waves:
        found = list(wave.doubts)
        if len(times := table.crossings(wave)) > 2:
            found.append(
                f"it passes the level again after {times[2]:.3g} s, as a second wave would"
            )
        where = table.runner.where(wave.place)
        yield from (f"when: in the plane wave of the tissue at {where}, {own}" for own in found)
    if (misfit := passage.speeds.misfit) > _ALLOWED:
        yield (
            "tortuosity: the compartments conduct so differently by direction that the speeds "
            f"form no ellipse, and are up to {misfit:.0%} off"
        )
    if passage.table.ignition and flowing(passage.spec):
        yield "hydraulic_conductivity: flow reaches further than the short line of a plane wave"


def _of_the_drift(passage: Passage) -> Iterator[str]:
    """Run one more wave, in the tissue and at the time that differ most from those of the
    others."""
    table, end = passage.table, passage.spec.time.end
    assert table.ignition
    ages = np.array([min(front.min() for front in passage.fronts), table.age, end])
    ages[2] = passage.arrival[passage.arrival <= end].max(initial=table.age)
    found = []
    for wave in (wave for wave in table.waves if wave.course):
        assert wave.course
        states, ranges = wave.drift.at(ages), wave.course.ranges
        changes = np.nan_to_num(abs(states - states[1]) / np.where(ranges, ranges, np.inf)).max(
            axis=1
        )
        found.append((changes.max(), ages[changes.argmax()], wave))
    change, age, wave = max(found, key=lambda own: own[0])
    if change > passage.spec.time.tolerance:
        by = table.ignition._replace(length=wave.length)
        speed = table.runner.travelled(wave, by, age, with_course=False).speed
        if (error := abs(speed / wave.speed - 1)) > _ALLOWED:
            yield (
                f"time.start: the tissue at {table.runner.where(wave.place)} is not at rest, and a "
                f"front's speed there changes by {error:.0%} during the passage. Set "
                'time.start = "rest", or else'
            )


def _of_patches(passage: Passage) -> Iterator[str]:
    """Of those that are slower, faster or blocked, and too thin for a wave of their own."""
    space, table, speeds = passage.space, passage.table, passage.speeds.mean
    x, living = space.x[space.cells].mean(axis=1), speeds[speeds > 0]
    is_touched = (passage.arrival[space.cells] < passage.spec.time.end).any(axis=1)
    reach = _FROM_AN_EDGE * table.width
    steps = np.arange(0.5, np.log(living.max() / living.min()) / np.log(_CONTRAST), 0.5)
    for level in (0, *living.min() * _CONTRAST**steps):
        for own in (speeds <= level, speeds > level):
            if own.all() or not own.any():
                continue
            is_deep = KDTree(x[~own]).query(x, distance_upper_bound=reach)[0] > reach
            stands_out = abs(speeds - level) >= level * (_CONTRAST**0.5 - 1)
            numbers = parts(space.cells, own)
            is_thin = own & stands_out & is_touched & ~np.isin(numbers, numbers[own & is_deep])
            if is_thin.any():
                yield (
                    f"regions: near {space.where(x[is_thin][0])} a patch of other tissue is under "
                    f"{2e6 * reach:.0f} um across, too small for a plane wave, so a front may not "
                    "heed it as it does here"
                )
                return


def _of_narrow_ways(passage: Passage) -> Iterator[str]:
    """Keep the paths away from lesions, and then from walls, and see what that changes."""
    space, speeds, width = passage.space, passage.speeds, passage.table.width
    x, began = space.x[space.cells].mean(axis=1), passage.arrival.min()
    obstacles = {"tissue that blocks it": (x[speeds.mean == 0], _FROM_AN_EDGE * width)}
    if width and space.cell_dimension > 1 and not passage.spec.mesh.size:
        obstacles["a wall"] = _on_the_walls(passage, width), _FROM_A_WALL * width
    known = np.min(passage.known, axis=0)
    pairs = list(zip(passage.launches, passage.known, strict=True))

    def arrival(is_closed: np.ndarray) -> np.ndarray:
        crossings = np.where(is_closed[:, None], np.inf, speeds.crossings)
        paths = paths_in(space, speeds._replace(crossings=crossings))
        return np.min(
            [along_paths(space, paths, k) if own.is_at_the_rim else k for own, k in pairs], axis=0
        )

    plain = None
    for what, (points, reach) in obstacles.items():
        ways = KDTree(points).query(x, distance_upper_bound=2 * reach)[0]
        is_closed = (ways < reach) & (known[space.cells] == np.inf).all(axis=1)
        if not is_closed.any():
            continue
        plain = arrival(np.zeros_like(is_closed)) if plain is None else plain
        nodes = np.unique(space.cells[ways > 1.5 * reach])
        nodes = np.setdiff1d(nodes[plain[nodes] < passage.spec.time.end], space.cells[is_closed])
        delays = arrival(is_closed)[nodes] - plain[nodes]
        if (shares := delays / (plain[nodes] - began + 1e-300)).max(initial=0) <= _ALLOWED:
            continue
        if np.isinf(delays).any():
            first = nodes[np.where(np.isinf(delays), plain[nodes], np.inf).argmin()]
            yield (
                f"regions: to come to {space.where(space.x[first])}, the front passes a neck "
                f"beside {what}. That is under {2e6 * reach:.0f} um wide, and may slow or stop it"
            )
        else:
            yield (
                f"regions: a front slows as it bends around {what}, so behind that it comes later "
                f"than here. That is of the order of {delays.max():.2g} s, as near "
                f"{space.where(space.x[nodes[shares.argmax()]])}"
            )


def _on_the_walls(passage: Passage, spacing: float) -> np.ndarray:
    space = passage.space
    cells, sides = np.nonzero(neighbours(space.cells) < 0)
    width = space.cells.shape[1]
    facets = space.x[space.cells[cells][np.arange(width) != sides[:, None]].reshape(-1, width - 1)]
    counts = np.ceil(edge_lengths(facets).max(axis=1, initial=0) / spacing).astype(int) ** (
        width - 2
    )
    shares = np.random.default_rng(0).dirichlet(np.ones(width - 1), counts.sum())
    return np.vstack(
        [facets.mean(axis=1), np.einsum("pk,pka->pa", shares, facets.repeat(counts, axis=0))]
    )
