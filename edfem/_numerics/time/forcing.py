"""What drives a system in time, as the stepper needs to know it."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import Controls

type Amount = np.ndarray | float


class Dose(Protocol):
    """A source that depends on time alone, so that its integral is known."""

    control: str
    needs_stops: bool  # steps must end on output times, as the dose is inexact within a step

    def mean(self, start: float, end: float) -> Amount: ...

    def feed(self, rate: Amount, time: float) -> None:
        """Let the laws see this rate in place of the source's own, until the time is next set."""

    def feed_line(self, start: float, end: float) -> Amount:
        """Like `feed`, with the source's best straight line between two times. Returns its mean."""

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        """The amount that the source added to this rank's part of each total over a step."""


class Forcing:
    """The base forcing, in which only the time changes. A model with sources extends it."""

    doses: Sequence[Dose] = ()
    may_jump = False  # whether a dose may get another rate between any two steps

    def __init__(self, controls: Controls) -> None:
        self.controls = controls

    def segments(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The stretches of time within which nothing jumps."""
        yield start, end

    def enter(self, start: float, end: float) -> None:
        """Set the controls for one of the stretches that `segments` yields."""
        self.set_time(start)

    def is_on(self, control: str) -> bool:
        return True

    def set_time(self, time: float) -> float:
        """Set the controls, and return the time that they were set for."""
        self.controls["t"] = time
        return time

    def set_span(self, start: float, end: float) -> np.ndarray:
        """Set the controls for the start of a step that passes no corner, and give their slopes."""
        inset = 1e-6 * (end - start)  # a jump at either end belongs to the step beyond it
        earliest, latest = self.set_time(start), self.set_time(end)
        last, after = self.set_time(end - inset), self.controls.values.copy()
        first = self.set_time(start + inset)
        slopes = (after - self.controls.values) / ((last - first) or np.inf)
        self.controls.values -= slopes * (first - start)
        # The time itself stays within the stretch, or a formula would see past its switch.
        self.controls["t"] = earliest
        slopes[self.controls.places["t"]] = (latest - earliest) / (end - start)
        return slopes

    def next_corner(self, time: float) -> float:
        return math.inf

    def longest_step(self, time: float) -> float:
        return math.inf

    def after_step(self, terms: NodalTerms, time: float) -> None:
        """Raise an error if the run must not go on."""
