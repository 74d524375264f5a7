"""The independent solvers still give the reference values."""

import numpy as np
import pytest
from published import BRANCHES
from seeds import marks
from solvers.point import Point, shortest_pause, special_points
from solvers.rebuild import TABLES, WAVES, rebuilt, stored

# One or two for each solver. edfem is held both to the waves' tables and to their solver.
NEEDED = ("halnes2013", "halnes2013_fluxes", "disc", "saetra2023_m3", "slice_end_feet")


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(n, marks=marks(False, n in NEEDED)) for n in TABLES])
def test_a_table_is_rebuilt(name):
    right = stored(name)[1]
    errors = abs(rebuilt(name) - right)
    # A wave's table is accurate to 0.1 % in RMS, since its upstroke magnifies any error in time.
    errors = np.sqrt(np.mean(errors**2, axis=0)) if name in WAVES else np.nanmax(errors, axis=0)
    spans = np.nanmax(right, axis=0) - np.nanmin(right, axis=0)
    assert np.all(errors <= 1e-3 * spans + 1e-4), errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "key", "low", "high"),
    [("pump", Point(), "pump", 0.3, 60), ("vessel", Point(bath=4.0), "bath", 3, 40)],
)
def test_the_neuron_has_its_folds_and_hopf_points(name, model, key, low, high):
    found = sorted(point[:3] for point in special_points(model, key, low, high))
    for ours, theirs in zip(found, sorted(point[:3] for point in BRANCHES[name]), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.slow
@pytest.mark.wide
def test_the_neuron_has_its_longest_pause():
    assert shortest_pause(Point()) == pytest.approx(8.798, abs=2e-3)
