"""The split method: each node takes its own steps within a common, implicit step of the tissue.

On a front some node is always in a fast upstroke, which would hold every node to its pace. Here a
common step has two parts.

1. Each node integrates all its own terms, with transport as a known forcing: what transport has
   brought it so far, extrapolated by a parabola.
2. Transport at the new state differs a little from that forcing. One linear solve removes the
   difference, as BDF2 would for the amount brought, with the nodes' response linearised.

The correction is also the estimate of the splitting error, and sets the next common step. A steady
state is kept exactly, so stiff transport, such as that of a glial potential, does no harm.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from edfem._numerics.lawset import Kind
from edfem._numerics.newton.iteration import Newton
from edfem._numerics.newton.settling import Relaxation, settle_potentials
from edfem._numerics.system.interface import Equations, Nodewise, OwnSteps, Settings
from edfem._numerics.time.correction import Correction
from edfem._numerics.time.forcing import Forcing
from edfem._numerics.time.method import ATTEMPTS, Step, StepperState, Unsuited
from edfem._numerics.tolerances import Accuracy

# A node that takes n steps makes up to n times the allowed error. The splitting may do the same,
# up to this factor.
_MOST_LENIENCE = 30
# Where gates open, a large correction is only a small delay of a steep rise. So on an adaptive
# mesh, which is made for arrivals within 1 %, the splitting then gets this power of the factor.
_ADAPTIVE = 1.5
_SHARE = 0.25  # the share of the correction that is BDF2's error
_COUNTED = (
    *("steps", "rejected_steps", "node_steps", "crowded_steps", "failed_newton_solves"),
    *("residuals", "jacobians", "linear_solves", "krylov_iterations"),
)


class Split:
    """It meets `Method`."""

    interpolates, shortest, longest = False, 1e-13, np.inf

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        forcing: Forcing,
        state: StepperState,
        nodewise: Nodewise,
    ) -> None:
        self._equations, self._state, terms = equations, state, equations.terms
        self._nodewise, self._terms, self._forcing = nodewise, terms, forcing
        system = self._system = terms.system
        self._settings, self.accuracy = settings, Accuracy(terms, settings)
        self._correction = Correction(nodewise, terms, settings) if nodewise.jacobian else None
        self._moved, self._followers = nodewise.groups.moved, nodewise.groups.followers
        self._volume = system.space.volume[: system.nodes.owned, None]
        self._global = [
            place
            for place, slot in enumerate(self._moved)
            if system.variables.unknowns[slot].is_global
        ]
        self._power = _ADAPTIVE if system.space.adapts and system.of_kind(Kind.STATE) else 1
        self._is_judged = ~system.variables.algebraic[: system.nodes.owned]
        self._u = self._before = np.zeros(self._is_judged.shape)
        self.supplied = np.zeros(len(system.totals))
        self._counts = dict.fromkeys(_COUNTED, 0)
        self.linear = self._correction.linear.method if self._correction else "none"

    def prepared(self) -> AbstractContextManager[None]:
        return self._correction.prepared() if self._correction else nullcontext()

    def counts(self) -> dict[str, int]:
        return self._counts | (self._correction.counts if self._correction else {})

    def unknowns_at(self, time: float) -> np.ndarray:
        return self._u.ravel()

    def own_steps(self) -> dict[int, OwnSteps]:
        return self._nodewise.own_steps(self._before) if self._last_step < np.inf else {}

    def failure(self) -> Exception:
        return Unsuited()

    def _settled(self, u: np.ndarray, time: float) -> np.ndarray:
        """Solve for the nodes' own potentials that store nothing. Their steps then follow those."""
        variables = self._system.variables
        local = variables.algebraic & [not unknown.is_global for unknown in variables.unknowns]
        if self._counts["steps"] or not self._system.nodes.total(int(local.any())):
            return u
        newton = Newton(self._equations, replace(self._settings, petsc={}))
        settler = Relaxation(newton)
        with newton.driving(settler.snes, {}):
            return settle_potentials(newton, settler, u, time)

    def restart(self, u: np.ndarray, time: float, is_switch: bool) -> None:
        """Also take the forcing from transport as it is."""
        u = self._u = self._settled(u, time).reshape(self._u.shape).copy()
        nodes, settings = self._system.nodes, self._settings
        self._terms.move_to(u.ravel())
        self.accuracy.rescale()
        self._nodewise.restart(self.accuracy.limits, settings.tolerance, settings.end)
        slots = [self._moved[place] for place in self._global]
        for attempt in range(ATTEMPTS if slots else 0):
            assert self._correction
            change = self._correction.solve_global(
                u[:, self._moved], self._residual(u), not attempt
            )
            if change is None:
                raise Unsuited
            u[:, self._moved] += change
            if (
                nodes.largest(abs(change / self.accuracy.by_node[:, self._moved]).max(initial=0))
                < 0.1
            ):
                break
        self._delivery = np.zeros((2, len(u), len(self._moved)))  # the forcing, and its slope
        self._delivery[0] = -self._transport(u) / self._volume
        self._last_step, self._drift = np.inf, np.zeros((len(u), len(slots)))

    def _residual(self, u: np.ndarray) -> np.ndarray:
        self._counts["residuals"] += 1
        return self._nodewise.residual(u.ravel(), 0.0).reshape(u.shape).take(self._moved, axis=1)

    def _transport(self, u: np.ndarray) -> np.ndarray:
        self._counts["residuals"] += 1
        return self._nodewise.transport(u.ravel()).reshape(u.shape).take(self._moved, axis=1)

    def step(self, step: Step) -> tuple[float, float]:
        error = self._try(step.start, step.start + step.size)
        growth = min(max(0.85 / max(error, 1e-9) ** (1 / 3), 0.2), 2.0)
        if error > 1:
            self._counts["rejected_steps"] += 1
            # On very small cells the error falls far more slowly than its order says.
            return 0.0, step.size * min(growth, 0.5 if step.attempt > 1 else 1)
        self._counts["steps"] += 1
        return step.size, step.size * growth if growth < 2 else max(2 * step.size, step.allowed)

    def _try(self, start: float, end: float) -> float:
        """Try a step and return its error. The step is kept only if that is at most one."""
        nodewise, forcing, span, u = self._nodewise, self._forcing, end - start, self._u.copy()
        slopes = forcing.set_span(start, end)
        doses = [
            (d, d.feed_line(start, end) * span) for d in forcing.doses if forcing.is_on(d.control)
        ]
        shift = 1 / span + 1 / (span + self._last_step)
        steps = nodewise.advance(u, start, span, shift, self._delivery, slopes)
        if steps is None:
            self._counts["failed_newton_solves"] += 1
            return np.inf
        self._counts["node_steps"] += steps[0]
        self._state.lenience = min(max(steps[1], 0.95 * self._state.lenience, 1), _MOST_LENIENCE)
        forcing.set_time(end)
        error, delivery = (
            self._correct(u, span, shift) if self._correction else (0.0, self._delivery)
        )
        if not error <= 1:
            return np.nan_to_num(error, nan=np.inf)
        self._terms.tally(u.ravel())
        if self.accuracy.inspect()[1]:
            raise Unsuited
        if self.accuracy.rescale():
            return self._try(start, end)
        self._counts["crowded_steps"] += steps[1] > _MOST_LENIENCE  # as a whole spike is
        self.supplied += span * self._terms.supplies
        for dose, gain in doses:
            self.supplied += dose.supplied(start, end, gain)
        slots = [self._moved[place] for place in self._global]
        self._drift = (u[:, slots] - self._u[:, slots]) / span
        self._before, self._u, self._delivery, self._last_step = self._u, u, delivery, span
        # Stop the step growing once a node takes many steps in it, as a rejection loses them all.
        return max(error, min((steps[1] / 2000) ** 3, 1))

    def _correct(self, u: np.ndarray, span: float, shift: float) -> tuple[float, np.ndarray]:
        """Correct u in place. Returns the error, and the delivery at the end with its slope."""
        assert self._correction
        nodewise, part, owned = self._nodewise, self._nodewise.part, len(u)
        u[:, [self._moved[place] for place in self._global]] += span * self._drift
        delivery = self._delivery.copy()
        delivery[0] += span * delivery[1]
        delivery[0][:, self._global] = nodewise.losses[:, self._global]
        excess = self._transport(u) + self._volume * delivery[0]
        if self._global and any(dose.needs_stops for dose in self._forcing.doses):
            # The nodes saw a line in place of such a source, but a potential needs its true value.
            excess[:, self._global] = self._residual(u)[:, self._global]
        change = self._correction.solve(u[:, self._moved], excess, shift)
        if change is None:
            self._counts["failed_newton_solves"] += 1
            return np.inf, delivery
        whole = np.zeros_like(u)
        whole[:, self._moved] = change
        whole[:, self._followers] = np.einsum("nfm,nm->nf", nodewise.response, change)
        u += whole
        more = np.einsum("nrm,nm->nr", part.reaction[:owned], change)
        more += shift * part.storage[:owned] * change
        delivery[0] += more
        # Set the slope so that the parabola matches what transport brought in the last two steps.
        before = self._last_step
        delivery[1] += more * (1 / span if np.isinf(before) else 2 / (2 * span + before))
        size = abs(whole * self._is_judged / self.accuracy.by_node).max(initial=0)
        lenience = self._state.lenience**self._power
        return _SHARE * self._system.nodes.largest(size) / lenience, delivery
