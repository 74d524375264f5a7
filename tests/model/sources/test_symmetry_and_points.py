"""Symmetries, graded boxes, point sources and integrals."""

import numpy as np
import pytest
from scipy.special import erfc

import edfem
from support import DATA, F, box, difference, errors_against, refusal, salt, saved, succeed

Q, D_STAR = 1e-13, 1e-9 / 1.6**2


def tracer(size, divisions, ratio=20, **mesh):
    at = ["0 um"] * len(size)
    case = salt(
        ions={"dye": {"valence": 0, "diffusivity": "1e-9 m^2/s"}},
        ecs__initial={"dye": "0.1 mM"},
        time__end="10 s",
        output__every="5 s",
    )
    source = {"type": "constant", "ions": {"dye": 1}, "at": at, "flux": f"{Q} mol/s"}
    mesh = {"size": [f"{x} um" for x in size], "divisions": divisions, **mesh}
    mesh["grading"] = {"towards": at, "ratio": ratio}
    return case.replace({"mesh": mesh, "sources.pipette": source})


@pytest.mark.parametrize(
    ("case", "direction", "share", "within"),
    [
        (lambda: tracer([500], [150], symmetry="spherical"), [1], 1, 0.005),
        (lambda: tracer([500], [30], symmetry="spherical", degree=2), [1], 1, 0.005),
        (lambda: tracer([400] * 2, [50] * 2, symmetry="cylindrical"), [0.6, 0.8], 2, 0.02),
        (lambda: tracer([400] * 2, [50] * 2, symmetry="cylindrical"), [0, 1], 2, 0.02),
        (
            lambda: tracer([400] * 2, [60] * 2, symmetry="cylindrical", cell="triangle"),
            [1, 0],
            2,
            0.02,
        ),
        (lambda: tracer([300] * 3, [24] * 3), [0.48, 0.6, 0.64], 8, 0.02),
    ],
)
def test_nicholsons_point_source(case, direction, share, within):
    """At a corner, the mesh holds only a share of the space around the source."""
    result, r = edfem.simulate(case()), np.array([50e-6, 100e-6])
    expected = share * Q / (4 * np.pi * D_STAR * 0.2 * r) * erfc(r / (2 * np.sqrt(D_STAR * 10)))
    found = result.sample(np.outer(1e6 * r, direction))["ecs.dye.deviation"][-1]
    assert found.values == pytest.approx(expected, rel=within)
    amount = result.integral("ecs.dye.amount")
    assert amount.units == "mM um^3" and amount[-1] - amount[0] == pytest.approx(
        1e18 * Q * 10, rel=1e-9
    )


@pytest.mark.parametrize(("shape", "symmetry"), [("disc", "cylindrical"), ("ball", "spherical")])
def test_radial_references(paper, shape, symmetry):
    changes = {
        "mesh.symmetry": symmetry,
        "mesh.divisions": [200],
        "regions.input.x": ["0 um", "60 um"],
    }
    result = edfem.simulate(paper.replace(changes))
    assert max(errors_against(result, f"{shape}.csv")[0].values()) < 0.02
    assert max(result.summary["conservation"][name] for name in ("ions", "charge")) < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_volumes_and_areas_about_an_axis(cell, degree):
    regions = {
        "ball": {"centre": ["0 um", "41 um"], "radius": "27 um"},
        "tube": {"x": ["13 um", "52 um"]},
    }
    salted = {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "flux": "2 mM/s", "region": "ball"}
    case = box(salt(), (60, 100), [9, 12], symmetry="cylindrical", cell=cell, degree=degree)
    result = edfem.simulate(case.replace({"regions": regions, "sources.salt": salted}))
    ball, tube = 4 / 3 * np.pi * 27**3, np.pi * (52**2 - 13**2) * 100
    assert result.integral("ecs.volume_fraction", "tube").values == pytest.approx(0.2 * tube)
    assert result.mean("ecs.Na.deviation")[-1] == pytest.approx(
        10 * ball / (np.pi * 60**2 * 100), rel=2e-4
    )
    assert "did you mean 'tube'" in refusal(result.mean, "ecs.Na", "tub")


def test_a_current_through_a_sphere():
    anode = {"type": "current", "side": "x_max", "ion": "Na", "current_density": "-0.01 A/m^2"}
    current = f"{0.01 * 4 * np.pi * 1e-8} A"
    pipette = {"type": "current", "ion": "Cl", "at": ["0 um"], "current": current}
    case = salt(mesh__symmetry="spherical", boundaries__anode=anode, sources__pipette=pipette)
    lost = -edfem.simulate(case).integral("ecs.Na.deviation")[-1] * 0.2e-18
    assert lost == pytest.approx(0.01 * 4 * np.pi * 1e-8 / F, rel=1e-8)
    assert "axis" in refusal(edfem.simulate, case.replace({"boundaries.anode.side": "x_min"}))
    fast, plain = (
        edfem.simulate(case.replace({"solver.assembly": way})) for way in ("fast", "plain")
    )
    assert difference(fast.fields, plain.fields, ["ecs.Na", "ecs.potential"]) < 1e-3


def scattered(degree):
    places = [[33.3, 41, 12], [50, 50, 50], [100, 100, 100]]
    sources = {
        f"s{i}": {"type": "formula", "ions": {"Na": 1, "Cl": 1}, "at": [f"{x} um" for x in at]}
        | {"flux": "1e-14*mol/s * t/s"}
        for i, at in enumerate(places)
    }
    mesh = {"file": DATA / "meshes/tetrahedra.msh", "unit": "um", "degree": degree}
    return salt(mesh=mesh, sources=sources)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_point_sources_are_exact_in_total(degree, ranks):
    succeed("run", saved(scattered(degree)), "-o", "out", "--no-plot", ranks=ranks)
    amount = edfem.load("out").integral("ecs.Na.amount")
    assert amount[-1] - amount[0] == pytest.approx(1.5e4, rel=1e-9)


def test_a_graded_box_has_a_node_at_its_focus():
    x = edfem.simulate(salt(mesh__grading={"towards": ["30 um"], "ratio": 10})).fields.x.values
    sizes = np.diff(x)
    assert x[sizes.argmin() + np.arange(2)].tolist().count(30) == 1 and x[-1] == 100
    assert sizes.max() / sizes.min() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sources.pipette.at": ["600 um"]}, "sources.pipette.at: it is outside"),
        ({"mesh.symmetry": None}, "set mesh.symmetry"),
        ({"sources.pipette.at": ["0 um", "0 um"]}, "one coordinate per axis"),
        ({"mesh.grading.towards": "y_min"}, "grading.towards"),
        ({"regions.r": {"x": ["0 um", "9 um"]}, "sources.pipette.region": "r"}, "neither region"),
    ],
)
def test_mistakes(changes, words):
    assert words in refusal(
        lambda: edfem.simulate(tracer([500], [20], symmetry="spherical").replace(changes))
    )


def test_integrals_of_a_result_from_the_first_release():
    result = edfem.load(DATA / "stored/3cc9e2d-paper")
    assert result.integral("ecs.K").values == pytest.approx(
        result.fields["ecs.K"].integrate("x").values
    )
