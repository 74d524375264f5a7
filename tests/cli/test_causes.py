"""A message names the true cause, and ordinary work is not refused."""

import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import netCDF4
import numpy as np
import pytest

import edfem
from curved import sphere, written
from edfem._simulation.inspection import inspect
from support import box, command, refusal, salt, succeed


def checked(case):
    return inspect(case, MPI.COMM_WORLD)


@pytest.mark.parametrize("given", ["far.nii", "maps/far.nii.gz", {"file": "far.nii"}])
def test_a_file_where_a_value_belongs(given):
    assert "write { map = " in refusal(salt, ecs__volume_fraction=given)


def test_a_no_break_space():
    Path("a.toml").write_text('title = "a"\ntemperature\u00a0= "310 K"\n')
    assert "line 2, column 12 it has an invisible no-break" in refusal(edfem.read_case, "a.toml")


def test_many_cell_types():
    data = edfem.read_case("halnes2013").to_dict()
    cell = data["cells"]["astrocyte"] | {"volume_fraction": 0.01}
    data["cells"] |= {f"c{index}": cell for index in range(30)}
    assert refusal(edfem.Case, data).startswith("cells: 3 ions in 32 compartments")


def test_a_trace_of_what_is_derived():
    case = edfem.read_case("halnes2013").replace({"output.trace": ["astrocyte.E.K"]})
    assert "is in result.probes" in refusal(edfem.simulate, case)


def test_a_list_of_sets_in_a_sweep():
    assert "in a loop" in refusal(edfem.sweep, salt(), [{"ecs.tortuosity": 1.2}])


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("sweep halnes2013 ecs.tortuosity 1.2,1.4", "no commas"),
        ("sweep halnes2013 time.end 10 s 20 s", "as in '10 s'"),
        ("fit a.csv a.toml --vary ecs.tortuosity", "edfem fit a.toml a.csv"),
    ],
)
def test_words_in_the_wrong_form(words, advice):
    done = command(*words.split())
    assert done.returncode == 2 and advice in done.stderr


def test_a_kill_during_the_set_up_is_no_crash():
    script = "import edfem, os; edfem.rest('halnes2013'); os.kill(os.getpid(), 15)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == -15 and not done.stderr


def test_a_decay_may_follow_a_level_that_moves():
    decay = {"type": "decay", "ions": {"Na": 1, "Cl": 1}, "follows": "Na", "rate": "2 /s"}
    decay["towards"] = "140*mM + 10*mM/s * max(t - 0.5*s, 0*s)"
    found = edfem.simulate(salt(mesh__divisions=[2], sources={"d": decay})).mean("ecs.Na")
    late = np.maximum(found.time.values - 0.5, 0)  # it relaxes at 2 / 0.2 per second
    assert found.values - 140 == pytest.approx(10 * late - 1 + np.exp(-10 * late), abs=0.02)


def test_a_finished_fit_resumes_to_the_same_answer():
    Path("a.csv").write_text("time [s],ecs.Na [mM]\n0.3,141.51\n0.6,142.98\n0.9,144.5\n")
    source = {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "flux": "2 mM/s"}
    case = salt(mesh=None, sources={"s": source}, output={})
    first = edfem.fit(case, "a.csv", ["sources.s.flux"], "out")
    again = edfem.fit(case, "a.csv", ["sources.s.flux"], "out", resume=True)
    assert again.equals(first) and type(again) is type(first)
    other = ["ecs.volume_fraction"]
    assert "another study" in refusal(edfem.fit, case, "a.csv", other, "out", resume=True)
    assert (
        Path("out/fit.csv").exists() and len([p for p in Path("out").iterdir() if p.is_dir()]) < 2
    )


def test_an_export_has_units_and_coordinates_as_netcdf_tools_read_them():
    edfem.simulate(box(salt(), [10, 10], [2, 2]), "out")
    succeed("export", "out", "a.nc")
    with netCDF4.Dataset("a.nc") as file:
        assert file["ecs.Na"].units == "mmol/L"
        assert set(file["ecs.Na"].coordinates.split()) == {"x", "y"}


def test_a_process_does_not_see_the_reference_of_the_potential():
    class Electrode(edfem.Process):
        def fields(self):
            return [edfem.Field("v", unit="mV", initial=0, scale=1)]

        def laws(self, m):
            return {"v": edfem.Law(source=m.ecs.potential - m.v)}

    output = {"probes": {"p": ["0 um"]}, "reference": "p"}
    case = salt(processes={"electrode": Electrode()}, output=output)
    with pytest.warns(edfem.ModelWarning, match="output.reference: it shifts only the saved"):
        checked(case)


def test_a_field_cannot_polarise_cells_that_do_not_conduct():
    baths = {
        side: {"type": "bath", "side": side, "potential": f"{level} mV"}
        for side, level in (("x_min", 0), ("x_max", 1))
    }
    case = edfem.read_case("halnes2013").replace({"boundaries": baths})
    checked(case)
    with pytest.warns(edfem.ModelWarning, match="cannot polarise these cells"):
        checked(case.replace({"cells.astrocyte.transport": False}))


def test_a_probe_above_a_sheet():
    mesh = written("a.vtu", *sphere(100, 400))
    case = salt(mesh=mesh, output={"probes": {"p": ["0 um", "0 um", "108 um"]}})
    with pytest.warns(edfem.ModelWarning, match="output.probes.p: it lies 8.* um off the surface"):
        checked(case)


def test_cells_of_a_nanometre_in_a_block():
    with pytest.warns(edfem.ModelWarning, match="mesh.adapt.finest: it is 1e.05 times smaller"):
        checked(box(salt(), [100] * 3, [2] * 3, adapt={"finest": "1 nm"}))


def test_python_code_that_reads_a_cell_where_it_is_absent():
    class Reader(edfem.Process):
        def fields(self):
            return [edfem.Field("k", unit="mM", initial=0, scale=1)]

        def laws(self, m):
            return {"k": edfem.Law(source=m.astrocyte.K)}

    with pytest.warns(edfem.ModelWarning, match="reads astrocyte.K also where astrocyte is absent"):
        checked(edfem.read_case("slice").replace({"processes.reader": Reader()}))
