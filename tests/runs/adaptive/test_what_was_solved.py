"""With output.fine, a front between the given nodes can be read, drawn and opened in ParaView."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from runs.adaptive.test_small_things import dye
from runs.adaptive.test_travelling import PLANE, SPEED, bistable
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import edfem
from curved import pleated, written
from support import refusal, simulate_on


def strip(dimension=2, **changes):
    changes = {"time__end": "8 s", "output__every": "4 s", "output__fine": True} | changes
    return bistable([1200, 100][:dimension], [3, 1][:dimension], **changes)


def front(x, time):
    return 3.5 + 36.5 / (1 + np.exp((x - 150 - SPEED * time) / 17.5))


def assert_sharp(result):
    for time in result.fields.time.values:
        fine = result.fine(time)
        assert fine["ecs.K"].values == pytest.approx(front(fine.x.values, time), abs=1)
        assert ((fine["ecs.K"] > 10) & (fine["ecs.K"] < 33)).sum() > 3


@pytest.mark.parametrize("dimension", [1, 2])
def test_samples_and_lines_come_from_the_fine_meshes(dimension):
    result = edfem.simulate(strip(dimension))
    assert_sharp(result)
    line = result.line(*([x, 30][:dimension] for x in (0, 600)))
    exact = front(line.x, line.time).transpose(*line["ecs.K"].dims).values
    assert line["ecs.K"].values == pytest.approx(exact, abs=1)
    assert line["ecs.K.deviation"].values == pytest.approx(exact - exact[0], abs=1)
    middle = result.sample([[150 + 8 * SPEED, 30][:dimension]])["ecs.K.flux"].values[-1].ravel()
    assert middle[0] == pytest.approx(1960 / 1.6**2 * 36.5 / (4 * 17.5), rel=0.03)


def test_the_cells_cover_the_tissue():
    fine = edfem.simulate(strip()).fine("3900 ms")
    corners = np.column_stack([fine.x, fine.y])[fine.cells]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(120_000)
    assert fine.time == 4


def test_vtk_opens_each_output():
    edfem.simulate(strip(), "out")
    files = sorted(Path("out/fine").glob("*.vtkhdf"))
    assert len(files) == 3
    for index, file in enumerate(files):
        reader = vtkHDFReader()
        reader.SetFileName(str(file))
        reader.Update()
        x = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, 0]
        values = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("ecs.K"))
        assert values == pytest.approx(front(x, 4 * index), abs=1)


def test_a_resumed_run_has_all_its_meshes_and_a_new_one_only_its_own():
    edfem.simulate(strip(time__end="6 s"), "out")
    assert_sharp(edfem.simulate(strip(time__end="12 s"), "out", resume=True))
    edfem.simulate(strip(output__fine=False), "out", overwrite=True)
    assert not list(Path("out").glob("fine/*"))


@pytest.mark.parametrize("first", [False, True])
def test_a_resume_cannot_change_what_is_saved(first):
    edfem.simulate(strip(1, time__end="4 s", output__fine=first), "out")
    changed = strip(1, output__fine=not first)
    assert "output.fine" in refusal(edfem.simulate, changed, "out", resume=True)


def test_a_run_in_pieces_with_a_change():
    with edfem.Simulation(strip(1)) as simulation:
        simulation.advance_to("5 s")
        assert_sharp(simulation.result())
        simulation.set({"time.tolerance": 2e-4})
        simulation.advance_to("8 s")
        assert_sharp(simulation.result())


@pytest.mark.mpi
def test_two_ranks_save_whole_meshes():
    simulate_on(2, strip(), "out")
    assert_sharp(edfem.load("out"))


def test_a_steady_state():
    bath = {"type": "bath", "side": "x_min", "concentrations": {"dye": "1 mM"}}
    uptake = {"type": "decay", "ions": {"dye": 1}, "follows": "dye", "rate": "0.04 /s"}
    case = dye(1, boundaries={"wash": bath}, sources={"uptake": uptake}, output={"fine": True})
    found = edfem.steady(case).sample([50])["ecs.dye"].item()
    assert found == pytest.approx(np.exp(-1), rel=0.01)


@pytest.mark.parametrize("shape", ["line", "sheet", "surface"])
def test_figures_and_movies_show_the_front_between_the_given_nodes(shape):
    """At the given nodes nothing changes from 2 s to 4 s."""
    case = strip(1 if shape == "line" else 2, time__end="4 s", output__every="2 s")
    if shape == "surface":
        mesh = written("pleats.vtu", *pleated(1200, 150, 3, 1, 1, 60)) | {"adapt": True}
        start = "3.5*mM + " + PLANE.format("2*x - 150*um")
        case = case.replace({"mesh": mesh, "ecs.initial.K": start})
    edfem.plot(edfem.simulate(case), "figures", animate=True)
    with Image.open(next(Path().rglob("*.gif"))) as movie:
        frames = []
        for index in (1, 2):
            movie.seek(index)
            frames.append(np.asarray(movie.convert("L"), float)[movie.height // 6 :])
    assert (abs(frames[1] - frames[0]) > 40).sum() > 300


def test_what_is_refused():
    assert "mesh.adapt" in refusal(strip, mesh__adapt=False)
    assert "output.fine = true" in refusal(edfem.simulate(strip(1, output__fine=False)).fine)
    result = edfem.simulate(strip(1), "out")
    assert "from 0 to 8 s" in refusal(result.fine, "1 min")
    Path("out/fine/fields_000001.vtkhdf").unlink()
    assert "fields_000001.vtkhdf is missing" in refusal(edfem.load("out").fine, 4)
