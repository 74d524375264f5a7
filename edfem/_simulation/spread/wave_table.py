"""The plane waves that a tissue needs, and each place as a blend of those."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from edfem._model.tissue.quantities import ECS
from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.mesh.space import Space
from edfem._numerics.paths.simplices import edges_of
from edfem._numerics.surrogate import Surrogate
from edfem._results.levels import Level
from edfem._simulation.spread.plane_waves import Ignition, PlaneWaves, Wave
from edfem._simulation.spread.tissues import Places, Tissues, turned

_INTERPOLATED = 0.005  # the error allowed between the waves, in speed, duration, peak and DC shift


class Speeds(NamedTuple):
    """By cell."""

    crossings: np.ndarray  # the seconds along each edge, or infinity where the front is blocked
    mean: np.ndarray  # in m/s
    anisotropy: float = 1.0  # the largest ratio of the fastest direction's speed to the slowest's
    misfit: float = 0.0  # by which an ellipse misses the speed in some direction
    lags: np.ndarray | None = None  # over that of the first wave, if there are others


class WaveTable:
    """`lag` is in seconds, as `PlaneWaves.lag` gives it, and `width` is the front's way in that."""

    def __init__(self, tissues: Tissues, level: Level, stored: dict[str, str]) -> None:
        self.tissues, self.level, self.names = tissues, level, list(stored)
        self.runner, self.waves = PlaneWaves(tissues, level, stored), list[Wave]()
        self.ignition: Ignition | None = None
        self.age = self.lag = self.width = 0.0

    def ignite(self, by: Ignition, age: float) -> bool:
        """Let all waves start so, in tissue of that age. Returns whether a wave travels at all."""
        wave = self.runner.travelled(self.runner.left_alone(by.place), by, age)
        if wave.speed:
            self.ignition, self.age = by._replace(length=wave.length, speed=wave.speed), age
            self.lag = self.runner.lag(wave, self.ignition, age)
            self.waves, self.width = [wave], wave.speed * self.lag
        return bool(wave.speed)

    def crossings(self, wave: Wave) -> np.ndarray:
        """Of the level, since the front came."""
        column = self.names.index(self.level.name)
        return wave.course.crossings(column, self.level) if wave.course else np.empty(0)

    def duration(self, wave: Wave) -> float:
        return float(times[1]) if len(times := self.crossings(wave)) > 1 else np.nan

    def _marks(self, wave: Wave) -> np.ndarray | None:
        """What the interpolation must get right, as logarithms."""
        if not wave.course:
            return None
        peak, shift = wave.course.ranges[[*map(self.names.index, (self.level.name, POTENTIAL))]]
        duration = np.nan_to_num(self.duration(wave), nan=self.tissues.spec.time.end)
        return np.log([wave.speed, duration, peak, shift + 0.1])  # a shift under 0.1 mV is none

    def shares(self, places: Places) -> np.ndarray:
        """As (place, wave). It runs the waves that are missing, so `waves` may grow."""
        known = len(self.waves)
        parts = [self.tissues.numbers(own) for own in (*(w.place for w in self.waves), places)]
        marks, numbers = map(np.concatenate, zip(*parts, strict=True))
        kinds, found = np.unique(marks, axis=0, return_inverse=True)[1].ravel(), []
        for kind in np.unique(kinds[known:]):
            rows = np.flatnonzero(kinds == kind)
            waves = {place: int(row) for place, row in enumerate(rows[rows < known])}
            own = places[(rows - known).clip(0)]

            def find(
                row: int, waves: dict[int, int] = waves, own: Places = own
            ) -> np.ndarray | None:
                if row not in waves:
                    waves[row] = self._add(own[[row]])
                return self._marks(self.waves[waves[row]])

            surrogate = Surrogate(numbers[rows], list(waves), find, _INTERPOLATED)
            found.append((rows, [waves[row] for row in surrogate.samples], surrogate.weights()))
        shares = np.zeros((len(marks), len(self.waves)))
        for rows, columns, weights in found:
            shares[np.ix_(rows, columns)] = np.where(abs(weights) < 1e-6, 0, weights)
        return shares[known:]

    def _add(self, place: Places) -> int:
        wave = self.runner.left_alone(place)
        self.waves.append(
            self.runner.travelled(wave, self.ignition, self.age) if self.ignition else wave
        )
        return len(self.waves) - 1

    def _speed(self, places: Places) -> np.ndarray:
        shares = self.shares(places)
        speeds = np.array([wave.speed for wave in self.waves])
        return np.exp(shares @ np.log(np.where(speeds, speeds, 1))) * (shares @ (speeds > 0) > 0.5)

    def with_lags(self, speeds: Speeds, places: Places) -> Speeds:
        """A front's lag is its diffusivity over its squared speed."""
        if sum(bool(wave.speed) for wave in self.waves) < 2:
            return speeds
        shares = self.shares(places)
        own = np.array([w.speed * self.tissues.tortuosity(ECS, w.place).item() for w in self.waves])
        return speeds._replace(lags=np.exp(-2 * shares @ np.log(np.where(own, own / own[0], 1))))

    def speeds(self, space: Space, places: Places) -> Speeds:
        corners, (first, second) = space.corners(), edges_of(space.cells.shape[1])
        sides, frames = corners[:, second] - corners[:, first], places.frames
        if not self.tissues.anisotropic or frames.shape[1] == 1:
            with np.errstate(divide="ignore"):
                speed = self._speed(places)
                return Speeds(np.linalg.norm(sides, axis=2) / speed[:, None], speed)
        # The squared speed is a quadratic form of the direction, if all compartments conduct alike.
        tensors = self.tissues.hindrance(self.tissues.anisotropic[0], places)
        axes = np.linalg.eigh(frames @ tensors @ frames.mT)[1].mT @ frames
        unit = np.eye(frames.shape[1])
        between = [(a + sign * b) / 2**0.5 for a, b in combinations(unit, 2) for sign in (1, -1)]
        ways = np.array([*unit, *between])
        directions = (ways @ axes).reshape(-1, frames.shape[2])
        every = turned(places[np.arange(len(places)).repeat(len(ways))], directions)
        squares = self._speed(every).reshape(len(places), len(ways)) ** 2
        products = (ways[:, :, None] * ways[:, None]).reshape(len(ways), -1)
        is_open = squares.all(axis=1)
        forms = np.where(is_open[:, None], squares @ np.linalg.pinv(products).T, unit.ravel())
        misfit = abs((forms @ products.T)[is_open] / squares[is_open] - 1).max(initial=0) / 2
        forms, along = forms.reshape(-1, *unit.shape), sides @ axes.mT
        times = np.sqrt(np.einsum("cei,cij,cej->ce", along, np.linalg.inv(forms), along))
        fastest = np.sqrt(np.linalg.eigvalsh(forms))
        return Speeds(
            np.where(is_open[:, None], times, np.inf),
            fastest.mean(axis=1) * is_open,
            float((fastest[:, -1] / fastest[:, 0]).max()),
            1.0 if (squares.any(axis=1) & ~is_open).any() else float(misfit),
        )
