"""A run in time, by whichever of the two methods suits it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.relaxation import Relaxation
from edfem._numerics.newton.settling import settle_potentials
from edfem._numerics.system.interface import Equations, Nodewise, OwnSteps
from edfem._numerics.system.settings import Settings
from edfem._numerics.time.coupled import CoupledStepper
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.split import SplitStepper, Unsplittable

# The split method gets a trial of _TRIAL steps once the coupled one has taken _BEHIND steps and
# has more than _AHEAD to go.
_BEHIND, _AHEAD, _TRIAL = 400, 2000, 60
_WORTH_IT = 3  # the split method stays if its steps are this many times as long


class Stepper:
    """Steps in time, beginning with `settings.method`, and changes method where needed.

    If the split method cannot go on, the coupled one takes over, and either gets through or shows
    why not.
    """

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        forcing: Forcing,
        nodewise: Callable[[], Nodewise] | None = None,
    ) -> None:
        """Give `nodewise` if the split method may be used."""
        self._equations, self._settings, self._forcing = equations, settings, forcing
        self._nodewise, self._stack = nodewise, ExitStack()
        self._counts: Counter[str] = Counter()
        self._supplied = np.zeros(len(equations.system.totals))
        self._u = np.zeros(equations.system.nodes.owned * len(equations.system.variables))
        self.methods: list[str] = []

    @contextmanager
    def prepared(self, start: float) -> Iterator[None]:
        if self._settings.method == "split":
            self._u = self._settled(self._u, start, self._settings.end)
        with self._stack:
            self._begin(self._settings.method or "coupled")
            yield

    def _begin(self, method: str) -> None:
        if self.methods:
            self._counts.update(self._own.counts())
            self._supplied += self._own.supplied
            self._stack.close()
        equations, settings = self._equations, self._settings
        self._own: CoupledStepper | SplitStepper
        if method == "split" and self._nodewise:
            self._own = SplitStepper(self._nodewise(), equations.points, settings, self._forcing)
        else:
            self._own = CoupledStepper(equations, settings, self._forcing)
        self._stack.enter_context(self._own.prepared())
        self.methods.append(self._own.method)

    def description(self) -> dict[str, str]:
        return {"method": ", then ".join(self.methods), "linear": self._own.linear_method}

    def counts(self) -> dict[str, int]:
        counts = self._counts.copy()
        counts.update(self._own.counts())
        return dict(counts)

    def unknowns_at(self, time: float) -> np.ndarray:
        """The unknowns at a time within the last step. They are valid until the next call."""
        return self._own.unknowns_at(time)

    def own_steps(self) -> dict[int, OwnSteps]:
        """The steps that some nodes took on their own within the last step, by node."""
        return self._own.own_steps() if isinstance(self._own, SplitStepper) else {}

    def imbalance(self) -> np.ndarray:
        """For this rank's part of each total: its change since the start, less its supply."""
        system, points = self._equations.system, self._equations.points
        points.move_to(self.unknowns_at(np.inf))
        stored = (points.storage * (points.state - system.start))[: system.nodes.owned]
        gained = system.membership() @ (system.space.volume[: len(stored)] @ stored)
        return gained - self._supplied - self._own.supplied

    def advance(self, start: float, outputs: np.ndarray) -> Iterator[float]:
        """Yield the start, and then the time after each step up to the last output."""
        time, u, pace, is_first = start, self._u, 0.0, True
        while True:
            times, following = [time], None
            try:
                for time in self._own.advance(u, times[0], outputs):
                    if is_first or time > times[-1]:
                        is_first = False
                        times = [*times[-_BEHIND:], time]
                        yield time
                        following, pace = self._better(times, outputs[-1], pace)
                        if following:
                            break
            except Unsplittable:
                following = "coupled"
            if not following:
                return
            u = self.unknowns_at(np.inf).copy()
            self._begin(following)

    def _better(self, times: list[float], end: float, pace: float) -> tuple[str | None, float]:
        """The method that should take over, or None, and the coupled method's mean step."""
        steps = self._own.counts()["steps"]
        if self._settings.method or not self._nodewise or times[-1] >= end:
            return None, pace
        if self.methods == ["coupled"] and steps % _BEHIND == 0 and steps:
            pace = (times[-1] - times[-_BEHIND]) / _BEHIND
            return "split" if end - times[-1] > _AHEAD * pace else None, pace
        if self.methods == ["coupled", "split"] and steps == _TRIAL:
            own = (times[-1] - times[-_TRIAL // 2]) / (_TRIAL // 2)
            return "coupled" if own < _WORTH_IT * pace else None, pace
        return None, pace

    def _settled(self, u: np.ndarray, start: float, end: float) -> np.ndarray:
        """Solve for the nodes' own potentials that store nothing, before the split method."""
        system, variables = self._equations.system, self._equations.system.variables
        local = variables.algebraic & [not unknown.is_global for unknown in variables.unknowns]
        if not system.nodes.total(int(local.any())):
            return u
        newton = Newton(self._equations, replace(self._settings, petsc={}))
        settler = Relaxation(newton)
        with newton.driving(settler.snes, {}):
            self._forcing.enter(*next(self._forcing.segments(start, end), (start, start)))
            u = settle_potentials(newton, settler, u, start)
        return u
