"""From a coarse mesh, fronts arrive when they should."""

import numpy as np
import pytest
from seeds import marks
from waves import radial_arrivals, triggered

import edfem
from curved import pleated, written
from support import DATA, box

SPEED = 26.25  # um/s
MIDDLE = 21.75  # mM, halfway up the bistable front
PLANE = "36.5*mM / (1 + exp(({}) / (17.5*um)))"


def bistable(size, divisions, **changes):
    case = box(edfem.read_case(DATA / "bistable.toml"), size, divisions, adapt=True)
    changes = {"time.end": "28 s", "output.every": "28 s"} | changes
    return case.replace({key.replace("__", "."): value for key, value in changes.items()})


def assert_on_time(result, distances, accuracy=0.01):
    arrival = result.front("ecs.K", MIDDLE).arrival.values
    passed = (distances > 200) & (distances < 700)
    assert passed.any()
    assert arrival[passed] == pytest.approx(distances[passed] / SPEED, rel=accuracy)


@pytest.mark.parametrize(
    ("dimension", "method"),
    [
        pytest.param(dimension, method, marks=marks(dimension < 3, method == "split"))
        for dimension in (1, 2, 3)
        for method in ("coupled", "split")
    ],
)
def test_a_plane_front_with_no_outputs_on_its_way(dimension, method):
    case = bistable([1200, 100, 60][:dimension], [3, 1, 1][:dimension], solver__method=method)
    result = edfem.simulate(case)
    assert result.fields["ecs.K"].shape == (2, 4 * 2 ** (dimension - 1))
    assert_on_time(result, result.fields.x.values - 150)


def test_a_pleated_sheet_is_as_a_flat_one():
    points, triangles = pleated(1200, 150, 3, 1, 1, 60)
    start = "3.5*mM + " + PLANE.format("2*x - 150*um")
    case = bistable([1], [1]).replace(
        {"mesh": written("pleats.vtu", points, triangles) | {"adapt": True}, "ecs.initial.K": start}
    )
    result = edfem.simulate(case)
    assert_on_time(result, 2 * result.fields.x.values - 150)


def test_two_fronts_collide_and_leave_a_coarse_mesh():
    start = f"3.5*mM + {PLANE.format('x - 150*um')} + {PLANE.format('1850*um - x')}"
    first, result = (
        edfem.simulate(bistable([2000], [5], ecs__initial__K=start, time__end=end))
        for end in ("1 ms", "60 s")
    )
    assert_on_time(result, 850 - abs(result.fields.x.values - 1000))
    assert result.fields["ecs.K"][-1].values == pytest.approx(40, abs=1e-3)
    assert result.summary["nodes"] <= first.summary["nodes"] < result.summary["most_nodes"]


def test_the_nodes_do_not_grow_with_the_way():
    short, long = (
        edfem.simulate(bistable([8000], [20], time__end=end)).summary for end in ("20 s", "200 s")
    )
    assert long["most_nodes"] < 1.5 * short["most_nodes"] < 250


def assert_radial(result, name, starts, dimension, accuracy=0.01):
    """`starts` has the place and the delay of each trigger."""
    arrival = result.front("ecs.K", "10 mM").arrival
    x = np.column_stack([arrival[axis] for axis in "xyz"[:dimension]])
    radii, times = radial_arrivals(name, dimension, result.fields.time.values[-1])
    own = [
        delay + np.interp(np.linalg.norm(x - place, axis=1), radii, times, right=np.inf)
        for place, delay in starts
    ]
    first, *later = np.sort([*own, np.full(len(x), np.inf)], axis=0)
    # Where two fronts are about to meet, each hastens the other.
    compared = (first > 2) & (first < result.fields.time.values[-1] - 0.5) & (later[0] > first + 2)
    assert compared.sum() >= 2
    assert arrival.values[compared] == pytest.approx(first[compared], rel=accuracy)


@pytest.mark.slow
@pytest.mark.wide
def test_spreading_depression_on_a_line():
    case = box(triggered("ellingsrud2021"), [1600], [4], adapt=True)
    result = edfem.simulate(case.replace({"time.end": "10 s", "output.every": "5 s"}))
    assert_radial(result, "ellingsrud2021", [(0, 0)], 1)
    assert result.summary["conservation"]["ions"] < 1e-10


@pytest.mark.slow
def test_a_second_front_starts_late_somewhere_else():
    case = box(triggered("ellingsrud2021", late=((2130, 530), 4)), [2800, 1200], [7, 3], adapt=True)
    result = edfem.simulate(case.replace({"time.end": "18 s", "output.every": "6 s"}))
    # A sealed wall hastens a front as its mirror image would.
    late = [(place, 4) for place in ([2130, 530], [2130, -530], [2130, 1870], [3470, 530])]
    assert_radial(result, "ellingsrud2021", [(0, 0), ([0, 2400], 0), *late], 2)


def test_a_new_mesh_takes_its_volumes_from_the_case():
    """Each mesh mixes the two sides of a lesion's edge in its own way. The neurons swell a little,
    and what that concentrates must fall off steadily into the lesion."""
    changes = {"time.end": "0.05 s", "regions.lesion": {"x": ["470 um", "730 um"]}}
    changes["cells.neuron.volume_fraction"] = {"default": 0.8, "lesion": 0}
    changes["output.probes"] = {f"at{x}": [f"{x} um"] for x in range(420, 530, 5)}
    case = box(edfem.read_case("ellingsrud2021"), [1200], [3], adapt=True)
    with pytest.warns(edfem.ModelWarning) as caught:  # of the jump that forms on the edge
        result = edfem.simulate(case.replace(changes | {"cells.neuron.mechanisms.trigger": None}))
    assert all("mesh.adapt.finest" in str(own.message) for own in caught)
    assert result.summary["solver"]["mesh_changes"] > 2
    assert np.all(np.diff(result.probes["ecs.Cl"][-1]) < 0)
    with pytest.warns(edfem.ModelWarning, match="cuts through the cell"):  # of the probe on it
        fractions = result.probes["neuron.volume_fraction"][-1].values
    assert fractions[:5] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_front_that_its_far_tail_pulls(dimension):
    """Fisher's front lags behind 2 sqrt(D k) t by 1.5 sqrt(D / k) ln t (Bramson 1978).

    After some 35 e-foldings the rounding ahead of it has grown up too, so the run ends sooner.
    """
    changes = {"reactions__release__rate": "K * (1 - K/mM) / s", "time__end": "27 s"}
    changes |= {
        "ecs__initial__K": "where(x < 50*um, 1, 0) * mM",
        "reactions__release__define": None,
    }
    case = bistable([2400, 60][:dimension], [6, 1][:dimension], **changes)
    arrival = edfem.simulate(case).front("ecs.K", 0.5).arrival
    first, last = (arrival[arrival.x == x].mean().item() for x in (800, 1200))
    way = np.sqrt(1960 / 1.6**2) * (2 * (last - first) - 1.5 * np.log(last / first))
    assert way == pytest.approx(400, rel=0.02)


def test_growth_that_begins_after_its_traces_have_spread_is_warned_of():
    changes = {"ecs__initial__K": "where(x < 100*um, 1, 0) * mM", "time__end": "25 s"}
    growth = {"in": "ecs", "equation": "-> K", "rate": "K * (1 - K/mM) / s"}
    case = bistable(
        [3000], [10], reactions={"late": growth | {"during": ["20 s", "25 s"]}}, **changes
    )
    with pytest.warns(edfem.ModelWarning, match="from t = 20 s the least traces multiply"):
        edfem.simulate(case)
