"""Time courses as people and spreadsheets save them."""

from pathlib import Path

import openpyxl
import pytest

from edfem._files.timeseries import read_course
from support import DATA

SAME = {
    "clean": "time [s],flux [mM/s]\n0,0\n1.5,0.25\n3,-1e-1\n",
    "semicolons": "time [s];flux [mM/s]\r\n0;0\r\n1,5;0,25\r\n3;-1,0E-01\r\n",
    "tabs": "time (s)\tflux (mM/s)\n0\t0\n1,5\t0,25\n3\t−0,1\n",
    "spaces": "time[s]   flux[mM/s]\n  0   0\n1.5 0.25\n3   -0.1\n",
    "quoted commas": '"time [s]","flux [mM/s]"\n"0","0"\n"1,5","0,25"\n"3","-0,1"\n',
    "title and gaps": "Slice 3; 2024, b\n\ntime [s],flux [mM/s]\n\n0,0\n,\n1.5,0.25\n3,-0.1\n\n",
    "padded title": "Recording,\n,\ntime [s],flux [mM/s]\n0,0\n1.5,0.25\n3,-0.1",
    "comments": "# made by a script\n# time [s],flux [mM/s]\n0,0\n# peak\n1.5, 0.25\n3, -0.1\n",
    "excel hint": "sep=;\ntime [s];flux [mM/s]\n0;0\n1.5;0.25\n3;-0.1\n",
    "empty columns": ",time [s],flux [mM/s],\n,0,0,\n,1.5,0.25,\n,3,-0.1,\n",
    "row of units": "time,flux\ns,mM/s\n0,0\n1.5,0.25\n3,-0.1\n",
    "pandas": ",time [s],flux [mM/s]\n0,0,0\n1,1.5,0.25\n2,3,-0.1\n",
    "time last": "flux [mM/s],time [s]\n0,0\n0.25,1.5\n-0.1,3\n",
    "numpy": "# time [s] flux [mM/s]\n0 0\n1.5 0.25\n3 -0.1\n",
    "matlab": "% Time (s)   Flux (mM/s)\n0   0\n1.5   0.25\n3   -0.1\n",
    "matlab with tabs": "%\tTime (s)\tFlux (mM/s)\n0\t0\n1.5\t0.25\n3\t-0.1\n",
    "names of two words": "K flux (mM/s) elapsed time (s)\n0 0\n0.25 1.5\n-0.1 3\n",
    "aligned names": "  run time    K flux\n  s      mM/s\n 0 0\n 1.5 0.25\n 3 -0.1\n",
    "other units": "t [ms],flux [µM/s]\n0,0\n1500,250\n3000,-100\n",
}


def read(text, encoding="utf-8", column=None, time_unit=None, unit=None):
    Path("course.csv").write_bytes(text.encode(encoding))
    course = read_course(Path("course.csv"), "mM/s", column, time_unit, unit)
    return [*course.times, *course.values]


CLEAN = pytest.approx([0, 1.5, 3, 0, 0.25, -0.1])


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_layouts(text):
    assert read(text) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding):
    assert read(SAME["other units"], encoding) == CLEAN


def test_units_and_column_from_the_case():
    assert read("0,0\n1.5,0.25\n3,-0.1\n", time_unit="s", unit="mM/s") == CLEAN
    assert read("t [s],a [mV],b [mM/s]\n0,9,0\n1.5,9,0.25\n3,9,-0.1\n", column="b") == CLEAN


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,flux\n0,0\n1,1\n", "no unit"),
        ("t [s],f [mV]\n0,0\n1,1\n", "must convert"),
        ("t [s],f [mM/s]\n0,0\n1,5,0,25\n", "semicolons"),
        ("t [ms];f [mM/s]\n0;0\n1,500;2\n", "line 3: '1,500' is ambiguous"),
        ("t [ms];f [mM/s]\n0;0,5\n1.500;2\n", "line 3: '1.500' is ambiguous"),
        ("t [s],f [mM/s]\n0,0\n2,1\n1,1\n", "line 4: time goes backwards"),
        ("t [s],f [mM/s]\n0,0\n1,NaN\n2,1\n", "line 3"),
        ("t [s],f [mM/s]\n0,0\n1,\n2,1\n", "line 3"),
        ("t [s],f [mM/s]\n0,n/a\n1,1\n2,1\n", "line 2"),
        ("t [s],a [mM/s],b [mM/s]\n0,0,0\n1,1,1\n", "'column'"),
        ("t [s],f [mM/s]\n0,0\n", "two different times"),
        ("t [s],f [mM/s]\n#N/A,5\n1,1\n2,0\n", "line 2"),
        ("t [s],f [mM/s]\nNaN,5\n1,1\n2,0\n", "line 2"),
        ("t [s],f [mM/s]\n0,5\n#DIV/0!,1\n2,0\n", "line 3"),
        ("", "no rows"),
        ("K flux time [s] of slice A\n0 0\n1 1\n", "words for 2 columns"),
        ("ATF\t1.0\nmany\t2\n0\t0\n", "line 2"),
        ("Interval=\t1 s\nChannelTitle=\tK\tNa\n1\t2\n3\t4\n", "no column of times"),
        ("a,,b,\nX,Y,X,Y\n0,1,0,1\n1,1,1,1\n", "2 tables ('a', 'b')"),
        ("PK\x03\x04 and no more", "no Excel book"),
    ],
)
def test_doubtful_files_name_the_cause(text, words):
    with pytest.raises(ValueError) as caught:
        read(text)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("clampfit.atf", (None, None, None)),
        ("labchart.txt", (None, None, None)),
        ("labchart_comment.txt", (None, None, "mM")),
        ("wpd_datasets.csv", ("control", "s", "mM")),
        ("book.xlsx", (None, None, None)),
    ],
)
def test_the_exports_of_instruments(name, keys):
    course = read_course(DATA / "faults/instrument-exports" / name, "mM", *keys)
    assert [*course.times, *course.values] == [0, 10, 20, 3, 5, 9]


def test_sets_and_blocks_have_their_own_times():
    sets = "control,,barium (1 mM),\nX,Y,X,Y\n0,3,0,3\n10,5,11,6\n20,9,,\n"
    assert read(sets, column="barium (1 mM)", time_unit="s", unit="mM/s") == [0, 11, 3, 6]
    block = "Interval=\t1 s\nChannelTitle=\tK\tV\nUnitName=\tmM/s\tmV\n0\t{}\t0\n1\t2,5\t0\n"
    assert read(block.format(1) + block.format(7), column="block 2.K") == [0, 1, 7, 2.5]


def test_a_book_with_several_sheets():
    book = openpyxl.Workbook()
    book.active.append(["What the sheets hold"])
    for title, last in (("control", 1), ("drug", 0.5)):
        sheet = book.create_sheet(title)
        for row in (["Slice 3"], [], ["time (min)", "flux (mM/s)"], [0, 0], [1, last]):
            sheet.append(row)
    book.save("book.xlsx")
    assert read_course(Path("book.xlsx"), "mM/s", "drug", None, None).at(60) == 0.5
    with pytest.raises(ValueError, match="2 tables"):
        read_course(Path("book.xlsx"), "mM/s", "flux", None, None)
