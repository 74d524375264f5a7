"""What is far smaller than a cell of the given mesh is found before the first step."""

import numpy as np
import pytest
from scipy.special import erf, erfc, exp1

import edfem
from support import DATA, F, fault, salt

D = 500.0  # um^2/s
SPOT = np.array([1130.0, 1710.0, 640.0])


def dye(dimension, **changes):
    """In one cell of 3 mm, with a probe 30 um from the spot."""
    beside = SPOT + [30, 0, 0]
    data = {
        "temperature": "300 K",
        "mesh": {"size": ["3 mm"] * dimension, "divisions": [1] * dimension, "adapt": True},
        "ions": {"dye": {"valence": 0, "diffusivity": f"{D} um^2/s"}},
        "ecs": {"volume_fraction": 0.2, "tortuosity": 1, "initial": {"dye": "0 mM"}},
        "time": {"end": "2 s"},
        "output": {"every": "1 s", "probes": {"beside": at(beside[:dimension])}},
    }
    return edfem.Case(data).replace({key.replace("__", "."): v for key, v in changes.items()})


def at(point):
    return [f"{x} um" for x in point]


def probed(result, name="ecs.dye"):
    return result.probes[name].sel(probe="beside")


@pytest.mark.parametrize("dimension", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_an_initial_cloud(dimension):
    squares = " + ".join(
        f"({a} - {c}*um)**2" for a, c in zip("xyz"[:dimension], SPOT, strict=False)
    )
    result = edfem.simulate(
        dye(dimension, ecs__initial__dye=f"exp(-({squares}) / (40*um)**2) * mM")
    )
    width = 40**2 + 4 * D * np.arange(3)
    exact = (40**2 / width) ** (dimension / 2) * np.exp(-(30**2) / width)
    assert probed(result).values == pytest.approx(exact, rel=0.02)
    flux = probed(result, "ecs.dye.flux")[1:].values.reshape(2, -1)[:, 0]
    assert flux == pytest.approx((D * 60 / width * exact)[1:], rel=0.06)
    amount = result.integral("ecs.dye").values
    assert amount == pytest.approx((np.pi**0.5 * 40) ** dimension, rel=0.01)
    assert result.summary["conservation"]["ions"] < 1e-10
    if dimension < 3:  # tetrahedra undershoot a little, and a result saves that as zero
        assert amount == pytest.approx(amount[0], rel=1e-10)


def test_a_late_source_in_a_small_region():
    region = {"x": at(SPOT[0] + [-10, 10]), "y": at(SPOT[1] + [-10, 10])}
    puff = {"type": "constant", "ions": {"dye": 1}, "flux": "200 mM/s", "region": "spot"}
    puff["during"] = ["0.995 s", "1.005 s"]
    result = edfem.simulate(dye(2, regions={"spot": region}, sources={"puff": puff}))
    reach = np.sqrt(4 * D)
    exact = 10 * (erf(40 / reach) - erf(20 / reach)) / 2 * erf(10 / reach)
    assert probed(result)[-1] == pytest.approx(exact, rel=0.02)
    assert result.integral("ecs.dye")[-1] == pytest.approx(10 * 400, rel=1e-9)


def test_a_line_source():
    pipette = {"type": "constant", "ions": {"dye": 1}, "flux": "1e-9 mol/m/s", "at": at(SPOT[:2])}
    result = edfem.simulate(dye(2, sources={"pipette": pipette}))
    exact = 1e3 / (4 * np.pi * 0.2 * D) * exp1(30**2 / (4 * D * np.array([1, 2])))
    assert probed(result)[1:].values == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_a_point_source():
    pipette = {"type": "constant", "ions": {"dye": 1}, "flux": "1e-13 mol/s", "at": at(SPOT)}
    result = edfem.simulate(dye(3, sources={"pipette": pipette}))
    exact = 1e5 / (4 * np.pi * 0.2 * D * 30) * erfc(30 / np.sqrt(4 * D * np.array([1, 2])))
    assert probed(result)[1:].values == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_a_bath_on_a_tagged_side_washes_in():
    mesh = {"file": DATA / "meshes/triangles_4.1_binary.msh", "unit": "mm", "adapt": True}
    bath = {"type": "bath", "tag": "surface", "concentrations": {"dye": "1 mM"}}
    changes = {"boundaries": {"wash": bath}, "output__probes": {"beside": at([4000, 7000])}}
    changes |= {"time__end": "20000 s", "output__every": "10000 s"}
    result = edfem.simulate(dye(2, mesh=mesh | {"adapt": {"finest": "0.2 mm"}}, **changes))
    exact = erfc(4000 / np.sqrt(4 * D * np.array([1e4, 2e4])))
    assert probed(result)[1:].values == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(("density", "width"), [(1, 0.01), (100, 0.001)])
def test_a_brief_pulse_from_an_electrode(density, width):
    """K+ is a trace in salt, so it stays in a layer of a few micrometres."""
    electrode = {"type": "current", "side": "x_min", "ion": "K"}
    electrode |= {"current_density": f"{density} A/m^2", "during": [f"{width} s", f"{2 * width} s"]}
    case = salt(
        ions__K={"valence": 1, "diffusivity": "1960 um^2/s"},
        ecs__initial={"Na": "300 mM", "K": "3 mM", "Cl": "303 mM"},
        mesh={"size": ["1 mm"], "divisions": [4], "adapt": True},
        boundaries={"electrode": electrode, "far": {"type": "bath", "side": "x_max"}},
        time__end=f"{2 * width} s",
    )
    exact = 2 * density / F / 0.2 * np.sqrt(width / np.pi / (1.96e-9 / 1.6**2))
    assert edfem.simulate(case).fields["ecs.K"][-1, 0] - 3 == pytest.approx(exact, rel=0.03)


def test_a_law_that_acts_in_a_window_of_a_straight_field():
    case = dye(
        1, ions__made={"valence": 0, "diffusivity": f"{D} um^2/s"}, ecs__initial__made="0 mM"
    )
    rate = "exp(-((dye - 0.37*mM) / (0.02*mM))**2) * mM/s"
    changes = {"reactions.window": {"in": "ecs", "equation": "-> made", "rate": rate}}
    result = edfem.simulate(case.replace(changes | {"ecs.initial.dye": "x / (3*mm) * mM"}))
    assert result.mean("ecs.made")[-1] == pytest.approx(2 * 0.02 * np.sqrt(np.pi), rel=0.01)


@pytest.mark.parametrize(
    ("shape", "width"),
    [
        ("exp(-({away} / 10)**2 * {one})", 10 * np.sqrt(np.pi)),
        ("1 / (1 + exp(({away} - 10) / 2 + {one} - 1))", 4 * np.log1p(np.exp(5))),
        ("max(0, 1 - {away} * {one} / 10)", 10),
    ],
)
def test_a_spot_whose_shape_follows_the_solution(shape, width):
    shape = shape.format(away=f"abs(x / um - {SPOT[0]})", one="ecs.even / mM")
    spot = {"type": "formula", "ions": {"dye": 1}, "flux": f"0.2*mM/s * {shape}"}
    even = {"valence": 0, "diffusivity": f"{D} um^2/s"}
    result = edfem.simulate(dye(1, ions__even=even, ecs__initial__even="1 mM", sources__spot=spot))
    assert result.integral("ecs.dye")[-1] == pytest.approx(2 * width, rel=0.02)


@pytest.mark.parametrize(
    "shape",
    [
        "where(r <= 100*um and t <= 2*s, cos(pi*r/(200*um))**2 * sin(pi*t/(2*s)), 0)",
        "where(r > 100*um, 0, cos(pi*r/(200*um))**2) * sin(pi*t/(2*s))",
        "(r <= 100*um) * sin(pi*t/(2*s)) * cos(pi*r/(200*um))**2",
    ],
)
@pytest.mark.slow
def test_a_wave_is_resolved_only_where_it_has_an_effect(shape):
    result = edfem.simulate(fault("adapt-unused-branch", sources__spot__flux=f"{shape} * mM/s"))
    area = np.pi / 2 * 100**2 * (1 / 4 - 1 / np.pi**2)
    dose = area * 2 / np.pi * (1 - np.cos(np.pi * 0.01 / 2))
    amount = result.integral("ecs.X.amount").values
    assert amount[-1] - amount[0] == pytest.approx(dose, rel=0.01)
    assert result.summary["most_nodes"] < 2000


def test_a_node_on_a_wall_lies_exactly_on_it():
    mesh = {"size": ["3387 um", "2258 um"], "divisions": [3, 2], "adapt": True}
    result = edfem.simulate(dye(2, mesh=mesh, ecs__initial__dye="sqrt(x * y) / mm * mM"))
    assert result.fields["ecs.dye"][0].min() == 0
