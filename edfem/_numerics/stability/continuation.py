"""Follow a branch of steady states by pseudo-arclength steps, and find where modes cross.

A point x has the unknowns, and last the parameter, which runs from 0 to 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from edfem._numerics.stability.deflation import growing

_LONGEST, _SHORTEST = 0.02, 1e-8  # steps, where the parameter's whole range is 1
_LOCATED = 1e-7  # the step within which a crossing is found
_TURN = 0.98  # the least cosine between the tangents at the two ends of a step
_MOVE = 0.3  # of its size: how far an eigenvalue near the imaginary axis may move in a step
_SHORT = 1e-4  # a step that is short enough beside a wall or a crossing
# Of an amount's scale: the least size that steps follow, and that which rounding leaves clear.
_LEAST, _CLEAR = 1e-10, 1e-6
_ITERATIONS, _CONVERGED, _MOST_STEPS, _HUGE = 8, 1e-8, 5000, 1e9


class Ended(Exception):
    """The branch ends, for the reason in the message."""


class Family(Protocol):
    """Steady equations with a parameter, as in deflation.py. Each method takes a point."""

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and its Jacobian with a last column for the parameter."""

    def rates(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray: ...

    def obstacle(self, x: np.ndarray) -> str | None:
        """Why the point is not physical, if it is not."""

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """How large each unknown's field is, if it is an amount, and else infinity."""


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    tangent: np.ndarray
    rates: np.ndarray  # the eigenvalues, from right to left
    kind: str = ""
    frequency: float = np.nan

    @property
    def unstable(self) -> int:
        return growing(self.rates)


class Continuation:
    def __init__(self, family: Family, nodes: int) -> None:
        self._family, self._nodes = family, nodes
        self._failure, self._is_blocked = "", False

    def _weights(self, x: np.ndarray, least: float = _LEAST) -> np.ndarray:
        """Of each component in a step's length. An unknown counts by ratios if it is far from its
        start, or if it is an amount that has become small, down to the size `least`."""
        sizes = np.minimum(1 + abs(x[:-1]), 2 * self._family.sizes(x) + least)
        return np.append(0.3 / np.sqrt(self._nodes) / sizes, 1)

    def _length(self, step: np.ndarray, x: np.ndarray, least: float = _LEAST) -> float:
        return float(np.linalg.norm(step * self._weights(x, least)))

    def at(self, guess: np.ndarray, normal: np.ndarray | None = None) -> Point | None:
        """The point in the plane through `guess`; by default, that with the same parameter."""
        family, x = self._family, guess.copy()
        row = last = np.eye(1, len(x), len(x) - 1)[0]
        across = last if normal is None else normal * self._weights(x) ** 2
        # Away from a fold the parameter can stay as it is, and a new value may be costly.
        if normal is not None and abs(normal[-1]) < self._length(normal, x) / 2:
            row = across
        weights = self._weights(x, _CLEAR)
        self._failure, self._is_blocked = "Newton's method finds no steady state beyond it", False
        for _ in range(_ITERATIONS):
            with np.errstate(all="ignore"):
                residual, jacobian = family.linearised(x)
            sides = np.column_stack([np.append(-residual, 0), last])
            if not (np.isfinite(jacobian).all() and np.isfinite(sides).all()):
                return None
            try:
                step, tangent = np.linalg.solve(np.vstack([jacobian, row]), sides).T
            except np.linalg.LinAlgError:
                return None
            x[:-1] += step[:-1]
            x[-1] += 0 if row is last else step[-1]
            if np.linalg.norm(step * weights) < _CONVERGED:
                if reason := family.obstacle(x):
                    self._failure, self._is_blocked = reason, True
                    return None
                tangent *= np.sign(tangent @ across) / self._length(tangent, x)
                return Point(x, tangent, family.rates(x, jacobian[:, :-1]))
        return None

    def onwards(self, start: Point, sign: int) -> Iterator[Point]:
        """The points after `start`, at first with the parameter moving by `sign`. Raises Ended."""
        point, step = replace(start, tangent=sign * start.tangent), _LONGEST / 8
        for count in range(_MOST_STEPS):
            if abs(point.x[-1] - 0.5) > 0.5 - 1e-12 and (point.x[-1] - 0.5) * point.tangent[-1] > 0:
                raise Ended("the range ends there")
            while not (following := self._after(point, step)):
                # Near zero, an amount counts by ratios, so steps would creep on for ever.
                if (step := step / 2) < (_SHORT if self._is_blocked else _SHORTEST):
                    is_at_an_end = abs(point.x[-1] - 0.5) > 0.5 - 1e-6  # where a rate may be zero
                    raise Ended("the range ends there" if is_at_an_end else self._failure)
            gaps = [self._length(end.x - start.x, start.x) for end in (point, following)]
            taken = self._length(following.x - point.x, start.x)
            if is_closed := count > 2 and sum(gaps) < 1.05 * taken:
                following = replace(start, tangent=sign * start.tangent)
            yield from self._crossings(
                point, following, point.tangent[-1] * following.tangent[-1] < 0
            )
            yield following
            if is_closed:
                raise Ended("the branch closes into a loop")
            if abs(following.x).max() > _HUGE:
                raise Ended("the steady state grows without bound")
            point, step = following, min(1.5 * step, _LONGEST)
        raise Ended(f"it has taken {_MOST_STEPS:,} steps; narrow the range")

    def _after(self, point: Point, step: float) -> Point | None:
        """The next point, if nothing can lie hidden before it."""
        guess = point.x + step * point.tangent
        found = self.at(guess, point.tangent) if 0 <= guess[-1] <= 1 else None
        if not 0 <= (beyond := found.x if found else guess)[-1] <= 1:
            way = beyond - point.x
            found = self.at(point.x + way * (round(beyond[-1].clip(0, 1)) - point.x[-1]) / way[-1])
            found = found and replace(found, tangent=found.tangent * np.sign(way[-1]))
        if not found:
            return None
        weights = self._weights(point.x) * self._weights(found.x)
        chord = (found.x - point.x) / (self._length(found.x - point.x, point.x) + 1e-300)
        cosine = min(point.tangent @ (weights * other) for other in (found.tangent, chord))
        if cosine < _TURN and step > 100 * _SHORTEST:  # else it is a kink, as `max` makes
            return None
        return None if step > _LONGEST / 200 and _may_hide_crossings(point, found) else found

    def _crossings(self, first: Point, second: Point, turns: bool) -> Iterator[Point]:
        if first.unstable == second.unstable:
            return
        chord = second.x - first.x
        # In a range of many decades, the low values are all crowded at its start.
        within = _LOCATED * np.clip(100 * first.x[-1], 1e-5, 1)
        is_located = self._length(chord, first.x, 1.0) < within and (
            self._length(chord, first.x) < _SHORT
        )
        if not is_located and (middle := self.at(first.x + chord / 2, chord)):
            yield from self._crossings(first, middle, turns)
            yield from self._crossings(middle, second, turns)
            return
        rate = second.rates[min(first.unstable, second.unstable)]
        if rate.imag and abs(first.unstable - second.unstable) > 1:
            yield replace(second, kind="hopf", frequency=abs(rate.imag) / (2 * np.pi))
        else:
            yield replace(second, kind="fold" if turns else "branch")


def _may_hide_crossings(first: Point, second: Point) -> bool:
    """Two crossings in one step could leave the number of growing modes as it was."""
    for own, other in ((first.rates, second.rates), (second.rates, first.rates)):
        if len(near := own[own.imag > 2 * abs(own.real)]):
            gaps = abs(near[:, None] - other) / abs(near[:, None])
            crossed = 2 * (near.real * other[gaps.argmin(axis=1)].real < 0).sum()
            if gaps.min(axis=1).max() > _MOVE or crossed > abs(first.unstable - second.unstable):
                return True
    return False
