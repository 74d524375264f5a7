"""Mechanisms that sit on a surface."""

from pathlib import Path

import numpy as np
import pytest
from model.tissue.test_absent import sealed

import edfem
from support import (
    MECHANISMS,
    doubtful,
    errors_against,
    refusal,
    saved,
    simulate_on,
    succeed,
)

FEET = f"{MECHANISMS}.feet"
pytestmark = doubtful


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_the_built_in_slice_agrees_with_the_independent_solver(method):
    result = edfem.simulate(edfem.read_case("slice").replace({"solver.method": method}))
    errors, _ = errors_against(result, "slice_end_feet.csv")
    assert max(errors.values()) < 0.02
    flux = result.probes["astrocyte.end_feet.flux"].sel(time=40)
    drive = (result.probes["astrocyte.v_m"] - result.probes["astrocyte.E.K"]).sel(time=40)
    assert flux.isnull().values.tolist() == [True, True, False, True]
    assert flux[2] == pytest.approx(2e4 * 1e3 * drive[2].item() / 96485.33212)


def dye_case(surface, regions, mesh=None, absent=("saline",), **keys):
    """Cells let a dye out through the surface, at 1 umol/m^2/s times a gate that is half open."""
    feet = {
        "type": "formula",
        "ions": {"dye": 1},
        "flux": "2e-6*mol/m**2/s * g",
        "surface": surface,
    }
    feet |= {"gates": {"g": {"steady": "0.5", "tau": "1 s"}}} | keys
    changes = {
        "ions.dye": {"valence": 0, "diffusivity": "1e-9 m^2/s"},
        "ecs.initial.dye": "0 mM",
        "ecs.volume_fraction": 0.2,
        "ecs.tortuosity": 1.6,
        "cells.astrocyte.initial.dye": "10 mM",
        "cells.astrocyte.volume_fraction": {"default": 0.4} | dict.fromkeys(absent, 0),
        "regions": {name: um(shape) for name, shape in regions.items()},
        "sources": {},
        "time.end": "0.1 s",
        "output": {"every": "0.1 s"},
        FEET: feet,
    }
    return sealed().replace(changes | ({"mesh": mesh} if mesh else {}))


def um(shape):
    def text(value):
        return [text(entry) for entry in value] if isinstance(value, list) else f"{value} um"

    return {key: value if key == "tag" else text(value) for key, value in shape.items()}


def sheet(cell="quadrilateral", **more):
    return {"size": ["100 um", "80 um"], "divisions": [10, 8], "cell": cell} | more


def block(cell):
    return {"size": ["100 um", "80 um", "60 um"], "divisions": [10, 8, 6], "cell": cell}


def area_of(result):
    """From the dye that has come out, which must also be the integral of the flux."""
    area = result.integral("ecs.dye.amount")[-1].item() / 0.1
    assert result.integral("astrocyte.feet.flux")[-1] == pytest.approx(area, rel=1e-6)
    assert result.mean("astrocyte.feet.g").values == pytest.approx(0.5)
    return area


SALINE = {"region": "saline"}
AREAS = {
    "cut line": (1, SALINE, {"saline": {"x": [153.7, 250]}}),
    "both ends": (2, SALINE, {"saline": {"x": [100, 153.7]}}),
    "a side": (1, {"side": "all"}, {"saline": {"x": [150, 250]}}),
    "from the tissue": (1, {"region": "a"}, {"saline": {"x": [150, 250]}, "a": {"x": [0, 150]}}),
    "sphere": (
        4 * np.pi * 153.7**2,
        SALINE,
        {"saline": {"x": [153.7, 250]}},
        {"size": ["250 um"], "divisions": [25], "symmetry": "spherical"},
    ),
    "rectangle": (2 * 37 + 2 * 30, SALINE, {"saline": {"x": [23, 60], "y": [20, 50]}}, sheet()),
    "disc": (
        2 * np.pi * 27,
        SALINE,
        {"saline": {"centre": [51, 42], "radius": 27}},
        sheet("triangle"),
    ),
    "cylinder": (
        2 * np.pi * 63 * 80,
        SALINE,
        {"saline": {"x": [63, 100]}},
        sheet(symmetry="cylindrical"),
    ),
    "above a lesion": (
        100 - 34,
        SALINE,
        {"saline": {"y": [60, 80]}, "core": {"x": [23, 57], "y": [25, 60]}},
        sheet("triangle"),
        ("saline", "core"),
    ),
    "cells on both sides": (80, SALINE, {"saline": {"x": [43, 100]}}, sheet(), ()),
    "ball": (
        4 * np.pi * 24**2,
        SALINE,
        {"saline": {"centre": [51, 42, 31], "radius": 24}},
        block("hexahedron"),
    ),
    "face": (63 * 60, {"side": "y_max"}, {"saline": {"x": [63, 100]}}, block("tetrahedron")),
}


@pytest.mark.parametrize("name", AREAS)
def test_the_flux_is_per_area_of_the_surface(name):
    expected, *given = AREAS[name]
    is_round = name in ("disc", "ball")
    assert area_of(edfem.simulate(dye_case(*given))) == pytest.approx(
        expected, rel=2e-3 if is_round else 1e-5
    )


def test_a_region_confines_it_along_the_surface():
    regions = {"saline": {"y": [63, 80]}, "part": {"x": [12, 47]}}
    result = edfem.simulate(dye_case(SALINE, regions, sheet(), region="part"))
    assert area_of(result) == pytest.approx(35, rel=1e-5)


def tagged(folder):
    """A rectangle whose cells beyond x = 60 have the tag 2, and its facets at x = 30 the tag 7."""
    import meshio

    x, y = np.meshgrid(np.arange(0.0, 101, 10), np.arange(0.0, 81, 10), indexing="ij")
    first = np.arange(x.size).reshape(x.shape)[:-1, :-1].ravel()
    quads, lines = first[:, None] + [0, 9, 10, 1], np.arange(27, 35)[:, None] + [0, 1]
    tags = {"tags": [1 + (x.ravel()[first] >= 60), np.full(8, 7)]}
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    meshio.write(
        folder / "mesh.vtu", meshio.Mesh(points, [("quad", quads), ("line", lines)], cell_data=tags)
    )
    return {"file": folder / "mesh.vtu", "unit": "um"}


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_tags_give_surfaces(ranks, tmp_path):
    case = dye_case(SALINE, {"saline": {"tag": 2}}, tagged(tmp_path))
    case = case.replace(
        {
            f"{MECHANISMS}.inner": case.to_dict()["cells"]["astrocyte"]["mechanisms"]["feet"]
            | {"surface": {"tag": 7}}
        }
    )
    simulate_on(ranks, case, "out")
    result = edfem.load("out")
    assert result.integral("ecs.dye.amount")[-1] == pytest.approx(0.1 * 160, rel=1e-5)
    assert result.integral("astrocyte.inner.flux").units == "umol/m^2/s um"


def test_a_pool_on_a_surface_takes_only_the_current_there():
    Path("pool.mod").write_text(
        """NEURON { SUFFIX pool USEION na READ ina WRITE nai }  STATE { nai }  INITIAL { nai = 1 }
        BREAKPOINT { SOLVE s METHOD cnexp }  DERIVATIVE s { nai' = -ina }"""
    )
    inflow = {"type": "formula", "ions": {"Na": -1}, "flux": "0.02*A/m**2 / F", "surface": SALINE}
    pool = {"type": "nmodl", "file": "pool.mod", "surface": SALINE}
    result = edfem.simulate(sealed(**{FEET: inflow, f"{MECHANISMS}.pool": pool}))
    assert result.probes["astrocyte.pool.nai"].sel(probe="surface")[-1] == pytest.approx(
        7, rel=1e-4
    )


def test_check_gives_the_area_and_mistakes_are_named():
    case = dye_case(SALINE, {"saline": {"y": [63, 80]}}, sheet())
    assert "astrocyte.feet: length 100 um" in succeed("check", saved(case)).stdout
    nowhere = case.replace({f"{FEET}.surface": {"side": "y_max"}})
    assert "touches it nowhere" in refusal(edfem.simulate, nowhere)
    assert "give one of" in refusal(case.replace, {f"{FEET}.surface.side": "all"})
    assert "the mesh is 2D" in refusal(case.replace, {f"{FEET}.surface": {"side": "z_max"}})
    reader = {"type": "formula", "ions": {"dye": 1}, "flux": "astrocyte.feet.flux / um"}
    assert "only on its surface" in refusal(case.replace, {"sources.reader": reader})


def test_an_integral_over_a_region_takes_the_part_of_the_surface_in_it():
    disc = {"centre": [50, 40], "radius": 23}
    regions = {"saline": disc, "around": disc | {"radius": 26}, "within": disc | {"radius": 21}}
    regions["half"] = {"x": [0, 50]}
    result = edfem.simulate(dye_case(SALINE, regions, sheet(divisions=[10, 8])))
    found = [result.integral("astrocyte.feet.flux", name)[-1] / (46 * np.pi) for name in regions]
    assert found == pytest.approx([1, 1, 0, 0.5], abs=2e-3)
