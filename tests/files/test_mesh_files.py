"""Meshes from files: tags mean what their writer meant, and no fault passes in silence."""

import shutil
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

import edfem
from support import DATA, command, fault, refusal, salt, saved, succeed

MESHES, FAULTS = DATA / "meshes", DATA / "faults"
DOSE = {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "flux": "0.2 mM/s"}


def sodium(case):
    return edfem.simulate(case).probes["ecs.Na"][-1].values


def on(path, **changes):
    return salt(mesh={"file": path, "unit": "um"}, **changes)


@pytest.mark.parametrize("path", sorted(MESHES.glob("groups_*")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_check_shows_the_same_groups_in_every_gmsh_format(path):
    regions = {"named": {"tag": "same"}, "second": {"tag": 5}}
    case = on(path, regions=regions, boundaries={"b": {"type": "bath", "tag": "same"}})
    done = succeed("check", saved(case))
    assert "warning" not in done.stderr
    for words in ("named: volume 24000 um^3", "second: volume 80000 um^3", "b: area 13600 um^2"):
        assert words in done.stdout


def test_reversed_and_second_groups():
    assert sodium(fault("msh41-negative-group"))[[0, 2]] == pytest.approx(160)
    assert sodium(fault("msh41-second-group")) == pytest.approx(151)


@pytest.mark.parametrize("name", ["saveall.msh", "partitioned.msh"])
def test_other_ways_in_which_gmsh_saves(name):
    changes = {"regions__all": {"tag": "tissue"}, "sources__s": DOSE | {"region": "all"}}
    assert sodium(fault("gmsh-refusals", mesh__file=name, **changes)) == pytest.approx(151)


@pytest.mark.slow
def test_two_sets_of_tags():
    message = refusal(edfem.simulate, fault("xdmf-two-tag-sets"))
    assert all(word in message for word in ("regions.r.tag", "layers, lesion", "mesh.tag_sets"))
    for name, area in (("layers", 2000), ("lesion", 400)):
        case = fault("xdmf-two-tag-sets", mesh__tag_sets=name)
        case = case.replace({"mesh.file": FAULTS / "xdmf-two-tag-sets/mesh.xdmf"})
        assert f"r: area {area} um^2" in succeed("check", saved(case)).stdout
    assert "did you mean" in refusal(
        edfem.simulate, fault("xdmf-two-tag-sets", mesh__tag_sets="layer")
    )


def test_facets_in_their_own_file_and_the_whole_surface():
    assert "mesh.facet_file" in refusal(edfem.simulate, fault("separate-facet-file"))
    edfem.simulate(fault("separate-facet-file", mesh__facet_file="facets.xdmf"), "out")
    assert sodium("out/case.toml")[[0, 2]] == pytest.approx(160)
    case = fault("separate-facet-file", boundaries__b__tag=None, boundaries__b__side="all")
    assert edfem.simulate(case).fields["ecs.Na"][-1].values == pytest.approx(160)


def test_parts_that_touch_but_are_not_joined():
    with pytest.warns(edfem.ModelWarning, match="at x = 50 um.*share no nodes"):
        edfem.simulate(fault("unjoined-interface"))
    joined = fault("unjoined-interface", mesh__file="joined.msh")
    assert sodium(joined) == pytest.approx(199.9, abs=0.05)


def test_a_hanging_node_is_a_wall_too():
    points = [[0.0, 0], [50, 0], [50, 40], [0, 40], [100, 0], [100, 40], [50, 15]]
    cells = [[0, 1, 2], [0, 2, 3], [1, 4, 6], [4, 5, 6], [6, 5, 2]]
    meshio.write(
        "hanging.vtu", meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])
    )
    with pytest.warns(edfem.ModelWarning, match="at x = 50 um"):
        edfem.simulate(on("hanging.vtu"))


def test_a_side_allows_for_rounding():
    assert sodium(fault("side-rounding")) == pytest.approx(199.9, abs=0.05)


@pytest.mark.parametrize("file", ["baths.toml", "electrode.toml"])
def test_two_boundaries_on_one_side(file):
    assert "boundaries.a and boundaries.b" in refusal(
        edfem.simulate, fault("two-boundaries-one-side", file)
    )


def test_inner_facets_get_a_warning():
    with pytest.warns(edfem.ModelWarning, match="boundaries.b: .*inner facets"):
        edfem.simulate(fault("inner-facets-dropped"))


@pytest.mark.slow
def test_a_collapsed_cell():
    done = command("run", FAULTS / "collapsed-cell-crash/case.toml")
    assert done.returncode == 2 and "a cell has no volume" in done.stderr


@pytest.mark.parametrize(
    ("kind", "cells", "words"),
    [
        ("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "overlap"),
        ("triangle", [[0, 1, 2], [1, 2, 9]], "cannot read"),
        ("quad", [[0, 1, 3, 2]], "twisted"),
        ("quad", [[0, 1, 2, 2]], "no volume"),
    ],
)
def test_other_bad_cells(kind, cells, words):
    points = [[0.0, 0], [50, 0], [50, 40], [0, 40], [20, -30]]
    meshio.write("bad.xdmf", meshio.Mesh(points, [(kind, cells)]))
    assert words in refusal(edfem.simulate, on("bad.xdmf"))


def test_a_submesh_and_dolfinxs_own_line():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [100, 30]], [5, 3])
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 61)
    case = salt(mesh={"unit": "um"}, sources={"s": DOSE})
    fields = edfem.simulate(case, mesh=dolfinx.mesh.create_submesh(mesh, 2, cells)[0]).fields
    assert fields.x.max() == 60 and fields["ecs.Na"][-1].values == pytest.approx(141)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, "line.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_interval(MPI.COMM_SELF, 5, [0, 100]))
    assert edfem.simulate(on("line.xdmf")).fields.x.values == pytest.approx(np.arange(6) * 20)


FORMATS = "vtu vtk mesh meshb inp xml xmf med node vol avs dat f3grid nas su2 mdpa post"


def write_in(ending):
    """The tetrahedra, with those at x < 40 um tagged where the format can."""
    source = meshio.read(MESHES / "tetrahedra.msh", "gmsh")
    cells = np.unique(source.get_cells_type("tetra"), axis=0)
    upper = source.points[cells, 0].mean(axis=1) < 40
    data = {"cell_data": {"marks": [2 - upper]}}
    if ending == "inp":
        data = {"cell_sets": {"1": [np.flatnonzero(upper)]}}
    elif ending not in ("vtu", "vtk", "mesh", "meshb", "xml", "xmf", "med"):
        data = {}
    Path("in").mkdir()
    meshio.write(f"in/m.{ending}", meshio.Mesh(source.points, [("tetra", cells)], **data))
    return Path(f"in/m.{ending}"), bool(data)


@pytest.mark.parametrize("ending", FORMATS.split())
@pytest.mark.slow
def test_every_format_that_meshio_reads(ending):
    path, is_tagged = write_in(ending)
    upper = {"tag": "1"} if is_tagged else {"x": ["0 um", "40 um"]}
    case = on(path, regions={"upper": upper}, sources={"s": DOSE | {"region": "upper"}})
    edfem.simulate(case, "out")
    shutil.rmtree("in")
    settled = edfem.read_case("out/case.toml").replace(
        {"sources.s.during": ["0 s", "1 s"], "time.end": "100 s"}
    )
    assert edfem.simulate(settled).fields["ecs.Na"][-1].values == pytest.approx(140.4, abs=1e-3)


@pytest.mark.parametrize("ending", ["vtu", "vtk", "mesh", "xml", "vol", "dat"])
def test_files_that_are_cut_short(ending):
    path, _ = write_in(ending)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with warnings.catch_warnings(action="ignore"):
        assert "mesh.file" in refusal(edfem.simulate, on(path))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh.tags": {"deep": 77}}, "mesh.tags.deep"),
        ({"ecs.volume_fraction": {"default": 0.2, "upper": 0.1, "all": 0.3}}, "fraction.upper"),
    ],
)
def test_what_is_dropped_gets_a_warning(changes, words):
    case = on(MESHES / "quadrilaterals.msh", regions={"upper": {"tag": 1}, "all": {"tag": 3}})
    with pytest.warns(edfem.ModelWarning, match=words):
        edfem.simulate(case.replace(changes))


@pytest.mark.slow
def test_check_tells_of_a_source_within_a_cell_and_of_rest_under_a_bath():
    assert "sources.pipette: its region 'tip' is smaller" in (
        succeed("check", FAULTS / "source-within-a-cell/case.toml").stderr
    )
    with pytest.warns(edfem.ModelWarning, match="boundaries.bath: .*nothing washes in"):
        result = edfem.simulate(fault("rest-under-a-bath"))
    assert result.probes["ecs.K"][0].values == pytest.approx(12, abs=0.01)


def test_check_notes_keys_with_no_effect():
    case = fault("formula-pulse-lost", sources__s__flux="t/w * uM/s")
    assert "sources.s.parameters.t0 is in no formula" in succeed("check", saved(case)).stdout


def test_time_is_not_the_frame_number():
    assert sodium(fault("csv-frame-column")) == pytest.approx(150.2)
    Path("c.csv").write_text("frame,when,flux\n1,0,0.2\n2,0.2,0.2\n")
    with pytest.raises(edfem.CaseError, match="time_column"):
        fault("csv-frame-column", sources__s__file=Path("c.csv").absolute())
    changes = {"sources__s__file": Path("c.csv").absolute(), "sources__s__time_column": "when"}
    assert sodium(fault("csv-frame-column", **changes)) == pytest.approx(150.2)
