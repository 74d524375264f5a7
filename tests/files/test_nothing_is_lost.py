"""What a reader cannot take whole, it refuses or warns of."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile

import edfem
from edfem._files.columns import read_columns
from edfem._files.frames import columns_of
from edfem._files.meshes.reading import read_mesh_file
from edfem._files.timeseries import read_course
from support import MECHANISMS, refusal, salt

POINTS = " ".join(f"{i} {j} 0" for i in range(3) for j in range(2))
SQUARE = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=CPS4\n1, 1, 2, 3, 4\n"
FLUENT = (  # a tetrahedron
    "(2 3)\n(10 (0 1 4 0 3))\n(10 (1 1 4 1 3)(\n0 0 0\n9 0 0\n0 9 0\n0 0 9\n))\n(12 (0 1 1 0))\n"
    "(13 (0 1 4 0))\n(13 (3 1 4 3 3)(\n1 2 3 1 0\n1 2 4 1 0\n1 3 4 1 0\n2 3 4 1 0\n))\n"
)


def vtu(*pieces):
    def array(name, values, kind="Int32"):
        return f'<DataArray type="{kind}" {name} format="ascii">{values}</DataArray>'

    parts = (
        f'<Piece NumberOfPoints="6" NumberOfCells="{len(types.split())}"><Points>'
        + array('NumberOfComponents="3"', POINTS, "Float64")
        + "</Points><Cells>"
        + array('Name="connectivity"', nodes)
        + array('Name="offsets"', offsets)
        + array('Name="types"', types)
        + "</Cells></Piece>"
        for nodes, offsets, types in pieces
    )
    grid = f"<UnstructuredGrid>{''.join(parts)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>'


def xdmf(*triangles):
    parts = (
        '<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3" NumberType="Int">'
        f'{nodes}</DataItem></Topology><Geometry><DataItem Dimensions="6 3">{POINTS}</DataItem>'
        "</Geometry></Grid>"
        for nodes in triangles
    )
    grid = f'<Grid GridType="Collection" CollectionType="Spatial">{"".join(parts)}</Grid>'
    return f'<Xdmf Version="3.0"><Domain>{grid}</Domain></Xdmf>'


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.inp", f"*Part, name=p\n{SQUARE}*Part, name=q\n{SQUARE}", "several parts"),
        ("m.inp", f"{SQUARE}*Elgen\n1, 2, 2, 1\n", "ELGEN"),
        ("m.inp", SQUARE.replace("*Node", "*Node, system=C"), "plain coordinates"),
        ("m.inp", "*Include, input=m.inp\n", "includes itself"),
        ("m.dat", "ZONE N=3\nZONE N=3\n", "several zones"),
        ("m.bdf", "BEGIN BULK\nGRID,1,5,0,0,0\n", "coordinate systems"),
        ("m.inp", f"*Part, name=p\n{SQUARE}*Instance, name=i, part=p\n9., 0, 0\n", "moves"),
        ("m.vtu", vtu(("0 2 3", "3", "5"), ("0 3 1", "3", "5")), "several pieces"),
        ("m.vtu", vtu(("0 2 3 2 3 4 5", "3 7", "5 6")), "strips"),
        ("m.xdmf", xdmf("0 2 3", "0 3 1"), "collection"),
        ("m.msh", FLUENT, "only the faces"),
    ],
    ids=range(11),
)
def test_a_mesh_in_parts(name, text, words):
    Path(name).write_text(text)
    assert words in refusal(edfem.simulate, salt(mesh={"file": name, "unit": "um"}))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('t [s],f [mM/s],note\n0,1,\n1,1,"puff\n2,1,\n', "line 3: a quotation mark"),
        ('t [s]\tf [mM/s]\tnote\n0\t1\tctrl\n1\t1\t"\n2\t9\t"\n3\t1\t\n', "quotation mark"),
        ("t [s]  f [mM/s]  b [mM/s]\n0      1         5\n1                9\n", "line 3: a column"),
        ('t [s], f [mM/s], note\n0, 1,\n1e-3, 1, "puff\n2e-3, 1,\n', "quotation mark"),
        ("# time_ms,f\n0,1\n2,1\n", "the header says ms"),
    ],
)
def test_rows_that_would_be_misread(text, words):
    Path("f.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_course(Path("f.csv"), "mM/s", "f", "s", "mM/s")


@pytest.mark.parametrize(
    "text",
    [
        "day,t [s],f [mM/s]\n,0,1\n#2024-05-01,1,99\n,2,1\n",
        "t [s],f\n# time_ms, as first saved\n0,1\n2,1\n",
        "Slice (3),bath (warm)\n# t [s],f [mM/s]\n0,1\n2,1\n",
    ],
)
def test_a_comment_is_neither_data_nor_a_second_header(text):
    Path("f.csv").write_text(text)
    course = read_course(Path("f.csv"), "mM/s", "f", None, "mM/s")
    assert (course.times.tolist(), course.values.tolist()) == ([0, 2], [1, 1])


def corners_of(name, text, tag):
    Path(name).write_text(text)
    raw = read_mesh_file(Path(name), None)
    number = raw.names[raw.dimension, tag]
    (x,) = (raw.points[own][..., 0] for key, own in raw.groups.items() if key[1] == number)
    return x.min(), x.max()


def test_an_assembly_has_its_own_points_and_sets():
    part = SQUARE.replace("*Element", "5, 2, 0\n6, 2, 1\n*Element") + "2, 2, 5, 6, 3\n"
    text = f"*Part\n{part}*Elset, elset=S\n1\n*End Part\n*Assembly\n*Instance\n*End Instance\n"
    text += "*Node\n2, -30, 0\n*Elset, elset=S\n2\n*End Assembly\n"
    assert corners_of("m.inp", text, "S") == (1, 2)


def test_the_groups_of_flac3d_beside_faces():
    places = enumerate(((x, y, z) for x in range(5) for y in (0, 1) for z in (0, 1)), 1)
    rows = [f"G {n} {x} {y} {z}" for n, (x, y, z) in places]
    for i in range(4):
        rows.append(f"Z B8 {i + 1} " + " ".join(str(4 * i + n) for n in (1, 5, 3, 2, 7, 4, 6, 8)))
    rows += ['ZGROUP "left" SLOT 1', "1 2", "* FACES", "F Q4 1 1 2 4 3", ""]
    assert corners_of("m.f3grid", "\n".join(rows), "zone:left:1") == (0, 2)


def book(name, **sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        page = made.create_sheet(title)
        for row in rows:
            page.append(row)
        for (cell,) in page["B2:B3"] if "%" in rows[0][1] or "percent" in rows[0][1] else ():
            cell.number_format = "0%"
    made.save(name)
    return Path(name).absolute()


def test_a_sheet_that_gives_no_table():
    clock = [["time", "flux"], [datetime.time(0, 0, 0), 1], [datetime.time(0, 0, 2), 1]]
    path = book("b.xlsx", data=clock, calibration=[["K", "mV"], [3, 1], [10, 30]])
    with pytest.warns(edfem.ModelWarning, match="the sheet 'data' has no rows"):
        read_course(path, "mM/s", None, "s", "mM/s")


def test_rows_that_a_filter_hides():
    made = openpyxl.load_workbook(
        book("b.xlsx", data=[["t [s]", "f [mM/s]"], [0, 1], [1, 9], [2, 1]])
    )
    made.active.row_dimensions[3].hidden = True
    made.save("b.xlsx")
    with pytest.warns(edfem.ModelWarning, match="hidden rows"):
        read_course(Path("b.xlsx"), "mM/s", None, None, None)


def test_percent_in_words():
    path = book("b.xlsx", near=[["time [s]", "ecs.volume_fraction [percent]"], [1, 0.2], [2, 0.3]])
    assert columns_of(path, "data", {}, ["near"])[1][0].values == pytest.approx([20, 30])


@pytest.mark.parametrize(
    ("header", "renaming"),
    [
        ("K [mM],Na [mM],K SD [mM]", {"K": "ecs.K@near", "Na": "ecs.Na@near"}),
        ("ecs.K@near [mM],ecs.K@far [mM],SD@near [mM]", {}),
        ("ecs.K@near [mM],ecs.Na@near [mM],K sd [mM]", {}),
    ],
)
def test_deviations_go_to_their_own_column(header, renaming):
    Path("d.csv").write_text(f"time [s],{header}\n1,3,4,0.1\n")
    first, second = columns_of("d.csv", "data", renaming, ["near", "far"])[1]
    assert first.deviations == [0.1] and second.deviations is None


def current(paper, formula, more="", **keys):
    """In A/m^2, at -40 mV."""
    Path("k.mod").write_text(
        "NEURON { SUFFIX k USEION k WRITE ik }\nASSIGNED { v (mV) ik z[4] }\n"
        f"BREAKPOINT {{ FROM i=0 TO 3 {{ z[i]=i }}\n ik = 0.1*({formula}) }}\n{more}"
    )
    case = paper.replace(
        {f"{MECHANISMS}.k": {"type": "nmodl", "file": Path("k.mod").absolute(), **keys}}
    )
    return edfem.clamp(case, "astrocyte", [("-40 mV", "1 ms")])["astrocyte.k.current"][-1].item()


def test_nmodl_counts_and_compares_as_c_does(paper):
    assert current(paper, "z[3/2*2] + 10*(2==2<3) + 3/2") == pytest.approx(3.5)


def test_function_tables(paper):
    def gate(file):
        tables = {"minf": {"file": Path(file).absolute()}}
        return current(paper, "minf(v)", "FUNCTION_TABLE minf(v (mV))", tables=tables)

    for text in (
        ",v,minf\n0,-80,0\n1,0,0.8\n",
        "v,minf\nV,-\n-0.08,0\n0,0.8\n",
        "Kv,a\nV,m\n-80,0\n0,0.8",
    ):
        Path("g.csv").write_text(text)
        assert gate("g.csv") == pytest.approx(0.4)
    shown = book("g.xlsx", gates=[["v [mV]", "minf [%]"], [-80, 0], [0, 0.8]])
    assert gate(shown) == pytest.approx(0.4)
    Path("g.csv").write_text("V (Volts),minf\n-80,0\n0,0.8\n")
    with pytest.warns(edfem.ModelWarning, match="'Volts' of 'V' does not convert"):
        gate("g.csv")


def test_a_volume_in_one_tiff_page():
    volume = np.arange(5, dtype="u1").repeat(256).reshape(5, 16, 16)
    tifffile.imwrite("v.tif", volume, volumetric=True, tile=(16, 16), photometric="minisblack")
    with pytest.raises(edfem.CaseError, match="a stack"):
        case = salt(mesh={"size": ["4 um"] * 2, "divisions": [2, 2]})
        edfem.simulate(case.replace({"ecs.volume_fraction": {"map": "v.tif"}}))


@pytest.mark.parametrize("hours", [range(10, 34, 4), range(16, 72, 4)])
def test_times_of_the_day_go_on_over_midnight(hours):
    head = "Interval=\t14400 s\nTimeFormat=\tTimeOfDay\nChannelTitle=\tecs.K\nUnitName=\tmM\n"
    Path("l.txt").write_text(head + "".join(f"{hour % 24}:00:00\t3\n" for hour in hours))
    columns, _ = read_columns(Path("l.txt"), {}, [])
    assert list(columns[0].times / 3600) == [hour - hours[0] for hour in hours]
