"""How much of each cell lies within ranges or a ball, whose edge may cut through cells.

A cut cell is split into simplices, which are clipped exactly. Each corner of a simplex carries
its physical coordinates, then those in the reference cell.
"""

import itertools

import basix
import numpy as np

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_PIECES_PER_RADIUS = {2: 64, 3: 10}  # enough for the volume of a ball to 1e-4


def shares_in_ranges(
    corners: np.ndarray, cell: basix.CellType, ranges: dict, power: int
) -> np.ndarray:
    """For each cell and vertex, the share of the vertex's hat function that is inside.

    Volumes are weighted by x to this power, which is how a symmetry counts them.
    """
    slack = 1e-9 * np.ptp(corners, axis=1)
    inside, outside = np.ones(len(corners), bool), np.zeros(len(corners), bool)
    for axis, (low, high) in ranges.items():
        least, most = corners[..., axis].min(axis=1), corners[..., axis].max(axis=1)
        inside &= (least >= low - slack[:, axis]) & (most <= high + slack[:, axis])
        outside |= (most <= low) | (least >= high)
    owners, pieces = _simplices(corners, cell, ~inside & ~outside)
    for axis, (low, high) in ranges.items():
        owners, pieces = _clipped(owners, pieces, low - pieces[..., axis])
        owners, pieces = _clipped(owners, pieces, pieces[..., axis] - high)
    return _shares(corners, cell, power, inside, owners, pieces)


def shares_in_ball(
    corners: np.ndarray, cell: basix.CellType, centre: np.ndarray, radius: float, power: int
) -> np.ndarray:
    dimension = len(centre)
    if dimension == 1:
        return shares_in_ranges(corners, cell, {0: (centre[0] - radius, centre[0] + radius)}, power)

    def sides(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middle = points.mean(axis=1, keepdims=True)
        reach = np.linalg.norm(points - middle, axis=2).max(axis=1)
        inside = np.linalg.norm(points, axis=2).max(axis=1) <= radius
        return inside, ~inside & (np.linalg.norm(middle[:, 0], axis=1) - reach < radius)

    inside, cut = sides(corners - centre)
    owners, pieces = _simplices(corners - centre, cell, cut)
    pairs = np.array(list(itertools.combinations(range(dimension + 1), 2)))
    kept = [(owners[:0], pieces[:0])]
    while len(pieces):
        x = pieces[..., :dimension]
        whole, cut = sides(x)
        squares = ((x[:, pairs[:, 0]] - x[:, pairs[:, 1]]) ** 2).sum(axis=2)
        fine = cut & (squares.max(axis=1) < (radius / _PIECES_PER_RADIUS[dimension]) ** 2)
        # The linear interpolant of |x|^2 is too high by this, on average over a simplex.
        excess = squares.sum(axis=1, keepdims=True) / ((dimension + 1) * (dimension + 2))
        level = (x**2).sum(axis=2) - radius**2 - excess
        kept += [(owners[whole], pieces[whole]), _clipped(owners[fine], pieces[fine], level[fine])]
        coarse = cut & ~fine
        first, second = pairs[squares[coarse].argmax(axis=1)].T
        owners, pieces = np.tile(owners[coarse], 2), _split(pieces[coarse], first, second, 0.5)
    return _shares(
        corners, cell, power, inside, *(np.concatenate(parts) for parts in zip(*kept, strict=True))
    )


def _simplices(
    corners: np.ndarray, cell: basix.CellType, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    reference = basix.geometry(cell)
    dimension = reference.shape[1]
    if cell in _SIMPLICES:
        paths = np.arange(dimension + 1)[None]
    else:  # each order of the axes is a path from the first vertex to the last
        orders = itertools.permutations(2 ** np.arange(dimension))
        paths = np.array([np.cumsum([0, *order]) for order in orders])
    physical = corners[chosen][:, paths]
    both = np.concatenate([physical, np.broadcast_to(reference[paths], physical.shape)], axis=3)
    owners = np.repeat(np.flatnonzero(chosen), len(paths))
    return owners, both.reshape(-1, dimension + 1, 2 * dimension)


def _split(pieces: np.ndarray, first: np.ndarray, second: np.ndarray, at: object) -> np.ndarray:
    """Halve each simplex across an edge: all the halves without `first`, then the others."""
    rows = np.arange(len(pieces))
    point = pieces[rows, first] + at * (pieces[rows, second] - pieces[rows, first])
    halves = np.stack([pieces, pieces])
    halves[0, rows, first] = halves[1, rows, second] = point
    return np.concatenate(halves)


def _clipped(
    owners: np.ndarray, pieces: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parts where a linear function, given at the corners, is negative."""
    kept = [(owners[:0], pieces[:0])]
    while len(pieces):
        highest, lowest = level.max(axis=1), level.min(axis=1)
        inside, cut = highest <= 0, (highest > 0) & (lowest < 0)
        kept.append((owners[inside], pieces[inside]))
        first, second = level[cut].argmax(axis=1), level[cut].argmin(axis=1)
        at = (highest[cut] / (highest - lowest)[cut])[:, None]
        owners, pieces = np.tile(owners[cut], 2), _split(pieces[cut], first, second, at)
        level = np.tile(level[cut], (2, 1))
        level[np.arange(len(level)), np.concatenate([first, second])] = 0
    return np.concatenate([o for o, _ in kept]), np.concatenate([p for _, p in kept])


def _shares(
    corners: np.ndarray,
    cell: basix.CellType,
    power: int,
    inside: np.ndarray,
    owners: np.ndarray,
    pieces: np.ndarray,
) -> np.ndarray:
    hats = basix.create_element(basix.ElementFamily.P, cell, 1)
    shares = np.repeat(inside[:, None].astype(float), hats.dim, axis=1)
    if len(pieces):
        dimension = pieces.shape[1] - 1
        points, weights = basix.make_quadrature(_SIMPLICES[dimension - 1], dimension + power)
        origin = pieces[:, 0, dimension:]
        sides = pieces[:, 1:, dimension:] - origin[:, None]
        sizes, radii = abs(np.linalg.det(sides)), corners[owners, :, 0]
        everywhere, rule = basix.make_quadrature(cell, 1 + power)
        table = hats.tabulate(0, everywhere)[0, :, :, 0]
        whole = ((radii @ table.T) ** power * rule) @ table
        for point, weight in zip(points, weights, strict=True):
            values = hats.tabulate(0, origin + point @ sides)[0, :, :, 0]
            swept = weight * sizes * (values * radii).sum(axis=1) ** power
            np.add.at(shares, owners, swept[:, None] * values / whole)
    return shares
