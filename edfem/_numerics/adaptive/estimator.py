"""The error that a mesh makes in each field and source, and the error that is allowed.

It is the error of straight lines between the nodes, found from recovered gradients as by
Zienkiewicz and Zhu (1987). docs/methods/space.md has the formulas.
"""

from typing import NamedTuple

import numpy as np

from edfem._numerics.system.interface import CellLoops, Misses, NodalTerms, Settings
from edfem._numerics.tolerances import Accuracy

# The error allowed, in tolerances and as a share of a field's size, by dimension. It is that on a
# cell's longest edge, which in a triangle or a tetrahedron is far longer than the nodes' spacing.
_SHARE = 24, 48, 130
_OWN = 2  # a field's size at a node is this many times its height there
_TAIL = 8  # a height counts for itself down to this many times less than the usual one
_RINGS = 3  # of cells: further from a strong disturbance, a weak one counts for itself again
_TINY = 1e-300


class Roles(NamedTuple):
    """What the estimator must know of the fields. Masks are by field, or by node and field."""

    exists: np.ndarray
    spreads: np.ndarray  # it ties a node to its neighbours
    may_jump: np.ndarray  # as all that stays within excitable cells does
    # One over the diffusivity, in the mesh's unit, where a flux enters through a surface.
    resistance: np.ndarray


class Estimate(NamedTuple):
    """By local node. `excess` and `lengths` have a column for each field, then for each term."""

    errors: np.ndarray  # by field, in SI
    allowed: np.ndarray  # by field
    noise: np.ndarray  # the part of that which is for the steps in time
    spans: np.ndarray  # each field's range over the tissue
    gradients: np.ndarray  # (node, three axes, field)
    excess: np.ndarray  # the error over what is allowed
    lengths: np.ndarray  # of the edge that has that error


class ErrorEstimator:
    """Lengths are in the mesh's unit, and states have the shape (local node, field)."""

    def __init__(self, terms: NodalTerms, settings: Settings, roles: Roles) -> None:
        system, self.roles, self._terms = terms.system, roles, terms
        self._space, self._nodes = system.space, system.nodes
        self._accuracy = Accuracy(terms, settings)
        self.share = _SHARE[system.space.cell_dimension - 1] * settings.tolerance
        self.relative_error = _OWN * self.share  # of the height at a node, except in far tails
        self._alike: dict[tuple[int, ...], list[int]] = {}  # fields that exist on the same nodes
        for column, mask in enumerate(roles.exists.T):
            own = self._nodes.comm.allgather(hash(mask.tobytes()))
            self._alike.setdefault(tuple(own), []).append(column)

    def _largest(self, values: np.ndarray) -> np.ndarray:
        """In each column, over all ranks. NumPy is far faster along rows."""
        own = np.ascontiguousarray(values.T).max(axis=1, initial=-np.inf)
        return self._nodes.largest_of_each(own)

    def bounds(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each field's lowest value where it exists, and its range."""
        rows, exists = np.ascontiguousarray(state.T), self.roles.exists.T
        if not exists.all():
            rows = np.where(exists, rows, np.nan)
        own = [
            -np.fmin.reduce(rows, 1, initial=np.inf),
            np.fmax.reduce(rows, 1, initial=-np.inf),
        ]
        below, high = np.nan_to_num(self._nodes.largest_of_each(np.array(own)), neginf=0)
        return -below, high + below

    def background(self, first: np.ndarray) -> np.ndarray:
        """Of each field's initial values, the end of their range that most tissue is near."""
        (low, spans), exists = self.bounds(first), self.roles.exists
        return low + spans * (self._space.integral((exists * (first - low - spans / 2)).T) > 0)

    def field_misses(self, state: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, Misses]:
        """With the recovered gradients."""

        def where_they_exist(columns: list[int]) -> tuple[np.ndarray, Misses]:
            exists = self.roles.exists[:, columns[0]]
            own = cells if exists.all() else cells[exists[cells].all(axis=1)]
            return self._terms.on_cells(own).field_misses(state)

        first, *others = self._alike.values()
        gradients, misses = where_they_exist(first)
        for columns in others:
            own, its_misses = where_they_exist(columns)
            for whole, part in zip((gradients, *misses), (own, *its_misses), strict=True):
                whole[..., columns] = part[..., columns]
        return gradients, misses

    def noise(self, spans: np.ndarray) -> np.ndarray:
        """What the steps in time may leave, at the state of the nodal terms."""
        self._accuracy.rescale()
        return self._accuracy.of_fields(spans)

    def estimate(self, state: np.ndarray, background: np.ndarray, rate: np.ndarray) -> Estimate:
        """`rate` is the state's rate of change."""
        roles, cells = self.roles, self._space.vertices
        loops, spans = self._terms.on_cells(cells), self.bounds(state)[1]
        gradients, (errors, lengths) = self.field_misses(state, cells)
        if self._nodes.total(int(roles.resistance.any())):
            # A flux through a surface fills a layer that may be far thinner than a cell. The node's
            # rate then stands out, and is the flux that the slope fails to carry off.
            unmet = self.field_misses(rate, cells)[1]
            layers = unmet.errors * unmet.lengths**2 * roles.resistance
            lengths = np.where(layers > errors, unmet.lengths, lengths)
            errors = np.maximum(errors, layers)
        heights, noise = abs(state - background) * roles.exists, self.noise(spans)
        sizes = self._sizes(loops, heights, spans).clip(0, self._unsloped(state, gradients, spans))
        allowed = self.share * sizes + noise
        if (jumps := roles.may_jump).any():
            # A straight line across a jump misses half of it, but the whole jump may be misplaced.
            allowed[:, jumps] /= 2 * self._thinness(heights[:, jumps], lengths[:, jumps]) + 1e-30
        terms, misses = loops.term_misses(state, roles.exists & ~jumps)
        terms = np.nan_to_num(abs(terms), posinf=0)
        of_terms = misses.errors / (self.share * self._largest(terms + misses.errors) + _TINY)
        excess = np.hstack([errors / allowed, of_terms * self._thinness(terms, misses.lengths)])
        lengths = np.hstack([lengths, misses.lengths])
        return Estimate(errors, allowed, noise, spans, gradients, excess, lengths)

    def _sizes(self, loops: CellLoops, heights: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """What each error is a share of."""
        around, integral = heights, self._space.integral
        for _ in range(_RINGS):
            around = loops.spread(around)
        # Unlike the largest height, this one does not grow as a point source is resolved.
        usual = integral(heights.T**2) / (integral(heights.T) + _TINY)
        least = np.minimum(_OWN * around, usual / _TAIL)
        sizes = np.minimum(_OWN * np.maximum(heights, least), spans)
        if (jumps := self.roles.may_jump).any():
            # Where cells have fired, all that happens is a part of that one event.
            fired = (around.T[jumps] / (spans[jumps, None] + _TINY)).max(axis=0).clip(0, 1)
            sizes = np.maximum(sizes, fired[:, None] * spans)
        return sizes

    def _unsloped(self, state: np.ndarray, gradients: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Each field's range without its mean slope, which has no error and so excuses none."""
        space, domain, exists = self._space, self._space.domain, self.roles.exists
        axes, volumes = len(domain.high), space.integral(exists.T)[:, None]
        slopes = space.integral((gradients[:, :axes] * exists[:, None]).T) / (volumes + _TINY)
        is_sloped = abs(slopes) @ (domain.high - domain.low) > spans / 2
        if not is_sloped.any():
            return spans
        rest = self.bounds(state - space.x[:, :axes] / domain.unit @ slopes.T)[1]
        return np.where(is_sloped, rest, spans)

    def _thinness(self, heights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """No mesh resolves a jump. So its error counts by its cell's share of the whole extent."""
        volumes = self._space.integral(heights.T) / (self._largest(heights) + _TINY)
        return np.minimum(lengths / (volumes ** (1 / self._space.swept_dimension) + 1e-30), 1)
