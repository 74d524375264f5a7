"""A costly function of a few numbers, found at as few points as its interpolation needs."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.stats import rankdata

_RESOLUTION = 200  # steps across each number's range; points within one count as one
_WIDEST = 1 / 3  # of the points' spread: none lies further than this from a sample


class Surrogate:
    """`find` gives the function's values at a row of `points`, or None where it has none."""

    def __init__(
        self,
        points: np.ndarray,
        known: list[int],
        find: Callable[[int], np.ndarray | None],
        tolerance: float,
    ) -> None:
        """The `known` rows cost nothing. Its `samples` are those, and the rows that it added."""
        # Ratios count within a number's top decade, as most laws are powers.
        x = np.arcsinh(10 * points / np.maximum(abs(points).max(axis=0), 1e-300))
        spans = np.ptp(x, axis=0)
        x = (x - x.min(axis=0)) / np.where(spans > 1e-9, spans, np.inf)
        self._x, self.samples = np.pad(x.round(6), ((0, 0), (0, 1))), list(known or [0])
        # One huge value would hide the others' differences, but for their order.
        ranks = rankdata(self._x, "dense", axis=0) - 1
        self._ranks = ranks / ranks.max(axis=0).clip(1)
        self._values = [find(row) for row in self.samples]
        rows = np.unique(
            np.rint(np.hstack([x, self._ranks]) * _RESOLUTION), axis=0, return_index=True
        )[1]
        while (errors := self._errors(rows, tolerance)).max() > tolerance:
            self.samples.append(int(rows[errors.argmax()]))
            self._values.append(find(self.samples[-1]))

    @property
    def _has_values(self) -> np.ndarray:
        return np.array([own is not None for own in self._values])

    def _errors(self, rows: np.ndarray, tolerance: float) -> np.ndarray:
        """A sample that is left out shows the error, which falls with the distance squared."""
        x, at, has = self._x[rows], self._x[self.samples], self._has_values
        gaps, nearest = KDTree(at).query(x)
        in_order = KDTree(self._ranks[self.samples]).query(self._ranks[rows])[0]
        widest, diagonal = np.maximum(gaps, in_order), np.linalg.norm(np.ptp(self._x, axis=0))
        bends = np.zeros(len(at))
        for own in np.flatnonzero(has) if has.sum() > 1 else ():
            (others,) = np.nonzero(has & (np.arange(len(at)) != own))
            values = np.array([self._values[other] for other in others])
            miss = _weights(at[others], at[[own]])[0] @ values - self._values[own]
            bends[own] = abs(miss).max() / ((at[others] - at[own]) ** 2).sum(axis=1).min()
        is_unknown = widest > _WIDEST * diagonal
        for kind in (has, ~has) if has.any() and not has.all() else ():
            # Between a sample and the nearest of the other kind, nothing tells which a point is.
            ways, other = KDTree(at[~kind]).query(x)
            is_unknown |= kind[nearest] & (ways < KDTree(at[kind]).query(at[~kind])[0][other])
        errors = np.where(is_unknown, 1 + tolerance + widest, bends[nearest] * gaps**2)
        return np.where(widest * _RESOLUTION > 1, errors, 0)

    def weights(self) -> np.ndarray:
        """As (point, sample). A point whose nearest sample has no values gets that one alone."""
        at, has = self._x[self.samples], self._has_values
        nearest = KDTree(at).query(self._x)[1]
        weights = np.eye(len(at))[nearest]
        if has.any():
            weights[np.ix_(has[nearest], has)] = _weights(at[has], self._x[has[nearest]])
        return weights


def _weights(samples: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Along a line this is linear interpolation between neighbours."""
    centre = samples.mean(axis=0)
    _, sizes, axes = np.linalg.svd(samples - centre, full_matrices=False)
    # A direction in which the samples hardly differ would be extrapolated wildly.
    if not len(axes := axes[sizes > max(0.05 * sizes[0], 1e-9)]):
        return np.full((len(x), len(samples)), 1 / len(samples))
    within, unit = (samples - centre) @ axes.T, np.eye(len(samples))
    spline = RBFInterpolator(within, unit, kernel="linear", degree=1, smoothing=1e-9)
    return spline((x - centre) @ axes.T)
