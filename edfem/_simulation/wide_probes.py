"""The weights with which a probe averages over a radius."""

import numpy as np

from edfem._numerics.mesh.outlines import Ball
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.zones import NOTHING, Zones
from edfem._support.errors import CaseError


def sizes_within(space: Space, centre: np.ndarray, radius: float, key: str) -> np.ndarray:
    """By owned node, in any unit. All are zero if the probe is as good as a point."""
    if len(centre) == 1:
        return _on_a_line(space, centre[0], radius)[: space.nodes.owned]
    if space.degree > 1:
        raise CaseError(f"{key}: in 2D and 3D it needs mesh.degree = 1; set that, or remove it")
    if space.radial_power and centre[0]:
        raise CaseError(f"{key}: off the axis it would be a ring; move the probe, or remove it")
    mixture = Zones(space, {"": Ball(centre, radius)}, may_be_empty=True).mixture([""])
    shares = (mixture.weights * mixture.inside("")).sum(axis=0)[: space.nodes.owned]
    is_seen = space.nodes.largest(shares.max(initial=0)) > NOTHING**0.5  # far above rounding
    return shares * space.volume[: space.nodes.owned] * is_seen


def _on_a_line(space: Space, centre: float, radius: float) -> np.ndarray:
    """By Gauss's rule in each cell. With a symmetry, only a part of each shell is within reach."""
    ends = np.sort(space.x[space.vertices, 0], axis=1)
    marks = np.sort([centre - radius, centre + radius, abs(radius - centre)]).clip(
        centre - radius, centre + radius
    )
    pieces = np.vstack([ends.clip(*marks[:2]), ends.clip(*marks[1:])])
    pieces = pieces[pieces[:, 1] > pieces[:, 0]]
    points, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(pieces) / 2
    x, sizes = (pieces[:, :1] + halves * (points + 1)).ravel(), (halves * weights).ravel()
    if power := space.radial_power:
        cosines = (x**2 + centre**2 - radius**2) / (2 * x * centre) if centre else -np.ones(len(x))
        cosines = cosines.clip(-1, 1)
        sizes *= x**power * (np.arccos(cosines) if power == 1 else 1 - cosines)
    nodes, shares, _ = space.grid(space.degree).locate(1e6 * x[:, None])
    found = np.bincount(nodes.ravel(), (shares * sizes[:, None]).ravel(), space.nodes.local)
    return space.nodes.summed(found.astype(float))
