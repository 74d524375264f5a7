"""2D and 3D tissue: meshes, regions, anisotropy and jumps."""

import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

import edfem
from edfem._simulation import meshing
from edfem._simulation.discretisation import DiscreteProblem
from support import DATA, MECHANISMS, ROOT, STATE, D, F, R, box, difference, doubtful, refusal, salt

MESHES = DATA / "meshes"


def space_of(case, **options):
    problem = DiscreteProblem(case, meshing.space_of(case, MPI.COMM_SELF, **options))
    problem.space.coverage = problem.tissue.regions.coverage
    return problem.space


@pytest.mark.parametrize(("dimension", "axis"), [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
@pytest.mark.slow
def test_extruded_case_reproduces_1d(paper, paper_result, dimension, axis):
    along = np.eye(dimension, dtype=int)[axis]
    case = paper.replace({"output.probes": {}, "regions": {}, "sources.activity.region": None})
    case = box(case, np.where(along, 300, 7), np.where(along, 100, 2))
    case = case.replace(
        {"regions.input": {"xyz"[axis]: ["0 um", "30 um"]}, "sources.activity.region": "input"}
    )
    line = edfem.simulate(case).line(np.where(along, 0, 2), np.where(along, 300, 2))
    assert difference(line, paper_result.fields, [*STATE, "ecs.potential"]) < 0.02
    flux = line["astrocyte.K.flux"].sel(time=400, axis="xyz"[axis]).values
    assert flux[1:-1] == pytest.approx(paper_result.fields["astrocyte.K.flux"][400, 1:-1], rel=1e-3)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle", "hexahedron", "tetrahedron"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_regions_have_their_true_volume(cell, degree):
    dimension = 2 if cell in ("quadrilateral", "triangle") else 3
    regions = {
        "slab": {"x": ["13.7 um", "41 um"], "y": ["-5 um", "52.1 um"]},
        "ball": {"centre": ["48 um"] * dimension, "radius": "31 um"},
        "speck": {"centre": ["7 um"] * dimension, "radius": "1.5 um"},
    }
    case = box(salt(), [100] * dimension, [5] * dimension, cell=cell, degree=degree)
    space = space_of(case.replace({"regions": regions}))
    ball = np.pi if dimension == 2 else 4 * np.pi / 3
    assert space.integral(space.coverage("slab")) == pytest.approx(
        27.3 * 52.1 * 100 ** (dimension - 2), rel=1e-12
    )
    assert space.integral(space.coverage("ball")) == pytest.approx(ball * 31**dimension, rel=1e-4)
    assert space.integral(space.coverage("speck")) == pytest.approx(ball * 1.5**dimension, rel=1e-4)


def layered(path, upper="upper", surface="surface", **mesh):
    """Two layers in series, between an electrode and a bath."""
    return salt(
        mesh={"file": path, "unit": "um"} | mesh if path else {"unit": "um"},
        regions={"upper": {"tag": upper}},
        ecs__volume_fraction={"default": 0.2, "upper": 0.1},
        boundaries={
            "anode": {"type": "current", "tag": surface, "ion": "Na", "current_density": "5 A/m^2"},
            "bath": {"type": "bath", "side": "x_max"},
        },
        time__end="1 us",
    )


def assert_ohmic(result):
    fields = result.fields.isel(time=0)
    x, conductivity = fields.x.values, F**2 / (R * 300) * (D["Na"] + D["Cl"]) * 140 / 1.6**2
    path = np.minimum(100 - x, 60) / 0.2 + np.maximum(40 - x, 0) / 0.1
    assert fields["ecs.potential"].values == pytest.approx(5e-3 * path / conductivity, abs=2e-4)


@pytest.mark.parametrize(
    "name",
    [
        *(p.name for p in sorted(MESHES.glob("triangles*"))),
        "quadrilaterals.msh",
        "tetrahedra.msh",
        "hexahedra.msh",
    ],
)
def test_gmsh_files_with_named_and_numbered_tags(name):
    assert_ohmic(edfem.simulate(layered(MESHES / name)))
    space = space_of(layered(MESHES / name, upper=3, surface=7))
    assert space.coverage("upper") == pytest.approx(1)
    assert space.whole_volume == pytest.approx(100**space.cell_dimension)


@pytest.mark.parametrize("name", ["triangles_4.1_text.msh", "hexahedra.msh", "tetrahedra.msh"])
def test_degree_2_on_gmsh_files(name):
    assert_ohmic(edfem.simulate(layered(MESHES / name, degree=2)))


def test_mesh_from_python_and_its_saved_xdmf():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [100, 30]], [5, 3])
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 40.1)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.1)
    tags = [dolfinx.mesh.meshtags(mesh, 2, cells, 1), dolfinx.mesh.meshtags(mesh, 1, facets, 7)]
    assert_ohmic(edfem.simulate(layered(None, upper=1, surface=7), "out", mesh=mesh, tags=tags))
    assert_ohmic(edfem.simulate("out/case.toml"))
    assert "mesh.unit" in refusal(edfem.simulate, salt(), mesh=mesh)


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_planar_xdmf_with_three_coordinates(data_format):
    source = meshio.read(MESHES / "triangles_4.1_text.msh", "gmsh")
    blocks = [(kind, source.get_cells_type(kind)) for kind in ("triangle", "line")]
    numbers = [source.get_cell_data("gmsh:physical", kind) for kind, _ in blocks]
    mesh = meshio.Mesh(source.points + [0, 0, 5], blocks, cell_data={"marks": numbers})
    Path("my meshes").mkdir()
    meshio.write("my meshes/é.xdmf", mesh, data_format=data_format)
    assert_ohmic(
        edfem.simulate(layered("my meshes/é.xdmf", tags={"upper": 1, "surface": 7}), "out")
    )
    shutil.rmtree("my meshes")
    assert_ohmic(edfem.simulate("out/case.toml"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"regions.upper.tag": "uper"}, ["regions.upper.tag", "upper (1), lower (2), all (3)"]),
        ({"boundaries.anode.tag": 1}, ["boundaries.anode.tag", "surface (7)"]),
        ({"regions.upper": {"x": ["1 mm", "2 mm"]}}, ["regions.upper", "covers none"]),
        ({"output.probes": {"far": ["50 um", "103 um"]}}, ["output.probes.far", "outside"]),
        ({"output.probes": {"flat": ["50 um"]}}, ["output.probes.flat", "2D"]),
        ({"mesh.unit": "m"}, ["mesh.unit", "100 m across"]),
        ({"solver.closure": "local", "boundaries": {}}, ["solver.closure", "circulate"]),
        ({"ecs.volume_fraction": "0.2 - x / (50*um)"}, ["ecs.volume_fraction", "at x ="]),
        ({"ecs.tortuosity": [[2, 1.5], [1.5, 2]]}, ["ecs.tortuosity", "at least 1"]),
        ({"ecs.tortuosity": [[2, 0.1], [0, 2]]}, ["ecs.tortuosity", "symmetric"]),
    ],
)
def test_mistakes_that_only_the_mesh_reveals(changes, words):
    message = refusal(edfem.simulate, layered(MESHES / "triangles_4.1_text.msh").replace(changes))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("name", ["triangles_2.2_text.msh", "triangles_4.1_binary.msh"])
def test_damaged_mesh_files_are_refused(name):
    data = (MESHES / name).read_bytes()
    for damaged in (data[: len(data) // 2], data[:-40], b"", data[:300] + data[900:]):
        Path("bad.msh").write_bytes(damaged)
        assert "mesh.file" in refusal(lambda: edfem.simulate(layered("bad.msh")))


def test_tortuosity_tensor_spreads_a_spot_along_its_axes():
    rotation = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    case = box(
        salt(
            ions={"dye": {"valence": 0, "diffusivity": "100 um^2/s"}}, ecs__initial={"dye": "1 mM"}
        ),
        (120, 120),
        [48, 48],
    )
    changes = {
        "ecs.initial.dye": "1*mM + 1*mM * exp(-((x - 60*um)**2 + (y - 60*um)**2) / (10*um)**2)",
        "ecs.tortuosity": rotation @ np.diag([1.2, 2.5]) @ rotation.T,
    }
    fields = edfem.simulate(case.replace(changes)).fields
    x = np.array([fields.x, fields.y])
    before, after = (
        np.cov(x, aweights=abs(fields["ecs.dye"][i].values - 1), ddof=0) for i in (0, -1)
    )
    assert after - before == pytest.approx(
        200 * rotation @ np.diag([1.2**-2, 2.5**-2]) @ rotation.T, rel=2e-3
    )


@doubtful
@pytest.mark.parametrize(
    ("cell", "degree", "linear"),
    [("quadrilateral", 1, "multigrid"), ("triangle", 1, "direct"), ("triangle", 2, "multigrid")],
)
def test_jump_in_volume_fraction_conserves_and_stays_at_rest(short, cell, degree, linear):
    changes = {
        "regions.lesion": {"x": ["20 um", "53 um"], "y": ["0 um", "31 um"]},
        "ecs.volume_fraction": {"default": 0.2, "lesion": 0.05},
        "cells.astrocyte.volume_fraction": {"default": 0.4, "lesion": 0.6},
        "cells.astrocyte.membrane_density": "8e6/m * (1 + y / (200*um))",
        "sources.clearance": None,
        "solver.linear": linear,
    }
    case = box(edfem.rest(short), (100, 60), [12, 8], cell=cell, degree=degree).replace(changes)
    case = case.replace(
        {
            "sources.activity": {
                "type": "constant",
                "ions": {"K": 1, "Na": -1},
                "flux": "2 mM/s",
                "region": "input",
                "during": ["1 s", "5 s"],
            }
        }
    )
    result, problem = (
        edfem.simulate(case),
        DiscreteProblem(case, meshing.space_of(case, MPI.COMM_SELF)),
    )
    assert max(np.ptp(result.fields[name][:2].values) for name in STATE) < 1e-6
    fields = result.sample(problem.layout.grid.points)

    def amount(name):
        parts = [
            fields[f"{n}.volume_fraction"] * fields[f"{n}.{name}"] for n in ("ecs", "astrocyte")
        ]
        return problem.space.integral(sum(parts).values)

    assert problem.space.integral(fields["ecs.volume_fraction"][0].values) == pytest.approx(
        1200 - 0.15 * 33 * 31
    )
    for name, sign in (("K", 1), ("Na", -1), ("Cl", 0), ("unit_charge", 0)):
        assert amount(name)[-1] - amount(name)[0] == pytest.approx(sign * 2 * 4 * 30 * 60, abs=1e-5)
    assert abs(problem.space.mean(fields["ecs.potential"].values)).max() < 1e-9


@doubtful
def test_adjacent_regions_leave_nothing_of_the_default(short):
    regions = {"input": {"x": ["0 um", "30 um"]}, "rest": {"x": ["30 um", "300 um"]}}
    by_region = {"default": "99 S/m^2", "input": "0 S/m^2", "rest": "0 S/m^2"}
    result = edfem.simulate(
        short.replace({"regions": regions, f"{MECHANISMS}.cl_leak.conductance": by_region})
    )
    assert abs(result.fields["astrocyte.cl_leak.flux"]).max() == 0


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"pc_type": "ilu", "ksp_type": "bcgs"},
        {"ts_bdf_order": 3},
        {"pc_type": "gasm"},
    ],
)
@pytest.mark.slow
def test_petsc_options_pass_through(short, options):
    case = box(short, (60, 60, 30), [8, 8, 4]).replace({"time.tolerance": 1e-5})
    default, changed = edfem.simulate(case), edfem.simulate(case.replace({"solver.petsc": options}))
    assert default.summary["solver"]["linear"] == "mg"
    assert changed.summary["solver"]["linear"] == options.get("pc_type", "mg")
    assert 0 < difference(default.fields, changed.fields) < 2e-3


@doubtful
@pytest.mark.parametrize(
    ("size", "divisions", "cell"),
    [
        ((300, 300), [200, 5], "quadrilateral"),
        ((300, 300), [200, 5], "triangle"),
        ((1000, 1000, 20), [10, 10, 4], "hexahedron"),
        ((1000, 1000, 50), [7, 7, 7], "tetrahedron"),
    ],
)
@pytest.mark.slow
def test_multigrid_on_flat_cells(short, size, divisions, cell):
    case = box(short, size, divisions, cell=cell).replace({"time.end": "2 s"})
    default, direct = (
        edfem.simulate(case),
        edfem.simulate(case.replace({"solver.linear": "direct"})),
    )
    counts = default.summary["solver"]
    assert counts["linear"] == "mg" and counts["krylov_iterations"] < 8 * counts["linear_solves"]
    assert difference(default.fields, direct.fields) < 0.02


@doubtful
@pytest.mark.slow
def test_multigrid_on_a_graded_mesh(short):
    mesh = {"file": ROOT / "benchmarks/data/octant.msh", "unit": "um"}
    result = edfem.simulate(short.replace({"mesh": mesh, "output.probes": {}, "time.end": "2 s"}))
    counts = result.summary["solver"]
    assert counts["krylov_iterations"] < 5 * counts["linear_solves"]
    assert result.summary["conservation"]["ions"] < 1e-13


def test_mesh_in_pieces_is_refused():
    meshio.write(
        "split.xdmf",
        meshio.Mesh([[0.0, 0], [50, 0], [50, 0], [100, 0]], [("line", [[0, 1], [2, 3]])]),
    )
    assert "2 pieces" in refusal(edfem.simulate, salt(mesh={"file": "split.xdmf", "unit": "um"}))


def test_wrong_petsc_options_are_reported(short):
    assert "solver.petsc" in refusal(
        edfem.simulate, short.replace({"solver.petsc.pc_type": "nonsense"})
    )
    with pytest.warns(edfem.ModelWarning, match="ksp_rtoll"):
        edfem.simulate(short.replace({"solver.petsc.ksp_rtoll": 1e-3}))
