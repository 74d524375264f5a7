"""Make prescribed sources deliver exactly their integral, and keep account of all sources.

Error control cannot see a pulse that is small beside the tolerance, and errors in many such pulses
add up. So a source that follows time alone is not sampled at the end of a step. It gets the rate
that the stepper would find by differentiating the source's exact running integral. The stepper
then integrates that rate back to the exact dose, whatever its steps are.
"""

import numpy as np

from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.time.forcing import Amount, Forcing


class History:
    """The past values of several amounts, each counted from its value at the last step's end.

    They are differentiated just as PETSc's BDF would: by the polynomial through the last few. After
    a restart it first takes half a step by backward Euler (TSBDF_Restart in PETSc's bdf.c).
    """

    def __init__(self, order: int, count: int, clock: float) -> None:
        self._order, self._clocks = order, [clock]
        self._past = [np.zeros((1, 1))] * count  # each amount's, with a row for each clock

    @property
    def clock(self) -> float:
        return self._clocks[0]

    def slope(self, clock: float) -> tuple[float, list[np.ndarray]]:
        """Each amount's slope at `clock` is shift * (its gain since the last step) + offset."""
        clocks, weights, shift = self._clocks[: self._order], [], 0.0
        for own in clocks:
            weight = 1 / (own - clock)
            shift -= weight
            for other in clocks:
                if other != own:
                    weight *= (clock - other) / (own - other)
            weights.append(weight)
        return shift, [np.dot(weights, past[: len(clocks)]) for past in self._past]

    def add_half_step(self, clock: float, gains: list[Amount]) -> None:
        self._clocks.append(clock)
        self._past = [np.outer([0, 1], gain) for gain in gains]

    def add_step(self, clock: float, gains: list[Amount]) -> None:
        self._clocks = [clock, *self._clocks[: self._order - 1]]
        for index, gain in enumerate(gains):
            earlier = self._past[index][: self._order - 1] - np.ravel(gain)
            self._past[index] = np.concatenate([np.zeros((1, earlier.shape[1])), earlier])


class SourceIntegrals:
    """Feeds the doses at each stage of the stepper, and counts what all sources supply.

    `supplied` is the amount that they have added to this rank's part of each total.
    """

    def __init__(self, terms: NodalTerms, forcing: Forcing, is_bdf: bool) -> None:
        """Another method samples the sources at its own times, and the account shows the error."""
        self._terms, self._forcing, self._is_bdf = terms, forcing, is_bdf
        self._doses = forcing.doses
        self.supplied = np.zeros(len(terms.supplies))

    def restart(self, origin: float, clock: float, order: int) -> None:
        """Restart the history at `clock`. The run's time is `origin` plus the clock."""
        self._origin, self._stage, self._in_half_step = origin, np.nan, False
        self._order, self._history = order, History(order, 1 + len(self._doses), clock)
        self._on = [self._forcing.is_on(dose.control) for dose in self._doses]

    def stage(self, clock: float, is_half_step: bool) -> None:
        """Set the time and the sources for the solve that ends at `clock`."""
        if clock == self._stage:
            return
        history, is_half_step = self._history, is_half_step and self._is_bdf
        if is_half_step:
            history = self._history = History(self._order, 1 + len(self._doses), history.clock)
        elif self._in_half_step:
            history.add_half_step(self._stage, self._gains())
        self._stage, self._in_half_step = clock, is_half_step
        self._shift, self._offsets = history.slope(clock) if clock > history.clock else (0.0, [])
        time, self._given = self._forcing.set_time(self._origin + clock), []
        for index, (dose, on) in enumerate(zip(self._doses, self._on, strict=True), 1):
            mean = dose.mean(self._origin + history.clock, self._origin + clock) if on else 0.0
            self._given.append(mean * (clock - history.clock))
            if on and self._is_bdf and self._offsets:  # or the step is lost in rounding
                rate = self._shift * np.ravel(self._given[-1]) + self._offsets[index]
                dose.feed(rate.reshape(np.shape(mean)), time)

    def _gains(self) -> list[Amount]:
        """The gains over the stage just solved: first of all other sources, then of each dose."""
        return [(self._terms.supplies - self._offsets[0]) / self._shift, *self._given]

    def step_taken(self, clock: float) -> None:
        self.stage(clock, False)  # other methods need not end on a stage
        gains, start = self._gains(), self._origin + self._history.clock
        self.supplied += gains[0]
        for dose, on, gain in zip(self._doses, self._on, gains[1:], strict=True):
            if on:
                self.supplied += dose.supplied(start, self._origin + clock, gain)
        self._history.add_step(clock, gains)
        self._stage = np.nan
