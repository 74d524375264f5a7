"""The sites of a run, at which another program injects currents and reads the tissue."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edfem._case.case import Case, spec_of
from edfem._files.npz import CAPACITIVE
from edfem._model.keys.compartments import ECS
from edfem._model.recordings.keys import NONSPECIFIC, SiteKeys
from edfem._model.recordings.laws import LiveSites
from edfem._numerics.mesh.footprints import Footprints
from edfem._numerics.mesh.space import Space
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import CaseError, unknown
from edfem._support.parallel import require_alike, together

_NANO = 1e-9


def with_sites(case: Case) -> Case:
    """The case with a source for them, unless it has one."""
    if (spec := spec_of(case)).tables_of(SiteKeys):
        return case
    name = "sites"
    while name in spec.sources:
        name += "_"
    return case.replace({f"sources.{name}": {"type": "sites"}})


class Balls:
    """Where some sites are, in micrometres. They outlive a run and its mesh."""

    def __init__(self, key: str, centres: np.ndarray, radii: np.ndarray) -> None:
        self._key, self.centres, self.radii = key, centres, radii
        self._footprints: Footprints | None = None

    def on(self, problem: DiscreteProblem) -> Footprints:
        space = problem.space
        if not self._footprints or self._footprints.space is not space:
            if self.centres.shape[1] != space.ambient_dimension:
                raise CaseError(
                    f"{self._key}: the mesh is {space.ambient_dimension}D; give each site one "
                    "coordinate per axis"
                )
            if space.swept_dimension < 3 and not space.domain.thickness:
                raise CaseError(
                    "mesh: a current in nA needs tissue with a volume; make the mesh 3D, if only "
                    "one cell across, or give it a thickness or a symmetry"
                )
            parts = self._key, 1e-6 * self.centres, 1e-6 * self.radii
            self._footprints = Footprints(problem.tissue.regions, *parts)
        return self._footprints


def as_balls(position: ArrayLike, radius: ArrayLike, space: Space) -> Balls:
    axes = space.ambient_dimension
    with together(space.comm):
        try:
            centres = np.array(np.asarray_chkfinite(position, float), ndmin=1)
            if not centres.size or (centres.shape[-1] != axes and not centres.ndim == axes == 1):
                raise ValueError
        except (TypeError, ValueError):
            raise CaseError(f"position: give each site {axes} number(s), in micrometres") from None
        centres = centres.reshape(-1, axes)
        try:
            radii = np.asarray_chkfinite(radius, float) * np.ones(len(centres))
            if radii.shape != (len(centres),) or radii.min() <= 0:
                raise ValueError
        except (TypeError, ValueError):
            raise CaseError(
                "radius: give one number above 0 in micrometres, or one for each site"
            ) from None
    require_alike(np.column_stack([centres, radii]), "position", space.comm)
    return Balls("position", centres, radii)


class SiteCurrents:
    """They are in nA, out of the cells. `report` gets the charge that they have brought."""

    def __init__(self, problem: DiscreteProblem, time: float, report: dict[str, Any]) -> None:
        self.report, self._time = report, time
        self.given: dict[Balls, np.ndarray] = {}  # by carrier and site
        spec = problem.spec
        self.carriers = [*spec.solutes(ECS), CAPACITIVE, NONSPECIFIC]
        ions = [bool(ion.valence) for ion in spec.solutes(ECS).values()]
        self._is_charge = np.array([*ions, True, True]) & any(ions)
        self._totals = np.zeros(len(self.carriers))
        report.setdefault("charge_nC", dict.fromkeys(self.carriers, 0.0))
        self.move_to(problem)

    def move_to(self, problem: DiscreteProblem) -> None:
        self.problem = problem
        (self._process,) = (p for p in problem.model.processes if isinstance(p, LiveSites))
        self.key, self.is_due = self._process.key, True

    def rows(self, currents: Mapping[str, Any], count: int) -> np.ndarray:
        """A user's currents, by carrier and site."""
        rows = np.zeros((len(self.carriers), count))
        for name, given in currents.items():
            if name not in self.carriers:
                raise CaseError(f"inject: {unknown('carrier', name, self.carriers)}")
            try:
                rows[self.carriers.index(name)] = np.asarray_chkfinite(given, float)
            except (TypeError, ValueError):
                raise CaseError(
                    f"inject: {name} must be in nA, as one finite number or {count} of them"
                ) from None
        return rows

    def inject(self, balls: Balls, rows: np.ndarray) -> None:
        self.given[balls], self.is_due = rows, True
        self.report["count"] = sum(len(own.radii) for own in self.given)

    def account(self, time: float) -> None:
        """The time may also have gone back, after a failure."""
        charges = self.report["charge_nC"]
        for name, total in zip(self.carriers, self._totals.tolist(), strict=True):
            charges[name] += total * (time - self._time)
        self._time = time

    def apply(self, time: float) -> None:
        """Let the laws have the currents from this time on."""
        self.account(time)
        currents = np.hstack([np.zeros((len(self.carriers), 0)), *self.given.values()])
        net = self._is_charge @ currents
        if self.problem.spec.closed and (excess := net.sum()):
            # It has no way out, so it stays at the sites that it comes from.
            shares = (net * np.sign(excess)).clip(0)
            currents[-1] -= excess * shares / shares.sum()
        self._totals = currents.sum(axis=1)
        if carrier := self._process.table.carrier:
            currents[self.carriers.index(carrier)] += currents[-1]
        dose, start = self._process.dose, 0
        amounts = currents[: len(dose.rates)] * (_NANO * dose.per_ampere)
        dose.rates = np.zeros(dose.rates.shape)  # a new array, since the last step may keep the old
        for balls in self.given:
            own = slice(start, start := start + len(balls.radii))
            dose.rates += balls.on(self.problem).densities(amounts[:, own])
        self.is_due = False
