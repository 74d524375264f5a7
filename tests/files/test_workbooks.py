"""What a workbook or an export shows is what is read."""

from pathlib import Path

import openpyxl
import pytest

import edfem
from edfem._files.columns import read_columns
from edfem._files.timeseries import read_course

BOOK = Path("a.xlsx")
LABCHART = "Interval=\t0.5 s\nTimeFormat=\t{}\nChannelTitle=\tVm\tK\nRange=\t200.0 mV\t10.000 V\n"


def book(*rows):
    own = openpyxl.Workbook()
    for row in rows:
        own.active.append(row)
    return own


def read(own, renaming=None, probes=()):
    own.save(BOOK)
    return read_columns(BOOK.absolute(), renaming or {}, list(probes))


def test_a_hidden_sheet_is_left_out_unless_it_is_named():
    own = book(["time [s]", "ecs.K [mM]"], [0, 3], [1, 4])
    old = own.copy_worksheet(own.active)
    old.title, old.sheet_state, old["B3"] = "old", "hidden", 9
    (column,), (remark,) = read(own)
    assert column.values.tolist() == [3, 4] and "'old' is hidden" in remark
    assert read_course(BOOK.absolute(), "mM", None, None, None).values.tolist() == [3, 4]
    assert read_course(BOOK.absolute(), "mM", "old", None, None).values.tolist() == [3, 9]


@pytest.mark.parametrize("header", ["SD [%]", "SD"])
def test_a_deviation_that_is_shown_as_a_percentage_is_one(header):
    own = book(["time [s]", "ecs.K [mM]", header], [0, 2, 0.05], [1, 4, 0.1])
    own.active["C2"].number_format = own.active["C3"].number_format = "0.0%"
    assert read(own)[0][0].deviations == pytest.approx([0.1, 0.4])


def test_a_formula_with_no_saved_value_gets_a_warning():
    (remark,) = read(book(["time [s]", "ecs.K [mM]"], [0, 3], [1, "=B2+1"], [2, 5]))[1]
    assert remark.startswith("line 3: a formula has no saved value")
    book(["time [s]", "ecs.K [mM]"], [0, 3], [1, 4], ["=A3+1", "=B3+1"]).save(BOOK)
    with pytest.warns(edfem.ModelWarning, match="line 4: a formula has no saved value"):
        read_course(BOOK.absolute(), "mM", None, None, None)


@pytest.mark.parametrize("shown", ['0" % "', "0_%", r"0\%"])
def test_a_sign_that_is_only_shown_makes_no_percentage(shown):
    own = book(["time [s]", "ecs.K [mM]", "SD [%]"], [0, 2, 5], [1, 4, 10])
    own.active["C2"].number_format = own.active["C3"].number_format = shown
    assert read(own)[0][0].deviations == pytest.approx([0.1, 0.4])


def test_columns_under_a_merged_heading_are_repeats():
    own = book(["time [s]", "ecs.K [mM]"], [0, 3, 3.1], [1, 4, 4.1])
    own.active.merge_cells("B1:C1")
    found = [(c.name, c.unit, c.values.tolist()) for c in read(own)[0]]
    assert found == [("ecs.K", "mM", [3, 4]), ("ecs.K", "mM", [3.1, 4.1])]


def test_a_row_of_units_may_repeat_the_header_and_a_probe_keeps_its_spelling():
    header = ["time [s]", "probe", "ecs.K [uM]", "SD [uM]", "notes"]
    own = book(
        header, ["s", None, "-", "-"], [5, "100 µm", 501, 10, "start"], [6, "100 µm", 733, 9]
    )
    (column,), _ = read(own, probes=["100 µm"])
    assert (column.name, column.unit, column.probes) == ("ecs.K", "uM", ["100 µm"] * 2)
    assert column.deviations.tolist() == [10, 9]


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        ("StartOfBlock", "0\t10/11/2019", "0.5\t10/11/2019"),
        ("TimeOfDay", "40117.5", "40118"),
        ("TimeOfDay", "23:59:59.75", "0:00:00.25"),
        ("TimeOfDay", "12:59:59.75", "1:00:00.25"),
    ],
)
def test_labchart_has_its_times_and_its_units_in_its_settings(kind, first, second):
    path = Path("a.txt").absolute()
    path.write_text(LABCHART.format(kind) + f"{first}\t-70\t3\n{second}\t-69\t4\n")
    course = read_course(path, "mV", "Vm", None, None)
    assert (course.times.tolist(), course.values.tolist()) == ([0, 0.5], [-0.07, -0.069])
    assert read_course(path, "mM", "K", None, "mM").values.tolist() == [3, 4]
