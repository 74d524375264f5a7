"""Surfaces, atlases and overlays, as FreeSurfer and drawing programs save them."""

import struct
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
from nibabel import freesurfer, gifti

import edfem
from edfem._support import limits
from support import refusal, salt

X, Y = (own.ravel() for own in np.meshgrid(np.arange(6.0), np.arange(4.0), indexing="ij"))
POINTS = np.column_stack([X, Y, 0.1 * Y**2])  # in mm
FIRST = np.arange(24).reshape(6, 4)[:-1, :-1].reshape(-1, 1)
TRIANGLES = np.vstack([FIRST + np.array([0, 4, 5]), FIRST + np.array([0, 5, 1])])
AREA = 5e6 * np.hypot(1, [0.1, 0.3, 0.5]).sum()  # um^2
CENTRE, ALPHA = np.array([5.0, -9.0, 12.0]), "ecs.volume_fraction"


def on(file, **changes):
    return salt(time__end="1 ms", mesh={"file": file, "unit": "mm"}, **changes)


def fraction(file, name):
    found = edfem.simulate(on(file, ecs__volume_fraction={"map": name})).fields[ALPHA][0]
    return found.sortby(["x", "y"]).values


def size_of(case, region=None):
    return edfem.simulate(case).integral(ALPHA, region)[0].item() / 0.2


def scan(degrees=0):
    """Its values rise with the first index. Returns the axes."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    axes = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) @ [[-1, 0, 0], [0, 0, 1], [0, -1, 0]]
    affine = nibabel.affines.from_matvec(axes, CENTRE - axes @ np.full(3, 20))
    nibabel.MGHImage(0.1 + np.indices((40,) * 3, "f4")[0] / 100, affine).to_filename("scan.mgz")
    return axes


def test_a_surface_is_turned_onto_an_oblique_scan():
    axes = scan(25)
    info = {"head": [2, 0, 20], "valid": "1", "filename": "a", "volume": [40] * 3, "cras": CENTRE}
    info |= {"voxelsize": [1] * 3, "xras": axes[:, 0], "yras": axes[:, 1], "zras": axes[:, 2]}
    freesurfer.write_geometry("lh.pial", POINTS, TRIANGLES, "", info)
    to_voxels = np.linalg.inv(nibabel.load("scan.mgz").header.get_vox2ras_tkr())
    right = 0.1 + nibabel.affines.apply_affine(to_voxels, POINTS)[:, 0] / 100
    assert fraction("lh.pial", "scan.mgz") == pytest.approx(right, abs=3e-3)


def save_gifti(**keys):
    points = gifti.GiftiDataArray(POINTS.astype("f4"), "pointset", **keys)
    triangles = gifti.GiftiDataArray(TRIANGLES.astype("i4"), "triangle")
    gifti.GiftiImage(darrays=[points, triangles]).to_filename("a.gii")


def test_a_gifti_surface_is_moved_if_it_says_where_to():
    scan()
    save_gifti(
        coordsys=gifti.GiftiCoordSystem(0, 1, nibabel.affines.from_matvec(np.eye(3), CENTRE))
    )
    assert fraction("a.gii", "scan.mgz") == pytest.approx(0.3 - X / 100, abs=4e-3)


def test_a_placement_that_is_in_doubt_gets_a_warning():
    scan()
    save_gifti(meta={"VolGeomC_R": "5"})
    freesurfer.write_geometry("lh.pial", POINTS, TRIANGLES)
    for name in ("a.gii", "lh.pial"):
        with pytest.warns(edfem.ModelWarning, match="taken for the scanner's"):
            fraction(name, "scan.mgz")
    save_gifti()
    image = nibabel.Nifti1Image(np.full((9, 9, 9), 0.2), np.eye(4))
    image.set_qform(nibabel.affines.from_matvec(np.eye(3), [3, 0, 0]), 1)
    image.to_filename("a.nii")
    with pytest.warns(edfem.ModelWarning, match="sform and its qform place it up to 3 voxels"):
        fraction("a.gii", "a.nii")


@pytest.mark.parametrize(("name", "shape"), [("a.nii.gz", (24, 1, 1)), ("a.mgz", (4, 1, 6))])
def test_values_by_vertex_may_be_saved_as_a_volume(name, shape):
    save_gifti()
    values = (0.2 + X / 100).astype("f4").reshape(shape, order="F")
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), name)
    assert fraction("a.gii", name) == pytest.approx(0.2 + X / 100, abs=4e-3)


@pytest.mark.parametrize("name", ["a.annot", "a.label.gii", "a.label"])
def test_an_area_is_found_by_its_name(name):
    """The table skips an index, or has the name twice. The area is the first 1.5 of 5 mm."""
    save_gifti()

    def text(word):
        return struct.pack(">i", len(word) + 1) + word.encode() + b"\0"

    pairs = np.column_stack([np.arange(24), np.where(X < 2, 20, 30)]).astype(">i4")
    table = struct.pack(">3i", 1, -2, 6) + text("table") + struct.pack(">i", 3)
    for index, word, red in ((0, "unknown", 10), (3, "motor", 20), (5, "visual", 30)):
        table += struct.pack(">i", index) + text(word) + struct.pack(">4i", red, 0, 0, 0)
    Path("a.annot").write_bytes(struct.pack(">i", 24) + pairs.tobytes() + table)
    labels = gifti.GiftiLabelTable()
    for key, word in enumerate(["motor", "motor", "visual"]):
        labels.labels.append(label := gifti.GiftiLabel(key, 0, 0, 0, 1))
        label.label = word
    keys = gifti.GiftiDataArray(np.minimum(X, 2).astype("i4"), "label")
    gifti.GiftiImage(darrays=[keys], labeltable=labels).to_filename("a.label.gii")
    Path("a.label").write_text("#!ascii label\n8\n" + "".join(f"{k} 0 0 0 0\n" for k in range(8)))
    region = {"map": name} | ({} if name == "a.label" else {"label": "motor"})
    assert size_of(on("a.gii", regions={"m": region}), "m") == pytest.approx(0.3 * AREA, rel=0.02)


def test_a_label_that_scaling_has_moved_still_selects():
    labels = np.repeat([17.0, 53.0, 2035.0], [3, 2, 5])[:, None, None] * np.ones((1, 2, 2))
    image = nibabel.Nifti1Image(labels, nibabel.affines.from_matvec(np.eye(3), [0.5, 0, 0]))
    image.set_data_dtype("int16")
    image.to_filename("a.nii")
    assert 53 not in nibabel.load("a.nii").get_fdata()
    mesh, region = {"size": ["10 mm"], "divisions": [10]}, {"map": "a.nii", "label": 53}
    assert size_of(salt(mesh=mesh, regions={"m": region}), "m") == pytest.approx(2000)


def test_a_volume_that_unpacks_beyond_the_limit_is_refused(monkeypatch):
    nibabel.Nifti1Image(np.zeros((30, 30, 30)), np.eye(4)).to_filename("a.nii.gz")
    monkeypatch.setattr(limits, "MAP_BYTES", 100_000)
    assert "unpacked, it is larger" in refusal(lambda: on("x", regions={"m": {"map": "a.nii.gz"}}))


@pytest.mark.parametrize("corner", ["{}/1/1", "{}//1", "{}/1"])
def test_an_obj_file_may_have_textures_normals_and_colours(corner):
    lines = [f"v {x} {y} {z} 0.5 0.5 0.5" for x, y, z in POINTS] + ["vt 0 0", "vn 0 0 1", "s off"]
    lines += ["f " + " ".join(corner.format(k - 24) for k in own) for own in TRIANGLES]
    Path("a.obj").write_text("\n".join(lines), "utf-8-sig")
    assert size_of(on("a.obj")) == pytest.approx(AREA)


def test_a_ply_file_may_repeat_its_vertices():
    corners = np.arange(TRIANGLES.size, dtype="i4").reshape(-1, 3)
    meshio.write_points_cells("a.ply", POINTS[TRIANGLES.ravel()], [("triangle", corners)])
    assert size_of(on("a.ply")) == pytest.approx(AREA)
