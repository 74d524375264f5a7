"""Arrivals by `spread`, against closed forms and a radial solver."""

import numpy as np
import pytest

import edfem
from cubic import RATE, SPOT, WHEN, A, D, arrival, places, spark, speed, tissue, um
from curved import sphere, written

PARAMETERS = "reactions.r.parameters"


def arrivals(case):
    result = edfem.spread(case, WHEN)
    front = result.front("ecs.X", 0.5)
    return places(front), front.arrival.values, result


@pytest.mark.slow
def test_a_sheet_of_quadrilaterals():
    x, found, result = arrivals(tissue((6000, 4000), 100, mesh__adapt=False))
    far = (r := np.linalg.norm(x, axis=1)) > 500
    assert found[far] == pytest.approx(arrival(r[far], 2), rel=0.01)
    assert 0 < result.summary["spread"]["error"] < 0.03


@pytest.mark.slow
def test_a_volume():
    """Its launch takes minutes, even at this tolerance."""
    case = tissue((3000, 2000, 2000), 60, 500, mesh__adapt=False, time__tolerance=2e-3)
    x, found, _ = arrivals(case)
    far = (r := np.linalg.norm(x, axis=1)) > 500
    assert found[far] == pytest.approx(arrival(r[far], 3), rel=0.02)


@pytest.mark.slow
def test_a_curved_surface():
    radius, (points, triangles) = 5000, sphere(5000, 3000)
    mesh = written("ball.vtu", points, triangles)
    spot = {"centre": um(*points[1500]), "radius": f"{SPOT} um"}
    x, found, _ = arrivals(tissue((1, 1, 1), 210, mesh=mesh, regions={"spot": spot}))
    ways = radius * np.arccos((x @ points[1500] / radius**2).clip(-1, 1))
    assert found[ways > 1000] == pytest.approx(arrival(ways[ways > 1000], 2), rel=0.01)


@pytest.mark.slow
def test_anisotropy_along_turned_axes():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    tensor, centre = turn @ np.diag([1, 1.6]) @ turn.T, np.array([3000, 3000])
    way = " + ".join(f"({a:.9f}*(x - 3*mm) + {b:.9f}*(y - 3*mm))**2" for a, b in tensor)
    source = spark("spot") | {"rate": f"where({way} < ({SPOT}*um)**2, 100, 0) / s", "region": None}
    case = tissue((6000, 6000), 90, 500, ecs__tortuosity=tensor.tolist(), sources={"spark": source})
    x, found, _ = arrivals(case)
    ways = np.linalg.norm((x - centre) @ tensor, axis=1)
    assert found[ways > 0] == pytest.approx(arrival(ways[ways > 0], 2), rel=0.015)


@pytest.mark.slow
@pytest.mark.wide  # the known answers have a gradient too
@pytest.mark.parametrize("writing", ["formula", "function", "in the rate"])
def test_tissue_that_changes_smoothly_needs_few_waves_on_any_mesh(writing):
    changes = {
        "formula": {f"{PARAMETERS}.k": f"{RATE}/s * (1 + x/(10*mm))**2"},
        "function": {
            f"{PARAMETERS}.k": {"map": lambda x: RATE * (1 + x[0] / 1e4) ** 2, "unit": "1/s"}
        },
        "in the rate": {"reactions.r.rate": "k * (1 + x/(10*mm))**2 * X * (1 - X/mM) * (X/mM - a)"},
    }
    x, found, result = arrivals(tissue((10_000,), 100, 10).replace(changes[writing]))
    far = x[:, 0] >= 500
    due = 1e4 * np.log((1 + x[far, 0] / 1e4) / 1.05) / speed() + found[far][0]
    assert found[far] == pytest.approx(due, rel=0.005)
    assert result.summary["solver"]["plane_waves"] < 10


@pytest.mark.slow
def test_a_slower_region_and_one_in_which_a_wave_dies():
    regions = {"regions__slow": {"x": um(2000, 4000)}, "regions__dead": {"x": um(6000, 7000)}}
    a = {"default": A, "slow": 0.3, "dead": 0.7}
    case = tissue((8000,), 150, **regions).replace({f"{PARAMETERS}.a": a})
    with pytest.warns(edfem.ModelWarning, match="the front stops at x = 6000 um"):
        x, found, result = arrivals(case)
    x, slow = x[:, 0], (x[:, 0] - 2000).clip(0, 2000)
    due, open_ = arrival(x - slow, 1) + slow / speed(0.3), (x > 500) & (x < 6000)
    assert found[open_] == pytest.approx(due[open_], rel=0.01)
    assert np.isnan(found[x > 6000]).all()
    table, first = result.arrivals, float(arrival(2000, 1))
    assert table.reached.values == pytest.approx([1, 1, 0], abs=0.01)
    row = [table[name].sel(region="slow").item() for name in ("first", "half", "last")]
    assert row == pytest.approx(first + np.array([0, 1000, 2000]) / speed(0.3), rel=0.01)


@pytest.mark.slow
def test_a_curved_front_loses_more_time_in_slower_tissue():
    """Its speed is c - D / r, which is integrated from where the slow tissue begins."""
    k = {"default": "10 /s", "slow": "1 /s"}
    case = tissue((4000,), 150, mesh__symmetry="cylindrical", regions__slow={"x": um(900, 4000)})
    with pytest.warns(edfem.ModelWarning, match="step between two tissues at x = 900 um"):
        x, found, _ = arrivals(case.replace({f"{PARAMETERS}.k": k}))
    r, c = x[x[:, 0] >= 1400, 0], speed(rate=1)
    due = (r - r[0]) / c + D / c**2 * np.log((c * r - D) / (c * r[0] - D))
    assert found[-len(r) :] - found[-len(r)] == pytest.approx(due, rel=0.01)


@pytest.mark.slow
def test_triggers_at_two_places_and_times():
    far = {"regions__far": {"centre": um(6000, 0), "radius": f"{SPOT} um"}}
    x, found, result = arrivals(tissue((6000, 2000), 60, **far, sources__late=spark("far", 20)))
    ways = [np.linalg.norm(x - [at, 0], axis=1) for at in (0, 6000)]
    due, away = (
        np.minimum(arrival(ways[0], 2), 20 + arrival(ways[1], 2)),
        np.min(ways, axis=0) > 500,
    )
    assert found[away] == pytest.approx(due[away], rel=0.01)
    assert len(result.summary["spread"]["launches"]) == 2


@pytest.mark.slow
def test_a_bolus_or_a_pipette_can_be_the_trigger():
    pipette = {"type": "constant", "ions": {"X": 1}, "at": um(0), "flux": "2e-4 mol/m^2/s"}
    plain = tissue((2000,), 27)
    cases = [
        plain.replace({"sources": None, "ecs.initial.X": "exp(-(x / (100*um))**2) * mM"}),
        plain.replace({"sources.spark": pipette | {"during": ["1 s", "1.2 s"]}}),
    ]
    for case in cases:
        x, found, _ = arrivals(case)
        full = edfem.simulate(case).front("ecs.X", 0.5).arrival
        # The last node is on the wall, whose reflection brings a front forward.
        assert found[1:-1] == pytest.approx(full.values[1:-1], rel=0.01)
