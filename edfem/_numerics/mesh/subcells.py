"""Find the cells in which the nodes do not resolve a function of place, and integrate those.

Such a cell is clipped along the function's jumps and kinks, and halved where it is curved, until a
low rule of quadrature is accurate on each piece. A formula's bounds cannot miss a thin feature.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from edfem._formulas.enclosures import Encloser, Enclosure, enclosure
from edfem._formulas.intervals import Bounds, bounds
from edfem._formulas.mapped import FromMap
from edfem._formulas.profile import AXES, Profile, evaluate, leaves_of
from edfem._numerics.mesh.pieces import Pieces, joined
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space

# Of the range of any part of a function: a departure from the nodes' interpolant, by dimension,
# beyond which the nodes get its total wrong. That is about a Gaussian with a sigma of 0.7 cells.
_ROUGH = (0.0, 0.3, 0.45, 0.6)
_ROUGH_MAP = 0.05  # for a map, which has no parts, so that a weak feature counts too
_BIASED, _STRICTER = 0.03, 0.01  # if the nodes miss that share of a total, those limits shrink so
_SMOOTH = 0.08  # of a function's departure in a cell: what the rule integrates well on a piece
_FLAT = 2e-3  # of the depth of its thinner side: how far an edge may bend within a piece
_ROUNDING = 1e-9  # of a function's size
_SMALLEST = {False: 1e-13, True: 1e-4}  # piece of a cell, by whether a map is in the function
_TURNS = 150  # of halving or clipping; the smallest piece is reached well before


class Subcells:
    """All ranks call its methods together, with profiles that have no regions in them."""

    def __init__(self, space: Space, sampler: Sampler) -> None:
        self._space, self._sampler = space, sampler

    def placed(self, x: np.ndarray) -> np.ndarray:
        """Points with all three coordinates."""
        others = np.broadcast_to(
            [0, 0, self._space.domain.height][x.shape[-1] :], (*x.shape[:-1], 3 - x.shape[-1])
        )
        return np.concatenate([x, others], axis=-1)

    def at(self, profile: Profile, x: np.ndarray) -> np.ndarray:
        def leaf(own: Any) -> np.ndarray:
            return (
                self._sampler.value(own, x) if isinstance(own, FromMap) else x[:, AXES.index(own)]
            )

        return np.broadcast_to(evaluate(profile, leaf), len(x))

    def _enclose(
        self, profile: Profile, x: np.ndarray, encloser: Encloser, known: dict[int, Any]
    ) -> Enclosure:
        """`x` is by corner, cell and axis."""

        def leaf(own: Any) -> Enclosure:
            if isinstance(own, FromMap):
                return self._sampler.enclosure(own, x)
            return enclosure(x[..., AXES.index(own)])

        return encloser.enclosed(evaluate(profile, leaf, encloser.apply, known))

    def unresolved(self, profile: Profile, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these cells: whether the nodes miss its shape, and whether they miss a peak too."""
        space, x = self._space, self._space.x[self._space.vertices[cells].T]
        low, high, plain = x.min(axis=0), x.max(axis=0), dict[int, Any]()

        def leaf(own: Any) -> Bounds:
            if isinstance(own, FromMap):
                return Bounds(*self._sampler.enclosure(own, x)[2:])
            return Bounds(low[:, AXES.index(own)], high[:, AXES.index(own)])

        def apply(operation: str, operands: list[Any]) -> Bounds:
            return bounds(
                operation, [o if isinstance(o, Bounds) else Bounds(o, o) for o in operands]
            )

        evaluate(profile, leaf, apply, plain)
        plain = {
            key: np.clip(np.array(own), -1e300, 1e300)
            for key, own in plain.items()
            if isinstance(own, Bounds)
        }
        ends = [[-own[0].min(initial=1e300), own[1].max(initial=-1e300)] for own in plain.values()]
        ends_of_all = space.nodes.largest_of_each(np.array(ends))
        maps = {id(own) for own in leaves_of(profile) if isinstance(own, FromMap)}
        strictness = _STRICTER if self._is_biased(profile, cells, x) else 1.0
        allowed = {
            key: (_ROUGH_MAP if key in maps else _ROUGH[space.cell_dimension])
            * (strictness * pair.sum())
            + _ROUNDING * abs(pair).max()
            for key, pair in zip(plain, ends_of_all, strict=True)
        }
        # Plain bounds are cheap, and rule out most cells.
        doubted = np.flatnonzero(
            np.any([high - low > allowed[key] for key, (low, high) in plain.items()], axis=0)
        )
        known: dict[int, Any] = {}
        whole = self._enclose(profile, x[:, doubted], Encloser((len(x), len(doubted))), known)
        is_rough = np.any([known[key].error > most for key, most in allowed.items()], axis=0)
        is_rough &= whole.error > _ROUNDING * abs(whole.corners).max(axis=0)
        is_rough &= whole.error > _ROUNDING * allowed[id(profile)]
        peak = np.maximum(
            whole.high - whole.corners.max(axis=0), whole.corners.min(axis=0) - whole.low
        )
        found = np.zeros((2, len(cells)), bool)
        found[:, doubted] = is_rough, is_rough & (peak > allowed[id(profile)])
        return found[0], found[1]

    def _is_biased(self, profile: Profile, cells: np.ndarray, x: np.ndarray) -> bool:
        """Whether the nodes get its total wrong. Their errors cancel over a smooth bump, but not
        over a slope that ends at a wall, nor about an axis."""
        space = self._space
        with np.errstate(all="ignore"):
            middles = np.nan_to_num(self.at(profile, x.mean(axis=0)), posinf=0, neginf=0)
            corners = self.at(profile, x.reshape(-1, 3)).reshape(x.shape[:2]).mean(axis=0)
        sizes = space.cell_integrals[cells].sum(axis=1)
        ends = [-middles.min(initial=np.inf), middles.max(initial=-np.inf)]
        low, high = space.nodes.largest_of_each(np.array(ends)) * [-1, 1]
        parts = np.nan_to_num(
            [corners - middles, middles - low, high - middles], posinf=0, neginf=0
        )
        error, *totals = space.nodes.total(parts @ sizes)
        # The middles miss the total by half as much as the corners do, the other way.
        return bool(space.degree == 1 and abs(error) * 2 / 3 > _BIASED * min(totals))

    def resolved(
        self, profiles: Sequence[Profile], pieces: Pieces, most: int
    ) -> tuple[Pieces, float]:
        """About so many smaller pieces at most, and the share of the detail left in them."""
        nodes, done = self._space.nodes, [pieces.none()]
        is_mapped = any(isinstance(leaf, FromMap) for own in profiles for leaf in leaves_of(own))
        sides, left, count = np.empty((0, 0), np.int8), 0.0, 0
        for turn in range(_TURNS):
            x, shares = self.placed(pieces.x.swapaxes(0, 1)), _shares(pieces)
            encloser = Encloser(x.shape[:2], sides)
            found = [self._enclose(own, x, encloser, {}) for own in profiles]
            errors = np.nan_to_num([own.error for own in found], posinf=1e300)
            if not turn:
                sides = np.zeros((len(encloser.edges), len(shares)), np.int8)
                ends = [
                    [-own.low.min(initial=0), own.high.max(initial=0)] for own, _ in encloser.edges
                ]
                depths = nodes.largest_of_each(np.reshape(ends, (-1, 2))).min(axis=1)
                scales = self._scales(found, errors, pieces.owners)
            errors /= scales[:, pieces.owners]
            is_done = (errors.max(axis=0) <= _SMOOTH) | (shares < _SMALLEST[is_mapped])
            count += nodes.total(int(is_done.sum()))
            waiting = nodes.total(int((~is_done).sum()))
            if count + 3 * waiting > most or turn == _TURNS - 1:
                # An error that is left may be anywhere up to its bound, and mostly averages out.
                finished = sum(_shares(own).sum() for own in done) + shares[is_done].sum()
                unfinished = (np.minimum(errors.max(axis=0), 1) * shares)[~is_done].sum()
                left = nodes.total(unfinished) / max(nodes.total(finished + unfinished), 1e-300)
                is_done[:], waiting = True, 0
            done.append(pieces.only(is_done))
            if not waiting:
                break
            pieces, sides = _divided(pieces, sides, ~is_done, encloser.edges, depths)
        return joined(done), left

    def _scales(self, found: list[Enclosure], errors: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """What each function's error is relative to in each cell: its detail there, if any."""
        scales = np.zeros((len(found), len(self._space.cells)))
        for own, enclosed, error in zip(scales, found, errors, strict=True):
            size = np.nan_to_num(abs(enclosed.corners), posinf=0).max(axis=0)
            # Beside a pole the bounds say nothing.
            np.maximum.at(
                own, owners, np.maximum(np.where(error < 1e299, error, size), _ROUNDING * size)
            )
        largest = self._space.nodes.largest_of_each(scales.max(axis=1, initial=1e-300))
        return np.maximum(scales, _FLAT * largest[:, None])


def _shares(pieces: Pieces) -> np.ndarray:
    """Each one's size in the reference cell, over that of the reference simplex."""
    sides = pieces.reference[:, 1:] - pieces.reference[:, :1]
    if pieces.dimension < sides.shape[2]:  # facets
        return np.sqrt(abs(np.linalg.det(sides @ sides.mT)))
    return abs(np.linalg.det(sides))


def _divided(
    pieces: Pieces,
    sides: np.ndarray,
    chosen: np.ndarray,
    edges: list[tuple[Enclosure, np.ndarray]],
    depths: np.ndarray,
) -> tuple[Pieces, np.ndarray]:
    """Clip each chosen piece along its first edge that is flat, or else halve it."""
    parts, known, chosen = [], [], chosen.copy()
    for index, ((level, cuts), depth) in enumerate(zip(edges, depths, strict=True)):
        is_flat = level.error <= np.minimum(_FLAT * depth, 10 * _FLAT * level.span)
        rows = np.flatnonzero(chosen & cuts & is_flat)
        chosen[rows] = False
        own = replace(pieces.only(rows), owners=rows)
        for side, half in zip((-1, 1), own.divided(level.corners[:, rows].T), strict=True):
            known.append(sides[:, half.owners])
            known[-1][index] = side
            parts.append(replace(half, owners=pieces.owners[half.owners]))
    rest = pieces.only(chosen)
    pairs = np.array(list(itertools.combinations(range(pieces.dimension + 1), 2)))
    lengths = ((rest.x[:, pairs[:, 0]] - rest.x[:, pairs[:, 1]]) ** 2).sum(axis=2)
    first, second = pairs[lengths.argmax(axis=1)].T
    parts.append(rest.split(first, second, 0.5))
    # A half is clipped afresh, since a curved edge is flatter within it.
    known.append(np.zeros((len(sides), len(parts[-1].owners)), np.int8))
    return joined(parts), np.concatenate(known, axis=1)
