"""Whether the mesh resolves what a site feels of its own release."""

from collections import defaultdict

import numpy as np

from edfem._model.keys.compartments import ECS
from edfem._numerics.adaptive.estimator import ErrorEstimator
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.roles import roles_in
from edfem._simulation.sites import Balls, SiteCurrents
from edfem._support.errors import warn

_ROUGH = 0.05  # of the concentration that a site feels, in the mean over the run


class RoughSites:
    def __init__(self, currents: SiteCurrents) -> None:
        self._currents = currents
        self._steps, self._due, self._time = 0, 1.0, np.nan
        # The errors and the concentrations, by solute and site, integrated over time.
        self._sums: dict[Balls, np.ndarray] = defaultdict(lambda: np.zeros(()))

    def move_to(self, problem: DiscreteProblem) -> None:
        pass

    def note(self, time: float) -> None:
        """See a step. The looks get rarer as the run goes on."""
        self._steps += 1
        if self._steps < self._due:
            return
        seconds, self._time, self._due = time - self._time, time, 1.3 * self._steps
        problem = self._currents.problem
        if not (seconds > 0 and self._currents.given):
            return
        estimator, state = (
            ErrorEstimator(problem.terms, problem.settings, roles_in(problem)),
            problem.terms.state,
        )
        columns = [problem.system.columns[f"{ECS}.{k}"] for k in problem.spec.solutes(ECS)]
        misses = estimator.field_misses(state, problem.space.vertices)[1].errors
        misses = problem.terms.on_cells(problem.space.vertices).spread(misses)  # a wall hides them
        for balls, currents in self._currents.given.items():
            footprints = balls.on(problem)
            # A mesh shows a site as no smaller than a cell, so a smaller one's peak is far higher.
            smallness = footprints.cell_sizes.mean(axis=1) / (1e-6 * balls.radii)
            errors = footprints.means(misses.T[columns]) * smallness
            errors *= currents[: len(columns)] != 0
            levels = footprints.means(abs(state.T[columns]))
            self._sums[balls] = self._sums[balls] + seconds * np.array([errors, levels])

    def advise(self) -> None:
        problem = self._currents.problem
        if not self._currents.report.get("count"):
            warn(
                problem.comm.rank,
                f"{self._currents.key}: no program has put sites into this run, so it had no "
                "effect; use Simulation.add_sites or NeuronLink, or remove it",
            )
        for balls, (errors, levels) in self._sums.items():
            shares = errors / (levels + 1e-300)
            if shares.max() > _ROUGH:
                solute, site = np.unravel_index(shares.argmax(), shares.shape)
                warn(
                    problem.comm.rank,
                    f"mesh: the site at {problem.space.where(1e-6 * balls.centres[site])} feels "
                    f"its own {self._currents.carriers[solute]} only to about "
                    f"{float(f'{100 * min(shares.max(), 1):.1g}'):g} %, since its radius is "
                    f"{balls.radii[site]:.2g} um; use cells no larger than about half of that",
                )
                return
