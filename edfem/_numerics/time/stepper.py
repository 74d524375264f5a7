"""A run in time, by whichever method suits it."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import groupby

import numpy as np

from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.settling import Relaxation, settle_potentials
from edfem._numerics.system.interface import Equations, Nodewise, OwnSteps, Settings
from edfem._numerics.time.choice import BEHIND, Choice
from edfem._numerics.time.coupled import CoupledStepper
from edfem._numerics.time.explicit import ExplicitStepper
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import Unsuited
from edfem._numerics.time.split import SplitStepper

# A summary has these counts whatever the method.
_COUNTED = ("failed_newton_solves", "jacobians", "linear_solves", "krylov_iterations")


def _may_be_explicit(equations: Equations, settings: Settings) -> bool:
    """In 1D a linear solve is too cheap to save, and an adaptive mesh always has stiff cells."""
    system, space = equations.system, equations.system.space
    return (
        not (settings.method or settings.linear or settings.petsc)
        and equations.takes_any_graph
        and space.degree == 1
        and space.cell_dimension > 1
        and not space.adapts
        and not system.nodes.total(int(system.variables.algebraic.any()))
    )


class Stepper:
    """Steps in time, beginning with `settings.method`, and changes method where needed.

    If another method cannot go on, the coupled one takes over, and either gets through or shows
    why not.
    """

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        forcing: Forcing,
        nodewise: Callable[[], Nodewise] | None = None,
        is_stable: Callable[[np.ndarray], bool] | None = None,
    ) -> None:
        """Give `nodewise` if the split method may be used, and `is_stable` for the coupled one."""
        self._is_stable = is_stable
        self._equations, self._settings, self._forcing = equations, settings, forcing
        self._nodewise, self._stack = nodewise, ExitStack()
        self._choice = Choice(bool(nodewise), _may_be_explicit(equations, settings))
        self._counts = Counter(dict.fromkeys(_COUNTED, 0))
        self._supplied = np.zeros(len(equations.system.totals))
        self._u = np.zeros(equations.system.nodes.owned * len(equations.system.variables))
        self.methods: list[str] = []

    @contextmanager
    def prepared(self, start: float) -> Iterator[None]:
        if self._settings.method == "split":
            self._u = self._settled(self._u, start, self._settings.end)
        with self._stack:
            self._begin(self._settings.method or self._choice.first())
            yield

    def _begin(self, method: str) -> None:
        if self.methods:
            self._counts.update(self._own.counts())
            self._supplied += self._own.supplied
            if self._own.method == "explicit" and not self._own.counts()["steps"]:
                self.methods.pop()  # it only found out that the run is stiff
            self._stack.close()
        equations, settings = self._equations, self._settings
        self._own: CoupledStepper | SplitStepper | ExplicitStepper
        if method == "split" and self._nodewise:
            self._own = SplitStepper(self._nodewise(), equations.terms, settings, self._forcing)
        elif method == "explicit":
            self._own = ExplicitStepper(equations, settings, self._forcing)
        else:
            self._own = CoupledStepper(equations, settings, self._forcing, self._is_stable)
        self._stack.enter_context(self._own.prepared())
        self.methods.append(self._own.method)

    def description(self) -> dict[str, str]:
        return {
            "method": ", then ".join(method for method, _ in groupby(self.methods)),
            "linear": self._own.linear_method,
        }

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
        system, terms = self._equations.system, self._equations.terms
        terms.move_to(self.unknowns_at(np.inf))
        stored = (terms.storage * (terms.state - system.start))[: system.nodes.owned]
        gained = system.membership() @ (system.space.volume[: len(stored)] @ stored)
        return gained - self._supplied - self._own.supplied

    def advance(self, start: float, outputs: np.ndarray) -> Iterator[float]:
        """Yield the start, and then the time after each step up to the last output."""
        time, u, is_first = start, self._u, True
        while True:
            times, following = deque([time], BEHIND + 1), None
            try:
                for time in self._own.advance(u, times[0], outputs):
                    if is_first or time > times[-1]:
                        is_first = False
                        times.append(time)
                        yield time
                    if following := self._better(times, outputs[-1]):
                        break
            except Unsuited:
                self._choice.rule_out(self._own.method)
                following = "coupled"
            if not following:
                return
            u = self.unknowns_at(np.inf).copy()
            self._begin(following)

    def _better(self, times: deque[float], end: float) -> str | None:
        own = self._own
        if self._settings.method or times[-1] >= end:
            return None
        stable_step = own.stable_step if isinstance(own, ExplicitStepper) else np.inf
        return self._choice.better(own.method, own.counts()["steps"], times, end, stable_step)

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
