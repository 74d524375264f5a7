"""When another method would be cheaper than the one that is running."""

import math
from collections.abc import Sequence

_TRIAL = 60  # steps, after which a method's pace is known
# The split method gets a trial once the coupled one has taken BEHIND steps and has more than _AHEAD
# to go. It stays if its steps are _LONGER times as long.
BEHIND, _AHEAD, _LONGER = 400, 2000, 3
# A coupled step costs as much as _DEARER explicit ones, and even an easy run takes a trial's worth.
_DEARER = 10


class Choice:
    def __init__(self, may_split: bool, may_be_explicit: bool) -> None:
        self._may_split, self._may_be_explicit = may_split, may_be_explicit
        self._paces = {"coupled": math.inf, "explicit": 0.0}  # the last known mean steps
        self._patience = _DEARER * _TRIAL  # explicit steps before the coupled method's next trial

    def first(self) -> str:
        return "explicit" if self._may_be_explicit else "coupled"

    def rule_out(self, method: str) -> None:
        self._may_split &= method != "split"
        self._may_be_explicit &= method != "explicit"

    def better(
        self, method: str, steps: int, times: Sequence[float], end: float, stable_step: float
    ) -> str | None:
        """The method that should take over. `times` has the ends of this method's last steps."""
        left = end - times[-1]
        if method == "explicit":
            return self._after_explicit(steps, times, left, stable_step)
        if method == "split":
            is_slow = steps == _TRIAL and _pace(times) < _LONGER * self._paces["coupled"]
            return "coupled" if is_slow else None
        if self._may_be_explicit and steps and steps % _TRIAL == 0:
            pace = self._paces["coupled"] = _pace(times)
            if pace < _DEARER / 2 * self._paces["explicit"] and left > _TRIAL / 2 * pace:
                return "explicit"
        if self._may_split and steps and steps % BEHIND == 0:
            pace = self._paces["coupled"] = _pace(times, BEHIND - 1)
            if left > _AHEAD * pace:
                self.rule_out("split")  # it gets one trial
                return "split"
        return None

    def _after_explicit(
        self, steps: int, times: Sequence[float], left: float, stable_step: float
    ) -> str | None:
        is_due = steps >= self._patience
        pace = self._paces["explicit"] = min(_pace(times) if is_due else math.inf, stable_step)
        if left <= _DEARER * _TRIAL * pace:
            return None
        if is_due:
            self._patience *= 2  # so trials take an ever smaller share of a long run
        return "coupled" if is_due or self._paces["coupled"] > _DEARER * pace else None


def _pace(times: Sequence[float], count: int = _TRIAL // 2) -> float:
    return (times[-1] - times[-1 - count]) / count
