"""Carry a front on from where a launch has left it."""

import numpy as np

from edfem._numerics.mesh.space import Space
from edfem._numerics.paths.quickest import ON_AN_EDGE, Paths, links_per_triangle
from edfem._numerics.paths.simplices import around, edges_of
from edfem._simulation.meshing import memory
from edfem._simulation.spread.wave_table import Speeds
from edfem._support.errors import warn

_BYTES_PER_LINK = 80


def paths_in(space: Space, speeds: Speeds) -> Paths:
    """Anisotropy stretches the cells, which then need more points for the same error."""
    wanted = count = round(ON_AN_EDGE * speeds.anisotropy)
    room = memory(space.comm) / 2 / _BYTES_PER_LINK / len(space.cells)
    while count > 1 and space.cell_dimension == 2 and links_per_triangle(count) > room:
        count -= 1
    if (error := 0.008 * ((wanted + 1) / (count + 1)) ** 2) > 0.02:
        warn(
            0,
            f"mesh: it has too many cells for the memory, so paths may be {error:.0%} too long; "
            "give a coarser mesh, which is all that spread needs",
        )
    return Paths(space.x[:, : space.ambient_dimension], space.cells, speeds.crossings, count)


def _leading_edge(space: Space, known: np.ndarray) -> np.ndarray:
    """Only it starts paths. Behind it the front was slower than a plane wave, and would seem
    ahead."""
    return np.isfinite(known) & around(space.cells, np.isinf(known))


def along_paths(space: Space, paths: Paths, known: np.ndarray) -> np.ndarray:
    """The arrival at each node. `known` has it where the front has been, and infinity beyond."""
    starts = np.where(_leading_edge(space, known), known, np.inf)
    return np.where(np.isfinite(known), known, paths.arrivals(starts))


def carried_on(
    space: Space, paths: Paths, speeds: Speeds, known: np.ndarray, lag: float
) -> np.ndarray:
    """Like `along_paths`, with the time that a curved front loses.

    Its speed is c (1 - c lag curvature), and the curvature is the rate at which the front grows.
    So it loses `lag` each time that it grows by a factor e.
    """
    times, edge = along_paths(space, paths, known), known[_leading_edge(space, known)]
    if not edge.size or not (span := (edge.max() - known.min()) / 4):
        return times
    since = times - np.median(edge)
    ends = since[space.cells]
    is_open = np.isfinite(ends).all(axis=1) & np.isfinite(speeds.crossings).all(axis=1)
    low, high, sizes = (
        ends[is_open].min(axis=1),
        ends[is_open].max(axis=1),
        _sizes(space, speeds, is_open),
    )
    if not is_open.any() or high.max() <= 0:
        return times
    marks = span * 2 ** np.arange(0, np.log2(1 + high.max() / span) + 0.5, 0.5)

    def swept(time: float) -> float:
        return sizes @ ((time - low) / np.maximum(high - low, 1e-9 * span)).clip(0, 1)

    windows = np.minimum(np.outer([0.7, 1.3], marks), np.array([[0.95], [1]]) * (high.max() + span))
    marks = windows.mean(axis=0)
    fronts = np.array([(swept(b - span) - swept(a - span)) / (b - a) for a, b in windows.T])
    # A front that shrinks has mostly run into a wall, which gives no time back.
    growth = np.log(np.maximum.accumulate(fronts) / fronts[0]) if fronts[0] else 0 * marks
    grown = np.interp(np.log(since.clip(0) + span), np.log(marks), growth)
    if (
        speeds.lags is not None
    ):  # what a tissue loses beyond the least is lost on the way through it
        least, crossings = speeds.lags[is_open].min(), speeds.crossings.copy()
        rates = np.ptp(grown[space.cells[is_open]], axis=1) / np.maximum(high - low, 1e-9 * span)
        crossings[is_open] *= 1 + (lag * (speeds.lags[is_open] - least) * rates)[:, None]
        times = along_paths(space, paths_in(space, speeds._replace(crossings=crossings)), known)
        lag *= least
    return times + lag * grown * np.isinf(known)


def _sizes(space: Space, speeds: Speeds, cells: np.ndarray) -> np.ndarray:
    """The cells' volumes, so measured that a change of speed is not taken for growth.

    Across the front a length counts by the time that it takes, and along it by the diffusivity.
    """
    width = space.cells.shape[1]
    squares = np.zeros((cells.sum(), width, width))
    squares[:, *edges_of(width)] = speeds.crossings[cells] ** 2
    products = squares[:, :1, 1:] + squares[:, :1, 1:].mT - (squares + squares.mT)[:, 1:, 1:]
    radii = space.x[space.cells[cells], 0].mean(axis=1)
    along = 1 if speeds.lags is None else speeds.lags[cells] ** (1 - width / 2)
    return np.sqrt(np.linalg.det(products).clip(0)) * along * radii**space.radial_power
