"""Which cells a problem's state needs, now and while the next mesh lasts."""

import numpy as np
from scipy.spatial import KDTree

from edfem._numerics.adaptive.estimator import ErrorEstimator
from edfem._numerics.adaptive.seeding import growth_over_spread
from edfem._numerics.adaptive.size_field import swept
from edfem._simulation.adapt.features import Features
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.roles import roles_in

_AIM = 0.45  # of the allowed error, in a new mesh
_AHEAD = (12, 12, 6)  # cells, by dimension: how far a new mesh reaches ahead of what moves
_GROWTH = 250  # tolerances: growth in a far tail, over the rate at which a cell spreads
_BESIDE = 16  # of the finest cells: so near to a point source, no mesh would do


class Needs:
    """For one mesh. Lengths are in its unit, and all that it tells is of the last `look`."""

    def __init__(self, problem: DiscreteProblem, features: Features) -> None:
        space, self._problem, self._features = problem.space, problem, features
        self._x = space.x[:, : space.ambient_dimension] / space.domain.unit
        self._is_clear = KDTree(features.sources).query(self._x)[0] > _BESIDE * features.finest
        self.roles = roles_in(problem)
        self._estimator = ErrorEstimator(problem.terms, problem.settings, self.roles)
        self.relative_error = self._estimator.relative_error
        self._background = self._estimator.background(problem.initial_state)
        self._has_layers = bool(space.nodes.total(int(self.roles.resistance.any())))
        self._seen: np.ndarray | None = None
        self.look_for_seeds()

    def may_exceed(self, state: np.ndarray, excess: float) -> bool:
        """Whether this state may have that excess. An error grows by at most half of a change."""
        if self._seen is None or self._has_layers:  # a thin layer hardly moves its node
            return True
        change = abs(state - self._seen)
        change /= self.estimate.allowed
        return self._problem.space.nodes.largest(change.max(initial=0)) > 2 * (excess - self.free)

    def look_for_seeds(self) -> float:
        """Returns the largest excess of a cell in a far tail."""
        problem = self._problem
        self._seeding = growth_over_spread(problem.equations, problem.settings, self.roles)
        self._seeding /= _GROWTH * problem.settings.tolerance
        excess = problem.space.nodes.largest(self._seeding.max(initial=0))
        self.is_seeded = excess > 0
        return excess

    def look(self, state: np.ndarray, rate: np.ndarray) -> None:
        found = self._estimator.estimate(state, self._background, rate)
        self.estimate, self._seen, self._rate = found, state, rate
        self._excess, self._lengths = found.excess, found.lengths
        if self._seeding.any():
            self._excess = np.column_stack([found.excess, self._seeding])
            self._lengths = np.column_stack([found.lengths, found.lengths.max(axis=1)])
        may_shrink = self.may_shrink = self._lengths > self._features.finest * (1 + 1e-9)
        # The finest cells are enough for a field that stays in its node, since it may truly jump.
        columns = np.flatnonzero(self.roles.spreads)
        limited = (self._excess * ~may_shrink).take(columns, axis=1).max(axis=1, initial=0)
        nodes = self._problem.space.nodes
        limited = (limited * self._is_clear)[: nodes.owned]
        # The error over what is allowed. Where cells may yet shrink, it is the largest. Where not,
        # it is a mean weighted by itself, since a region's corner is singular on any mesh.
        self.free = nodes.largest((self._excess * may_shrink).max(initial=0))
        squares, total = nodes.total(np.array([limited @ limited, limited.sum()]))
        self.bound = squares / total if total else 0.0

    def sizes(self) -> np.ndarray:
        """The longest edge that each local node may have."""
        lengths = np.where(self._lengths, self._lengths, np.inf)
        return (lengths * np.sqrt(_AIM / np.maximum(self._excess, 1e-12))).min(axis=1)

    def points(self, life: float) -> tuple[np.ndarray, np.ndarray]:
        """This rank's places that need small cells within the next seconds, and their sizes."""
        space, features, found = self._problem.space, self._features, self.estimate
        sizes = np.maximum(self.sizes(), features.finest)
        own = np.flatnonzero(sizes < features.coarsest)
        # The velocity at which the fields' shapes move, by least squares.
        weights = self.roles.spreads / found.allowed[own]
        slopes = found.gradients[own, : self._x.shape[1]] * weights[:, None]
        shifts = -np.einsum("naf,nf->na", slopes, life * self._rate[own] * weights)
        shifts /= np.einsum("naf,naf->n", slopes, slopes)[:, None] + 1e-300
        usual = np.median(np.concatenate([*space.comm.allgather(sizes[own]), [features.coarsest]]))
        reach = _AHEAD[space.cell_dimension - 1] * np.minimum(sizes[own], usual)
        shifts *= (reach / np.maximum(np.linalg.norm(shifts, axis=1), reach))[:, None]
        points, sizes = swept(self._x[own], sizes[own], shifts, features.finest)
        return features.on_the_mesh(points), sizes
