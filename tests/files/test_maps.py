"""Values and regions from volumes, pictures, values by vertex and functions."""

import gzip
import re
import shutil
from pathlib import Path

from mpi4py import MPI

import nibabel
import numpy as np
import pytest
from model.membranes.test_surfaces import SALINE, area_of, dye_case, sheet
from PIL import Image

import edfem
from curved import pleated, sphere, written
from edfem._support import limits
from support import box, doubtful, refusal, salt, saved, simulate_on, succeed

ALPHA = "ecs.volume_fraction"


def tissue(size, divisions, changes, **mesh):
    return box(salt(time__end="1 ms", output={"every": "1 ms"}), size, divisions, **mesh).replace(
        changes
    )


def first(case, name=ALPHA):
    return edfem.simulate(case).fields[name].isel(time=0)


def plane(x, y, z=0):
    return 0.2 + 1e-3 * x + 5e-4 * y - 1e-3 * z


def volume(name, function, unit="micron", turn=30):
    """Voxels of 8, 10 and 12 um, mirrored and turned about z, around the origin."""
    c, s = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    matrix = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) * [-8, 10, 12]
    affine = nibabel.affines.from_matvec(matrix, -matrix @ [20, 20, 10])
    x = nibabel.affines.apply_affine(affine, np.indices((40, 40, 20)).T).T
    affine[:3] *= {"micron": 1, "mm": 1e-3, "unknown": 1e-3, "meter": 1e-6}[unit]
    image = nibabel.Nifti1Image(np.asarray(function(*x), "f4"), affine)
    image.header.set_xyzt_units(unit)
    image.to_filename(name)
    return name


@pytest.mark.parametrize("unit", ["micron", "mm", "unknown", "meter"])
def test_a_volume_lies_where_its_affine_and_its_unit_say(unit):
    found = first(
        tissue([60, 50, 40], [6, 5, 4], {ALPHA: {"map": volume("a.nii.gz", plane, unit)}})
    )
    assert found.values == pytest.approx(plane(found.x, found.y, found.z).values, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "kind", "white", "keys"),
    [
        ("a.png", "u1", 255, {}),
        ("a.png", "u2", 65535, {}),
        ("a.tif", "f4", 1, {}),
        ("a.tiff", "u1", 510, {"range": [0, 0.5]}),
    ],
)
def test_a_picture_is_stretched_with_its_top_at_the_top(name, kind, white, keys):
    x, y = np.meshgrid(np.arange(5, 100, 10), np.arange(77.5, 0, -5))
    Image.fromarray((white * plane(x, y) + 0.5 * (white > 1)).astype(kind)).save(name)
    found = first(tissue([100, 80], [10, 16], {ALPHA: {"map": name} | keys}))
    expected = plane(found.x.clip(5, 95), found.y.clip(2.5, 77.5))
    assert found.values == pytest.approx(expected.values, abs=0.5 / white if white > 1 else 1e-7)


@pytest.mark.parametrize("function", [plane, lambda x: plane(*x)])
def test_a_function_and_a_unit(function):
    sodium = {"default": {"map": function, "unit": "M"}, "end": "100 mM"}
    changes = {"ecs.initial": {"Na": sodium, "Cl": "electroneutral"}, ALPHA: function}
    result = edfem.simulate(
        tissue([100, 80], [10, 8], changes | {"regions.end.x": ["85 um", "1 m"]}), "out"
    )
    found = result.sample([[30, 20], [100, 20]]).isel(time=0)
    assert found["ecs.Na"].values == pytest.approx([240, 100])
    assert found[ALPHA].values == pytest.approx([0.24, 0.31])
    assert "run it from Python" in refusal(edfem.read_case, "out/case.toml")


@pytest.mark.parametrize(("cell", "divisions"), [("triangle", [7, 9]), ("quadrilateral", [50, 31])])
def test_a_region_has_exactly_the_area_of_its_pixels(cell, divisions):
    labels = np.random.default_rng(0).integers(3, size=(16, 25))
    Image.fromarray(np.array([[0, 0, 0], [255, 0, 0], [0, 128, 255]], "u1")[labels]).save(
        "colours.png"
    )
    Image.fromarray((100 * labels).astype("u1")).save("grey.png")
    regions = {
        "red": {"map": "colours.png", "label": "#FF0000"},
        "both": {"map": "grey.png", "label": [100, 200]},
        "bright": {"map": "grey.png"},
        "dark": {"map": "grey.png", "below": 0.2},
        "left": {"x": ["0 um", "48 um"]},
    }
    alpha = {"default": 0.2, "left": 0.5}
    result = edfem.simulate(
        tissue([100, 80], divisions, {"regions": regions, ALPHA: alpha}, cell=cell)
    )
    weights = 20 * np.where(np.arange(25) < 12, 0.5, 0.2)
    for name, has in zip(
        regions, (labels == 1, labels > 0, labels == 2, labels == 0), strict=False
    ):
        assert result.integral(ALPHA, name)[0] == pytest.approx((has * weights).sum(), rel=1e-6)


def test_a_region_of_turned_voxels_has_their_volume():
    name = volume("a.nii", lambda x, y, z: 7 * (np.hypot(x - 30, y - 30) + abs(z - 24) < 20))
    count = (nibabel.load(name).get_fdata() == 7).sum()
    result = edfem.simulate(
        tissue([60, 60, 50], [4, 3, 3], {"regions.a": {"map": name, "label": 7}})
    )
    assert result.integral(ALPHA, "a")[0] == pytest.approx(0.2 * 960 * count, rel=1e-4)


@doubtful
def test_a_surface_along_a_picture_does_not_follow_its_steps():
    x, y = np.meshgrid(np.arange(0.25, 100, 0.5), np.arange(79.75, 0, -0.5))
    Image.fromarray(np.hypot(x - 50, y - 40) < 30).save("saline.png")
    case = dye_case(SALINE, {"saline": {"x": [0, 1]}}, sheet(divisions=[25, 20]))
    result = edfem.simulate(case.replace({"regions.saline": {"map": "saline.png"}}))
    assert area_of(result) == pytest.approx(2 * np.pi * 30, rel=0.01)


@doubtful
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(
    ("inside", "length"),
    [
        (lambda x, y: x + y < 70.1, 70.1 * 2**0.5),
        (lambda x, y: x < 48, 80),
        (lambda x, y: np.hypot(x - 50, y - 40) < 23, 2 * np.pi * 23),
    ],
)
def test_a_functions_edge_is_found_between_the_nodes(cell, inside, length):
    case = dye_case(SALINE, {"saline": {"x": [0, 1]}}, sheet(divisions=[25, 20], cell=cell))
    result = edfem.simulate(case.replace({"regions.saline": {"map": inside}}))
    assert area_of(result) == pytest.approx(length, rel=3e-3)


def test_vessels_as_small_as_the_cells_get_a_warning():
    x, y = np.meshgrid(np.arange(0.25, 100, 0.5), np.arange(79.75, 0, -0.5))
    Image.fromarray(np.hypot(x % 20 - 10, y % 20 - 10) < 4).save("vessels.png")
    case = dye_case(SALINE, {"saline": {"x": [0, 1]}}, sheet(divisions=[20, 16]), absent=())
    with pytest.warns(edfem.ModelWarning, match="too little area"):
        edfem.simulate(case.replace({"regions.saline": {"map": "vessels.png"}}))


@doubtful
@pytest.mark.parametrize("refine", [0, 1, 2])
def test_a_region_by_vertex_keeps_its_edge_on_a_refined_mesh(refine):
    points, triangles = pleated(100, 100, 10, 10, 5, 30)
    case = dye_case(SALINE, {"saline": {"x": [0, 1]}}).replace(
        {
            "mesh": written("a.vtu", points, triangles) | {"refine": refine},
            "regions.saline": by_vertex("a.npy", 1.0 * (abs(points[:, 1] - 45) < 20)),
        }
    )
    result = edfem.simulate(case)
    assert area_of(result) == pytest.approx(200)
    assert result.integral(ALPHA, "saline")[0] == pytest.approx(0.2 * 4000)


def test_a_flat_mesh_keeps_its_height():
    points, triangles = pleated(100, 100, 2, 2, 5, 0)
    mesh = written("a.vtu", points + [0, 0, 55], triangles)
    nibabel.Nifti1Image(np.tile([0.1, 0.2], (2, 2, 1)), np.diag([0.1, 0.1, 0.1, 1])).to_filename(
        "a.nii"
    )
    for value in ("0.1 + z / (1000*um)", {"map": "a.nii"}):
        assert first(on_a_ball(mesh, {ALPHA: value})).values == pytest.approx(0.155)


def by_vertex(name, values):
    if name.endswith(".gii"):
        nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(values.astype("f4"))]).to_filename(
            name
        )
    elif name.endswith(".mgz"):
        nibabel.MGHImage(values.astype("f4")[:, None, None], np.eye(4)).to_filename(name)
    else:
        (np.save if name.endswith(".npy") else nibabel.freesurfer.write_morph_data)(name, values)
    return {"map": name}


def on_a_ball(mesh, changes):
    return salt(time__end="1 ms", output={"every": "1 ms"}).replace({"mesh": mesh} | changes)


@pytest.mark.parametrize(
    ("name", "refine"), [("a.npy", 0), ("a.shape.gii", 1), ("lh.thickness", 0), ("a.mgz", 0)]
)
def test_values_by_vertex(name, refine):
    points, triangles = sphere(100, 200)
    points, triangles = np.vstack([[0, 0, 0], points]), triangles + 1  # one that no triangle uses
    mesh = written("lh.pial", points, triangles) | {"refine": refine}
    found = first(on_a_ball(mesh, {ALPHA: by_vertex(name, plane(*points.T))}))
    assert found.values == pytest.approx(plane(found.x, found.y, found.z).values, rel=1e-5)


def test_values_by_vertex_stay_with_a_mesh_from_python():
    import basix.ufl
    import dolfinx

    points, triangles = sphere(100, 200)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, triangles.astype(int), element, points)
    case = on_a_ball({"unit": "um"}, {ALPHA: by_vertex("a.npy", plane(*points.T))})
    for found in (
        edfem.simulate(case, "out", mesh=mesh).fields[ALPHA][0],
        first(edfem.read_case("out/case.toml")),
    ):
        assert found.values == pytest.approx(plane(found.x, found.y, found.z).values)


def atlas(name, labels):
    names = ["unknown", "north", "south"]
    if name.endswith(".annot"):
        colours = np.array([[25, 5, 25, 0], [200, 0, 0, 0], [0, 0, 200, 0]])
        nibabel.freesurfer.write_annot(name, labels, colours, names)
        return name
    table = nibabel.gifti.GiftiLabelTable()
    for key, text in enumerate(names):
        table.labels.append(label := nibabel.gifti.GiftiLabel(key, 0, 0, 0, 1))
        label.label = text
    array = nibabel.gifti.GiftiDataArray(labels.astype("i4"), "label")
    nibabel.GiftiImage(labeltable=table, darrays=[array]).to_filename(name)
    return name


@pytest.mark.parametrize(
    ("name", "ranks"),
    [("lh.aparc.annot", 1), pytest.param("a.label.gii", 2, marks=pytest.mark.mpi)],
)
def test_an_atlas_gives_regions_by_name(name, ranks):
    points, triangles = sphere(100, 1000)
    region = {
        "map": atlas(name, 1 * (points[:, 2] > 50) + 2 * (points[:, 2] < -20)),
        "label": "north",
    }
    case = on_a_ball(
        written("lh.pial", points, triangles),
        {"regions.V1": region, ALPHA: {"default": 0.2, "V1": 0.3}},
    )
    simulate_on(ranks, case, "out")
    Path(name).rename("moved")
    result = edfem.simulate("out/case.toml")
    assert result.integral(ALPHA, "V1")[0] == pytest.approx(0.3 * np.pi * 1e4, rel=0.01)
    away = abs(result.fields.z.values - 50) > 16  # from the edge, where nodes take a mean
    assert edfem.load("out").fields[ALPHA][0].values[away] == pytest.approx(
        np.where(result.fields.z > 50, 0.3, 0.2)[away]
    )
    shutil.move("moved", name)
    assert "did you mean 'north'" in refusal(case.replace, {"regions.V1.label": "North"})
    assert "holds labels" in refusal(case.replace, {ALPHA: {"map": name}})


def test_a_volume_meets_a_freesurfer_surface_in_the_scanners_coordinates():
    axes = dict(zip(("xras", "yras", "zras"), [[-1, 0, 0], [0, 0, -1], [0, 1, 0]], strict=True))
    info = {"head": [20], "valid": "1", "filename": "a", "volume": [256] * 3, "voxelsize": [1] * 3}
    mesh = written("lh.pial", *sphere(50, 50), **info, **axes, cras=[0.02, 0, -0.01])
    found = first(on_a_ball(mesh, {ALPHA: {"map": volume("a.nii", plane)}}))
    assert found.values == pytest.approx(
        plane(found.x + 20, found.y, found.z - 10).values, rel=1e-5
    )


def test_check_prints_ranges_and_a_resume_sees_a_changed_map():
    case = tissue(
        [60, 50], [6, 5], {"ecs.tortuosity": {"map": volume("a.nii", plane), "unit": "10"}}
    )
    assert "ecs.tortuosity: a.nii, from 2 to 2.85" in succeed("check", saved(case)).stdout
    edfem.simulate(case, "out")
    volume("a.nii", lambda *x: 2 * plane(*x))
    assert "ecs.tortuosity.map" in refusal(edfem.simulate, "case.toml", "out", resume=True)


def test_a_spot_between_the_nodes_counts():
    pixels = np.full((80, 100), 50, "u1")
    pixels[33:36, 43:46] = 200
    Image.fromarray(pixels).save("a.png")
    result = edfem.simulate(tissue([100, 80], [10, 8], {ALPHA: {"map": "a.png"}}))
    assert 255 * result.integral(ALPHA)[0].item() - 50 * 8000 == pytest.approx(150 * 9, rel=0.01)


def test_what_does_not_fit_is_refused_with_its_place(monkeypatch):
    def message(given, size=(60, 50, 40), key=ALPHA):
        return refusal(lambda: edfem.simulate(tissue(size, [2] * len(size), {key: given})))

    assert "does not cover the mesh at x = 200 um" in message(
        {"map": volume("a.nii", plane)}, [400, 5]
    )
    holed = volume(
        "b.nii",
        lambda x, y, z: np.where(abs(x - 16) + abs(y - 10) + abs(z - 12) < 1, np.nan, 0.2),
        turn=0,
    )
    place = re.search(
        r"transparent at x = (\S+) um, y = (\S+) um, z = (\S+) um", message({"map": holed})
    )
    assert list(map(float, place.groups())) == pytest.approx([16, 10, 12], abs=4)  # in that voxel
    assert "has 5 values, and the mesh has 27 vertices" in message(by_vertex("a.npy", np.ones(5)))
    assert "it must be above 0" in message({"map": "a.nii", "range": [0, -1]})
    assert "say what the map holds" in message({"map": "a.nii"}, key="ecs.initial.Na")
    assert "wrong unit" in message({"map": "a.nii", "unit": "mV"}, key="ecs.initial.Na")
    assert "failed with ZeroDivisionError" in message(lambda x, y, z: 1 / 0)
    Image.new("L", (4, 4), 50).save("a.png")
    assert "stretched over a 2D mesh" in message({"map": "a.png"})
    np.save("code.npy", np.array([print]), allow_pickle=True)
    Path("cut.nii.gz").write_bytes(gzip.compress(Path("a.nii").read_bytes())[:900])
    for name in ("code.npy", "cut.nii.gz"):
        assert f"{ALPHA}: cannot read {name}" in message({"map": name})
    monkeypatch.setattr(limits, "MAP_VALUES", 1000)
    assert "over the limit of 1,000" in message({"map": volume("c.nii.gz", plane)})
    monkeypatch.setattr(limits, "MAP_BYTES", 100_000)
    assert "unpacked, it is larger" in message(by_vertex("big.gii", np.ones(1_000_000)))
