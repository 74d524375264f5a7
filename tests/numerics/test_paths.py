"""Quickest paths against closed forms, and the surrogate that gives their speeds."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from edfem._numerics.paths.quickest import Paths
from edfem._numerics.paths.simplices import edges_of, neighbours, split
from edfem._numerics.surrogate import Surrogate

WITHIN = {2: 0.007, 3: 0.02}  # in a volume a path bends only at vertices, and here those are few


def unit_box(dimension, count, seed=0):
    """Its vertices are numbered at random, so the cells are split in all ways."""
    shape = (count + 1,) * dimension
    numbers = np.random.default_rng(seed).permutation(np.prod(shape)).reshape(shape)
    points = np.zeros((numbers.size, dimension))
    points[numbers.ravel()] = np.indices(shape).reshape(dimension, -1).T / count
    shifts = itertools.product((slice(-1), slice(1, None)), repeat=dimension)
    return points, split(np.column_stack([numbers[shift].ravel() for shift in shifts]))


def from_the_origin(points, cells, slowness, stretch=1.0):
    first, second = edges_of(cells.shape[1])
    sides = (points[cells[:, first]] - points[cells[:, second]]) * stretch
    crossings = np.linalg.norm(sides, axis=2) * slowness(points[cells].mean(axis=1))[:, None]
    return Paths(points, cells, crossings).arrivals(np.where(points.any(axis=1), np.inf, 0))


@pytest.mark.parametrize("dimension", [2, 3])
def test_split_cells_fill_the_box_and_leave_no_inner_wall(dimension):
    points, cells = unit_box(dimension, 3)
    volumes = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    assert volumes.sum() == pytest.approx((2, 6)[dimension - 2])
    assert (neighbours(cells) < 0).sum() == (12, 108)[dimension - 2]


@pytest.mark.parametrize("dimension", [2, 3])
def test_anisotropic_distances(dimension):
    points, cells = unit_box(dimension, 12)
    stretch = np.array([1, 1.7, 1.3])[:dimension]
    found = from_the_origin(points, cells, lambda x: np.ones(len(x)), stretch)
    assert found == pytest.approx(np.linalg.norm(points * stretch, axis=1), rel=0.01, abs=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
def test_snells_law(dimension):
    points, cells = unit_box(dimension, 12)
    found = from_the_origin(points, cells, lambda x: np.where(x[:, 0] < 0.5, 1, 2.0))

    def quickest(x, y):
        def through(at):
            return np.hypot(0.5, at) + 2 * np.hypot(x - 0.5, y - at)

        return minimize_scalar(through, bounds=(0, 2)).fun

    beyond = points[:, 0] > 0.6
    expected = [quickest(x, np.linalg.norm(rest)) for x, *rest in points[beyond]]
    assert found[beyond] == pytest.approx(expected, rel=WITHIN[dimension])


@pytest.mark.parametrize("dimension", [2, 3])
def test_paths_go_around_a_wall_and_not_into_it(dimension):
    points, cells = unit_box(dimension, 12)

    def slowness(x):
        return np.where((abs(x[:, 0] - 0.5) < 1 / 12) & (x[:, 1] < 0.5), np.inf, 1)

    found, (x, y, *z) = from_the_origin(points, cells, slowness), points.T
    flat = np.hypot(5 / 12, 0.5) + 1 / 6 + np.hypot(x - 7 / 12, y - 0.5)
    behind = (x > 0.6) & (y < 0.5)
    assert found[behind] == pytest.approx(np.hypot(flat, sum(z))[behind], rel=WITHIN[dimension])
    assert np.isinf(found[(x == 0.5) & (y < 0.45)]).all()


@pytest.mark.parametrize("count", [300, 30_000])
@pytest.mark.parametrize("keys", [1, 2])
def test_the_samples_follow_from_the_accuracy_and_not_from_the_points(count, keys):
    points = np.random.default_rng(0).uniform(1, 2, (count, keys))
    exact = np.log(1.5 + np.sin(points.sum(axis=1) / keys * 2))[:, None]
    surrogate = Surrogate(points, [], exact.__getitem__, 0.005)
    assert surrogate.weights() @ exact[surrogate.samples] == pytest.approx(exact, abs=0.01)
    assert len(surrogate.samples) < (20, 130)[keys - 1]


def test_the_edge_of_where_a_function_exists_is_found():
    points = np.linspace(0, 1, 1001)[:, None]
    surrogate = Surrogate(points, [], lambda row: np.ones(1) if row > 370 else None, 0.005)
    exists = surrogate.weights() @ (np.array(surrogate.samples) > 370) > 0.5
    assert exists.argmax() == pytest.approx(371, abs=7) and exists[380:].all()
    assert len(surrogate.samples) < 12


def test_one_huge_value_does_not_hide_the_others():
    points = np.append(np.linspace(0, 1, 200), 1000)[:, None]
    exact = np.tanh(2 * points)
    surrogate = Surrogate(points, [], exact.__getitem__, 0.005)
    assert surrogate.weights() @ exact[surrogate.samples] == pytest.approx(exact, abs=0.01)
