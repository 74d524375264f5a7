"""Totals are exact where regions end, on any mesh."""

import numpy as np
import pytest

import edfem
from support import F, box, doubtful, fault, salt

pytestmark = doubtful  # most of these meshes are too coarse for their regions

MESHES = {
    "edges on nodes": ([400], [20], {}),
    "edges in cells": ([400], [7], {}),
    "within one cell": ([400], [3], {}),
    "degree 2": ([400], [7], {"degree": 2}),
    "triangles": ([400, 1], [7, 2], {"cell": "triangle"}),
}
BY_LAYER = {"default": 0.2, "layer": 0.05}


def gain(result, name="ecs.K.amount"):
    return float(result.integral(name)[-1] - result.integral(name)[0])


@pytest.mark.parametrize("mesh", MESHES)
def test_a_source_per_area_of_a_dense_layer_gives_its_whole_dose(mesh):
    size, divisions, others = MESHES[mesh]
    case = fault("layer-edge-totals", ecs__volume_fraction=BY_LAYER)
    result = edfem.simulate(box(case, size, divisions, **others))
    assert gain(result) == pytest.approx(40, rel=1e-8)
    assert result.integral("neuron.membrane_density", "layer")[0] == pytest.approx(40e6)
    assert result.integral("ecs.K.amount", "layer")[0] == pytest.approx(3 * 0.05 * 40)
    assert result.mean("ecs.volume_fraction", "layer")[0] == pytest.approx(0.05)


@pytest.mark.parametrize("mesh", MESHES)
def test_a_bolus_in_a_tight_layer_spreads_to_its_true_mean(mesh):
    size, divisions, others = MESHES[mesh]
    case = box(fault("layer-edge-totals", "bolus.toml"), size, divisions, **others)
    mean = 10 * 0.05 * 40 / (0.05 * 40 + 0.2 * 360)
    assert edfem.simulate(case).fields["ecs.X"][-1].values == pytest.approx(mean, rel=1e-5)


def by_region(default, layer, unit):
    return {"default": f"{default}*{unit}", "layer": f"{layer}*{unit}"}


FLUX = by_region(0.1, 1, "umol/m**2/s")
EXCHANGE = {"type": "formula", "ions": {"K": 1, "Na": -1}}
MECHANISM = "cells.neuron.mechanisms.leak"
SOURCE = EXCHANGE | {"per_area_of": "neuron"}
WHOLE = 40 + 0.1 * 0.1 * 360  # mM um in a second, inside the layer and outside it
WAYS = {
    "a constant": ({"sources.firing.region": None, "sources.firing.flux": FLUX}, WHOLE),
    "a dose": ({"sources.firing": SOURCE | {"flux": "2*j*t/s", "parameters": {"j": FLUX}}}, WHOLE),
    "a value in time": (
        {
            "sources": {},
            MECHANISM: EXCHANGE
            | {"flux": "j", "parameters": {"j": by_region(0.2, 2, "t*umol/m**2/s**2")}},
        },
        WHOLE,
    ),
    "a square": (
        {
            "sources": {},
            MECHANISM: EXCHANGE | {"flux": "j**2/(umol/m**2/s)", "parameters": {"j": FLUX}},
        },
        40 + 0.01 * 0.1 * 360,
    ),
    "confined": (
        {
            "sources": {},
            MECHANISM: EXCHANGE | {"flux": "j", "parameters": {"j": FLUX}, "region": "layer"},
        },
        40,
    ),
    "through another flux": (
        {
            MECHANISM: EXCHANGE | {"flux": "1*umol/m**2/s", "region": "layer"},
            "sources.firing": SOURCE | {"flux": "neuron.leak.flux"},
        },
        80,
    ),
    "a region that overlaps it": (
        {
            "regions.half": {"x": ["190 um", "400 um"]},
            "sources.firing.region": "half",
            "sources.firing.flux": FLUX,
        },
        30 + 0.1 * 0.1 * 180,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_several_values_may_change_at_one_edge(way):
    changes, expected = WAYS[way]
    case = fault("layer-edge-totals", mesh__divisions=[7], time__tolerance=1e-7).replace(changes)
    assert gain(edfem.simulate(case)) == pytest.approx(expected, rel=1e-5)


def test_a_reaction_runs_in_its_regions_own_volume():
    making = {"equation": "-> X", "forward": by_region(1, 3, "mM/s"), "in": "ecs"}
    case = fault("layer-edge-totals", "bolus.toml", reactions__making=making, time__end="1 s")
    result = edfem.simulate(case.replace({"mesh.divisions": [7]}))
    assert gain(result, "ecs.X.amount") == pytest.approx(3 * 0.05 * 40 + 0.2 * 360)


def test_a_current_charges_the_true_capacitance():
    case = fault(
        "layer-edge-totals",
        mesh__divisions=[7],
        cells__neuron__capacitance=by_region(1, 3, "uF/cm**2"),
        cells__neuron__transport=True,
        cells__neuron__tortuosity=1,
        sources__firing__ions={"K": 1},
        sources__firing__out_of="neuron",
        sources__firing__during=["0 s", "10 ms"],
    )
    farads = 0.03 * 1e6 * 40 + 0.01 * 1e5 * 360
    volts = edfem.simulate(case).fields["neuron.v_m"][-1].values
    assert volts == pytest.approx(-70 - 1e3 * 0.4 * F / farads, abs=0.05)


@pytest.mark.parametrize(
    ("mesh", "ball"),
    [
        ({"size": ["400 um"] * 2, "divisions": [5, 4]}, np.pi * 70**2),
        ({"size": ["400 um"] * 3, "divisions": [3, 2, 2]}, 4 / 3 * np.pi * 70**3),
    ],
)
def test_a_ball_that_a_layer_cuts_in_half(mesh, ball):
    centre = ["180 um"] * len(mesh["size"])
    case = fault(
        "layer-edge-totals",
        mesh=mesh,
        output__probes={},
        regions={
            "layer": {"x": ["180 um", "400 um"]},
            "ball": {"centre": centre, "radius": "70 um"},
        },
        sources__firing__region="ball",
    )
    assert gain(edfem.simulate(case)) == pytest.approx(ball * (1 + 0.1) / 2, rel=2e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_shell(degree):
    case = fault(
        "layer-edge-totals", mesh__divisions=[7], mesh__symmetry="spherical", mesh__degree=degree
    )
    assert gain(edfem.simulate(case)) == pytest.approx(4 / 3 * np.pi * (220**3 - 180**3))


def test_a_region_that_acts_on_nodes_outside_it_is_reported():
    with pytest.warns(edfem.ModelWarning, match="mechanisms.byregion: .* nodes outside it"):
        edfem.simulate(fault("region-on-two-nodes"))


@doubtful
def test_two_edges_in_one_shell_of_degree_2():
    case = fault(
        "layer-edge-totals",
        mesh={"size": ["400 um"], "divisions": [7], "symmetry": "spherical", "degree": 2},
        regions__part={"x": ["200 um", "300 um"]},
        sources__firing__region="part",
    )
    dose = 4 / 3 * np.pi * (220**3 - 200**3 + 0.1 * (300**3 - 220**3))
    assert gain(edfem.simulate(case)) == pytest.approx(dose)


def test_a_barrier_that_cuts_triangles_is_reported():
    def barrier(*ends):
        regions = {"wall": {"x": [f"{x} um" for x in ends]}}
        tortuosity = {"default": 1.6, "wall": 16}
        case = salt(regions=regions, ecs__tortuosity=tortuosity)
        return box(case, [100, 20], [10, 2], cell="triangle")

    edfem.simulate(barrier(40, 50))
    with pytest.warns(edfem.ModelWarning, match="ecs.tortuosity: .* times too much"):
        edfem.simulate(barrier(45, 55))


@pytest.mark.slow
def test_a_region_in_a_corner_holds_the_nodes_on_the_surface():
    """Their coordinates are zero only to rounding. Left out, they would bring a warning."""
    case = edfem.read_case("cube").replace({"mesh.divisions": [10] * 3, "time.end": "101 s"})
    assert edfem.simulate(case).summary["status"] == "complete"
