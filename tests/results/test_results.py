"""What is saved, and how other programs and later versions read it."""

import csv
import pickle
import tracemalloc

import numpy as np
import pytest
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader

import edfem
from curved import sphere, written
from edfem._results.probes import _printed
from support import box, difference, refusal, salt


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cell", "measure"),
    [
        ("interval", "Length"),
        ("triangle", "Area"),
        ("quadrilateral", "Area"),
        ("tetrahedron", "Volume"),
        ("hexahedron", "Volume"),
    ],
)
def test_vtk_reads_the_time_series(cell, measure, degree):
    dimension = ("Length", "Area", "Volume").index(measure) + 1
    initial = {
        "Na": f"100*mM + 1*mM * ((x + 2*y + 3*z) / (10*um))**{degree}",
        "Cl": "electroneutral",
    }
    case = salt(ecs__initial=initial, output={"every": "0.25 s"})
    result = edfem.simulate(
        box(case, (30, 20, 10)[:dimension], [3, 2, 2][:dimension], cell=cell, degree=degree)
    )
    reader = vtkHDFReader()
    reader.SetFileName(str(result.path / "fields.vtkhdf"))
    reader.UpdateInformation()
    assert reader.GetNumberOfSteps() == 5
    for time in (0.5, 0):
        reader.UpdateTimeStep(time)
        grid = reader.GetOutput()
        points = vtk_to_numpy(grid.GetPoints().GetData())[:, :dimension]
        values = vtk_to_numpy(grid.GetPointData().GetArray("ecs.Na"))
        assert values == pytest.approx(result.sample(points)["ecs.Na"].sel(time=time).values)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    found = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure))
    assert found == pytest.approx(np.prod((30, 20, 10)[:dimension]) / len(found))

    inside = np.random.default_rng(0).uniform(0, 10, (20, dimension))
    sampled, phase = result.sample(inside).isel(time=0), inside @ [0.1, 0.2, 0.3][:dimension]
    assert sampled["ecs.Na"].values == pytest.approx(100 + phase**degree)
    slope = np.outer(degree * phase ** (degree - 1), [0.1, 0.2, 0.3][:dimension]).squeeze()
    assert sampled["ecs.Na.diffusive_flux"].values == pytest.approx(-1330 / 1.6**2 * slope)
    assert np.isnan(result.sample([[99] * dimension])["ecs.Na"]).all()


def test_every_quantity_has_units_and_values(short):
    result = edfem.simulate(
        box(short, (60, 20), [6, 2]).replace({"output.probes.p": ["5 um", "5 um"]})
    )
    for dataset in (result.fields, result.probes, result.line((0, 0), (60, 20), 5)):
        assert len(dataset) > 70
        for name, quantity in dataset.isel(time=[5, 2]).items():
            assert quantity.units and np.isfinite(quantity).all(), name
    with pytest.raises(KeyError, match="did you mean 'astrocyte.v_m'"):
        result.fields["astrocyte.vm"]
    assert result.fields[["ecs.K"]].to_dataframe().shape[0] == 9 * 21


@pytest.mark.slow
def test_reading_is_lazy_and_memory_does_not_grow_with_time(paper):
    def peak(task):
        tracemalloc.start()
        task()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    case = paper.replace({"mesh.divisions": [400]})
    edfem.simulate(case.replace({"time.end": "101 s"})).fields  # noqa: B018  imports
    usual = peak(lambda: edfem.simulate(case))
    longer = peak(lambda: edfem.simulate(case.replace({"time.end": "6000 s"}), "out"))
    assert longer < usual + 1e6  # the fields themselves take 270 MB
    assert peak(lambda: edfem.load("out").fields["ecs.K.flux"].sel(time=400).values) < 3e6


@pytest.mark.slow
def test_users_text_stays_text(short):
    title, names = (
        "<b>&$\\frac{$ 100% {x}",
        ["=1+1", '-a, "b"\n<c>', "../../$x^$", "_hidden", "@SUM(A1)"],
    )
    case = short.replace({"title": title, "output.probes": dict.fromkeys(names, ["15 um"])})
    result = edfem.simulate(case, "out")
    with open("out/probes.csv", newline="") as file:
        labels = [row[1] for row in csv.reader(file)][1:6]
    assert labels == ["'=1+1", "'" + names[1], names[2], names[3], "'@SUM(A1)"]
    assert result.probes.probe.values.tolist() == names and result.summary["title"] == title
    assert all(path.parent == result.path / "figures" for path in edfem.plot(result))
    for shown in (case, result):
        assert "&lt;b&gt;&amp;" in shown._repr_html_() and "<b>" not in shown._repr_html_()
        assert title in repr(shown)
    for key in ("ions.'a/b'", "cells.'../x'", "sources.'=cmd'"):
        table = short.to_dict()[key.partition(".")[0]]
        assert "letters" in refusal(short.replace, {key: next(iter(table.values()))})


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.slow
def test_maps_and_animation(short, dimension):
    result = edfem.simulate(box(short, (60, 40, 20)[:dimension], [6, 4, 2][:dimension]))
    paths = {
        path.name: path for path in edfem.plot(result, "figures", ion="Na", time=4, animate=True)
    }
    assert set(paths) == {
        "profiles.png",
        "time_courses.png",
        "space_time.png",
        "maps.png",
        "animation.gif",
    }
    assert Image.open(paths["animation.gif"]).n_frames == 9
    assert np.asarray(Image.open(paths["maps.png"])).std() > 20


def test_cases_results_and_arrays_can_be_pickled(short):
    result = edfem.simulate(short)
    flux = result.probes["ecs.K.flux"].sel(probe="input")
    case, again, copied = pickle.loads(pickle.dumps((short, result, flux)))
    assert case == short != short.replace({"title": "another"})
    assert difference(again.fields, result.fields) == 0 and copied.identical(flux)


def test_vtk_reads_a_surface():
    case = salt(time__end="1 ms").replace(
        {"mesh": written("a.vtu", *sphere(100, 900)), "output": {}}
    )
    reader, sizes = vtkHDFReader(), vtkCellSizeFilter()
    reader.SetFileName(str(edfem.simulate(case, "out").path / "fields.vtkhdf"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    area = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Area")).sum()
    assert area == pytest.approx(4 * np.pi * 100**2, rel=0.01)


def test_the_table_of_probes_has_eleven_digits():
    random = np.random.default_rng(0)
    rows = random.standard_normal((500, 3)) * 10.0 ** random.integers(-11, 10, (500, 3))
    rows[0], rows[1] = (0, np.nan, 5e-324), (1e300, -1e-300, 100)
    found = np.array([row.split(",") for row in _printed(rows)])
    assert found.astype(float) == pytest.approx(rows, rel=5e-11, abs=0, nan_ok=True)
    assert (
        found[0, 1] == "nan"
        and max(map(len, found[abs(np.log10(abs(rows) + 1e-99)) < 11])) <= len("-0.0000") + 11
    )
