"""Meshes of triangles in 3D."""

from mpi4py import MPI

import numpy as np
import pytest

import edfem
from curved import pleated, sphere, written
from support import D, F, R, doubtful, refusal, salt, saved, simulate_on, succeed

pytestmark = pytest.mark.filterwarnings("ignore:output.probes.*off the surface")
RADIUS = 100.0
SALT = 2 * D["Na"] * D["Cl"] / (D["Na"] + D["Cl"]) / 1.6**2 * 1e12  # um^2/s


def harmonic(mesh, **changes):
    """Salt in the pattern of the second spherical harmonic."""
    initial = {"Na": "140*mM + 1*mM * (3 * (z / (100*um))**2 - 1)", "Cl": "electroneutral"}
    probes = {"pole": ["0 um", "0 um", "104 um"], "side": ["0 um", "97 um", "0 um"]}
    case = salt(ecs__initial=initial, time__end="2 s", time__tolerance=1e-5)
    return case.replace({"mesh": mesh, "output": {"every": "2 s", "probes": probes}} | changes)


def require_decay(result):
    spread = result.probes["ecs.Na"].sel(probe="pole") - result.probes["ecs.Na"].sel(probe="side")
    assert np.log(spread[0] / spread[1]) / 2 == pytest.approx(6 * SALT / RADIUS**2, rel=5e-3)


def test_a_spherical_harmonic_decays_at_its_rate():
    result = edfem.simulate(harmonic(written("ball.vtu", *sphere(RADIUS, 4000))))
    require_decay(result)
    assert result.probes.z.values == pytest.approx([RADIUS, 0], abs=0.2)
    assert result.integral("ecs.volume_fraction")[0] == pytest.approx(
        0.8 * np.pi * RADIUS**2, rel=2e-3
    )
    assert result.integral("ecs.Na").units == "mM um^2"
    assert result.summary["conservation"]["ions"] < 1e-10

    end, size = result.fields.isel(time=-1), np.exp(-12 * SALT / RADIUS**2)
    normal = np.column_stack([end.x, end.y, end.z]) / RADIUS
    slope = 6 * size * normal[:, 2:] * ([0, 0, 1] - normal[:, 2:] * normal) / RADIUS
    assert (end["ecs.Na.flux"].values + SALT * slope).std() < 0.01 * SALT * slope.std()
    junction = 1e3 * R * 300 / F * (D["Cl"] - D["Na"]) / (D["Cl"] + D["Na"]) * 3 * size / 140
    for name in ("ecs.potential", "ecs.potential.diffusion"):
        assert -result.probes[name][-1].diff("probe") == pytest.approx(junction, rel=0.01)
    with pytest.warns(edfem.ModelWarning, match="one lies 1.* um off the surface"):
        found = result.sample([[0, 0, 0], [0, 0, 101]])["ecs.Na"][0]
    assert found.isnull().values.tolist() == [1, 0]


@pytest.mark.parametrize("name", ["lh.pial", "a.surf.gii", "a.gii.gz", "a.stl", "a.ply", "a.obj"])
def test_formats(name):
    points, triangles = sphere(RADIUS, 60)
    sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    edfem.simulate(harmonic(written(name, points, triangles)), "out")
    again = edfem.simulate("out/case.toml")
    assert again.integral("ecs.volume_fraction")[0] == pytest.approx(0.2 * area, rel=1e-6)


def test_a_surface_from_python_with_degree_2():
    import basix.ufl
    import dolfinx

    points, triangles = sphere(RADIUS, 1500)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, triangles.astype(int), element, points)
    require_decay(edfem.simulate(harmonic({"unit": "um", "degree": 2}), "out", mesh=mesh))
    assert "a surface in 3D" in succeed("check", "out/case.toml").stdout


@pytest.mark.mpi
def test_on_two_ranks():
    simulate_on(2, harmonic(written("ball.vtu", *sphere(RADIUS, 4000))), "out")
    require_decay(edfem.load("out"))


@doubtful
def test_a_pleated_sheet_has_the_front_of_the_flat_one():
    case, found = edfem.read_case("ellingsrud2021"), []
    for degrees in (0, 50):
        points, triangles = pleated(400, 20, 40, 2, 5, degrees)
        trigger = f"where(x < {25 * np.cos(np.radians(degrees))}*um, 3, 0) * S/m**2"
        changes = {"mesh": written("sheet.vtu", points, triangles), "time.end": "4 s"}
        changes |= {
            "output": {"every": "20 ms"},
            "cells.neuron.mechanisms.trigger.parameters.g": trigger,
        }
        front = edfem.simulate(case.replace(changes)).front("ecs.K", "10 mM")
        found.append(front.isel(node=np.lexsort((front.y, front.x))[30:75]))
    flat, folded = found
    assert folded.arrival.values == pytest.approx(flat.arrival.values, rel=2e-3)
    assert folded.speed.values == pytest.approx(flat.speed.values, rel=5e-3)


@pytest.mark.parametrize(
    ("thickness", "flux"), [({"thickness": "20 um"}, "2e-15 mol/s"), ({}, "1e-10 mol/s/m")]
)
def test_a_point_source_is_spread_over_the_thickness(thickness, flux):
    puff = {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "at": ["0 um", "103 um", "9 um"]}
    mesh = written("ball.vtu", *sphere(RADIUS, 300)) | thickness
    result = edfem.simulate(harmonic(mesh, **{"sources.puff": puff | {"flux": flux}}))
    assert np.ptp(result.integral("ecs.Na.amount").values) == pytest.approx(200, rel=1e-6)


def test_a_ball_cuts_its_cap_out_of_the_surface():
    cap = {"centre": ["0 um", "0 um", "100 um"], "radius": "37 um"}
    result = edfem.simulate(
        harmonic(written("a.vtu", *sphere(RADIUS, 2000)), **{"regions.cap": cap})
    )
    assert result.integral("ecs.volume_fraction", "cap")[0] == pytest.approx(
        0.2 * np.pi * 37**2, rel=3e-3
    )


def test_mistakes_are_named():
    case = harmonic(written("ball.vtu", *sphere(RADIUS, 300)))
    assert "pole: moved by 4" in succeed("check", saved(case)).stdout

    def message(changes):
        return refusal(edfem.simulate, case.replace(changes))

    assert "far from the surface" in message({"output.probes.pole": ["0 um", "0 um", "50 um"]})
    puff = {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "flux": "1e-15 mol/s"}
    assert "mesh.thickness" in message({"sources.puff": puff | {"at": ["0 um", "100 um", "0 um"]}})
    assert "no part of the mesh's outer surface" in message(
        {"boundaries.b": {"type": "bath", "side": "all"}}
    )
    assert "goes with a 2D mesh" in refusal(edfem.simulate, salt(mesh__thickness="1 um"))
