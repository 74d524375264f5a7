"""Which method a run begins with, and when another would be cheaper."""

import math
from collections import deque
from itertools import groupby

from edfem._numerics.lawset import Kind
from edfem._numerics.system.interface import Equations, Settings

_TRIAL = 60  # steps, after which a method's pace is known
# The split method gets a trial once the coupled one has taken _BEHIND steps, with over _AHEAD
# to go. It stays if its steps are _LONGER times as long.
_BEHIND, _AHEAD, _LONGER = 400, 2000, 3
# A coupled step costs as much as _DEARER explicit ones, and even an easy run takes a trial's worth.
_DEARER = 10


class Choice:
    """If another method cannot go on, the coupled one takes over, and gets through or shows why."""

    def __init__(self, equations: Equations, settings: Settings, can_split: bool) -> None:
        system, moved = equations.system, equations.terms.laws.moved
        gated = {field.compartment for field in system.of_kind(Kind.STATE)}
        conducting = {system.field(name).compartment for name in moved}
        self._may_split = can_split and bool(gated)
        # Fast gates in cells that do not conduct are what holds the coupled method back.
        fixed = settings.method or ("split" if can_split and gated - conducting else None)
        self._is_fixed = fixed is not None
        self._may_be_explicit = not fixed and _may_be_explicit(equations, settings)
        self._paces = {"coupled": math.inf, "explicit": 0.0}  # the last known mean steps
        self._patience = _DEARER * _TRIAL  # explicit steps before the coupled method's next trial
        self.method: str = fixed or ("explicit" if self._may_be_explicit else "coupled")
        self.steps, self._used = 0, list[str]()  # of this method, and the methods before it
        self._times: deque[float] = deque(maxlen=_BEHIND)

    @property
    def history(self) -> str:
        return ", then ".join(method for method, _ in groupby([*self._used, self.method]))

    def note(self, time: float) -> None:
        """See the end of a step."""
        self.steps += 1
        self._times.append(time)

    def give_up(self) -> None:
        self._may_split &= self.method != "split"
        self._may_be_explicit &= self.method != "explicit"
        self._change_to("coupled")

    def changes(self, left: float, stable_step: float) -> bool:
        """Whether `method` is now another one. `left` is the time that the run has still to go."""
        if better := not self._is_fixed and self._better(left, stable_step):
            self._change_to(better)
        return bool(better)

    def _change_to(self, method: str) -> None:
        if self.steps or self.method != "explicit":  # or it only found out that the run is stiff
            self._used.append(self.method)
        self.method, self.steps = method, 0

    def _better(self, left: float, stable_step: float) -> str | None:
        if self.method == "explicit":
            return self._after_explicit(left, stable_step)
        if self.method == "split":
            is_slow = self.steps == _TRIAL and self._pace() < _LONGER * self._paces["coupled"]
            return "coupled" if is_slow else None
        if self._may_be_explicit and self.steps and self.steps % _TRIAL == 0:
            pace = self._paces["coupled"] = self._pace()
            if pace < _DEARER / 2 * self._paces["explicit"] and left > _TRIAL / 2 * pace:
                return "explicit"
        if self._may_split and self.steps and self.steps % _BEHIND == 0:
            pace = self._paces["coupled"] = self._pace(_BEHIND - 1)
            if left > _AHEAD * pace:
                self._may_split = False  # it gets one trial
                return "split"
        return None

    def _after_explicit(self, left: float, stable_step: float) -> str | None:
        is_due = self.steps >= self._patience
        pace = self._paces["explicit"] = min(self._pace() if is_due else math.inf, stable_step)
        if left <= _DEARER * _TRIAL * pace:
            return None
        if is_due:
            self._patience *= 2  # so trials take an ever smaller share of a long run
        return "coupled" if is_due or self._paces["coupled"] > _DEARER * pace else None

    def _pace(self, count: int = _TRIAL // 2) -> float:
        return (self._times[-1] - self._times[-1 - count]) / count


def _may_be_explicit(equations: Equations, settings: Settings) -> bool:
    """In 1D a linear solve is too cheap to save, and an adaptive mesh always has stiff cells."""
    system, space = equations.system, equations.system.space
    return (
        not (settings.linear or settings.petsc)
        and equations.takes_any_graph
        and space.degree == 1
        and space.cell_dimension > 1
        and not space.adapts
        and not system.nodes.total(int(system.variables.algebraic.any()))
    )
