"""A run that notes when a front comes to each node, and can stop when it has gone far enough."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from edfem._case.case import Case
from edfem._results.levels import Level
from edfem._simulation.simulation import Request, Simulator
from edfem._support.errors import ModelWarning


class FollowedRun:
    """Its arrays are by local node of the mesh that it was given. NaN is for never."""

    def __init__(self, simulator: Simulator, case: Case, request: Request, level: Level) -> None:
        self.loop, self._level = simulator.start(case, None, False, False, request), level
        self.first = self.excess = level.excess(self.loop.at_given_nodes(level.name))
        self.arrival, self._time = np.where(self.first > 0, 0.0, np.nan), self.loop.time

    def __enter__(self) -> "FollowedRun":
        return self

    def __exit__(self, *error: object) -> None:
        self.loop.close(is_kept=False)

    def advance(self, time: float, until: Callable[[], object]) -> bool:
        """Returns whether it has stopped because `until` held."""

        def stop() -> bool:
            self._note()
            return bool(until())

        self.loop.advance_to(time, stop=stop)
        return stop()

    def _note(self) -> None:
        if (now := self.loop.time) > self._time:
            before, after = (
                self.excess,
                self._level.excess(self.loop.at_given_nodes(self._level.name)),
            )
            new = np.isnan(self.arrival) & (after > 0)
            self.arrival[new] = now - (now - self._time) * after[new] / (after[new] - before[new])
            self._time, self.excess = now, after


@contextmanager
def held_back() -> Iterator[list[str]]:
    """The model's warnings within the block, for its caller to pass on or not."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        yield messages
    messages += [str(own.message) for own in caught if issubclass(own.category, ModelWarning)]
