"""Whether the mesh resolves what a site feels of its own release.

No estimate from the nodes can tell, since a site within one cell may leave them level. But a ball's
own rise is known: it settles at 1.2 Q / (4 pi a D R), within about 0.4 R^2 / D.
"""

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS
from edfem._model.transport.media import hindrance
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.sites import Balls, SiteCurrents
from edfem._support.errors import warn

_ROUGH = 0.05  # of the concentration that a site feels
_MISSED = 0.15  # of its own rise, with cells as large as its radius


class _OwnRise:
    """Arrays are by solute and site, in SI."""

    def __init__(self, balls: Balls, problem: DiscreteProblem) -> None:
        space, solutes = problem.space, problem.spec.solutes(ECS).values()
        self.footprints, domain = balls.on(problem), problem.space.domain
        radii, centres = 1e-6 * balls.radii[:, None], 1e-6 * balls.centres
        low, high = domain.low * domain.unit, domain.high * domain.unit
        tensors = hindrance(problem.tissue, ECS)
        means = np.trace(tensors, axis1=2, axis2=3) / space.cell_dimension
        nodal = problem.tissue.materials.fractions[ECS], space.at_nodes(means)[:, 0]
        fractions, factors = self.footprints.means(np.array(nodal))
        # The site's volume over the ball's: walls cut it, and a sheet or a symmetry draws it out.
        widths = np.minimum(centres + radii, high) - np.maximum(centres - radii, low)
        sizes = (widths / (2 * radii)).prod(axis=1) if not domain.is_surface else 1.0
        sizes *= np.maximum(np.pi * centres[:, 0] / radii[:, 0], 2) ** space.radial_power
        sizes *= domain.thickness / (2 * radii[:, 0]) if domain.thickness else 1
        charges = np.array([[FARADAY * (own.valence or 1)] for own in solutes])
        self._per_charge = 1e-9 / (charges * fractions * sizes * 4 / 3 * np.pi * radii.T**3)
        free = np.array([[own.diffusivity_in(ECS)] for own in solutes])
        self._times = 0.4 * radii.T**2 / (free * factors + 1e-30)
        # Along an axis that the ball spans there is nothing to resolve.
        cells = np.minimum(self.footprints.cell_sizes, high - low - 2 * radii).clip(0)
        self.missed = np.minimum(_MISSED * (cells / radii).max(axis=1) ** 2, 1)
        self.rises = np.zeros(self._times.shape)

    def follow(self, nanoamperes: np.ndarray, seconds: float) -> None:
        settled = nanoamperes[: len(self.rises)] * self._per_charge * self._times
        self.rises -= (settled - self.rises) * np.expm1(-seconds / self._times)


class RoughSites:
    def __init__(self, currents: SiteCurrents) -> None:
        self._currents, self._time = currents, np.nan
        self._own: dict[Balls, _OwnRise] = {}
        self._worst: tuple[float, str] = _ROUGH, ""

    def move_to(self, problem: DiscreteProblem) -> None:
        pass

    def note(self, time: float) -> None:
        seconds, self._time, problem = time - self._time, time, self._currents.problem
        solutes = list(problem.spec.solutes(ECS))
        columns = [problem.system.columns[f"{ECS}.{k}"] for k in solutes]
        for balls, currents in self._currents.given.items() if seconds > 0 else ():
            own = self._own[balls] = self._own.get(balls) or _OwnRise(balls, problem)
            own.follow(currents, seconds)
            levels, rises = (
                abs(own.footprints.means(problem.terms.state.T[columns])),
                abs(own.rises),
            )
            shares = own.missed * rises / (np.maximum(levels, rises) + 1e-300)
            if shares.max() > self._worst[0]:
                solute, site = np.unravel_index(shares.argmax(), shares.shape)
                place, percent = problem.space.where(1e-6 * balls.centres[site]), 100 * shares.max()
                message = (
                    f"mesh: the site at {place} may feel its own {solutes[solute]} wrongly by "
                    f"{float(f'{percent:.1g}'):g} %; use cells no larger than half its radius of "
                    f"{balls.radii[site]:.2g} um"
                )
                self._worst = shares.max(), message

    def advise(self) -> None:
        currents = self._currents
        if not currents.report.get("count"):
            warn(
                currents.problem.comm.rank,
                f"{currents.key}: no program has put sites into this run, so it had no effect; "
                "use Simulation.add_sites or NeuronLink, or remove it",
            )
        if self._worst[1]:
            warn(currents.problem.comm.rank, self._worst[1])
