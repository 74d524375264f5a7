"""What the methods share whose steps end on each output, and which the coupled one can relieve."""

import numpy as np

from edfem._numerics.time.forcing import Forcing

FIRST_STEP = 1e-3  # s
ATTEMPTS = 20  # the most at one step
_HOPELESS, _MARK_EVERY = 1e8, 100  # steps still to go, and steps between two looks at that


class Unsuited(Exception):
    """The method cannot go on from its last step."""


def end_of_step(
    forcing: Forcing, time: float, step: float, stop: float, outputs: np.ndarray
) -> tuple[float, bool]:
    """Where a step of about this size ends, and whether the forcing may have a corner there."""
    landing = outputs[outputs.searchsorted(time, "right")]
    corner = min(forcing.next_corner(time), stop)
    goal = landing if landing < corner * (1 - 1e-12) else corner
    count = np.ceil((goal - time) / step - 0.1)
    end = goal if count <= 1 else time + (goal - time) / count  # even steps, with no sliver
    return end, end == corner


class Pace:
    def __init__(self, end: float) -> None:
        self._end, self._mark, self._steps = end, -np.inf, 0

    def require_hope(self, time: float) -> None:
        """Call this after each step."""
        self._steps += 1
        if self._steps % _MARK_EVERY == 0:
            if _MARK_EVERY * (self._end - time) > _HOPELESS * (time - self._mark):
                raise Unsuited
            self._mark = time
