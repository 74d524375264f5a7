"""Checkpoints, resuming and the results folder, with real processes."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import edfem
from support import EDFEM, STATE, command, difference, mpiexec, refusal, saved, succeed, table


@pytest.fixture(scope="module")
def long(paper):
    """A few seconds of work, with many checkpoints."""
    changes = {
        "sources.activity.during": None,
        "sources.activity.pulses": {"width": "2 s", "period": "5 s", "count": 40},
        "time": {"end": "200 s", "tolerance": 1e-5},
        "output.checkpoint_every": "30 ms",
    }
    return paper.replace(changes)


@pytest.fixture(scope="module")
def unbroken(long):
    return edfem.simulate(long)


def start(*arguments, ranks=1, **options):
    words = [*mpiexec(ranks), *EDFEM, "run", "case.toml", "-o", "out", "--no-plot", *arguments]
    return subprocess.Popen(words, stderr=subprocess.PIPE, text=True, **options)


def reached():
    try:
        return json.loads(Path("out/summary.json").read_text())["time_reached"]
    except FileNotFoundError:
        return -1


def wait_until(condition, process):
    deadline = time.monotonic() + 100
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_partial_but_sound(unbroken):
    with pytest.warns(edfem.ModelWarning, match="partial"):
        fields = edfem.load("out").fields
    assert len(fields.time) > 0
    assert difference(fields, unbroken.fields.sel(time=fields.time)) < 2e-3


def assert_same_as(unbroken):
    result = edfem.load("out")
    assert not result.partial and result.summary["status"] == "complete"
    assert (
        difference(result.fields, unbroken.fields, [*STATE, "ecs.potential", "ecs.unit_charge"])
        < 2e-3
    )
    rows, expected = table("out/probes.csv"), table(unbroken.path / "probes.csv")
    assert rows["time"].tolist() == expected["time"].tolist()
    assert rows["ecs.K"] == pytest.approx(expected["ecs.K"], abs=2e-3)
    assert result.summary["conservation"]["ions"] < 1e-12


def assert_resumes(case, unbroken):
    assert_partial_but_sound(unbroken)
    edfem.simulate(case, "out", resume=True)
    assert_same_as(unbroken)


@pytest.mark.slow
def test_killed_at_random_times(long, unbroken):
    saved(long)
    chance = random.Random(7)
    for _ in range(6):
        before, process = reached(), start("--resume")
        wait_until(lambda before=before: reached() > max(before, 0), process)
        time.sleep(chance.uniform(0, 0.06))
        process.kill()
        process.communicate()
        assert_partial_but_sound(unbroken)
    succeed("run", "case.toml", "-o", "out", "--resume", "--no-plot")
    assert_same_as(unbroken)


@pytest.mark.slow
def test_killed_while_the_folder_is_being_made(long, unbroken):
    saved(long)
    for name in (".edfem-files", "case.toml", "fields.vtkhdf"):
        process = start("--resume")
        wait_until(Path("out", name).exists, process)
        process.kill()
        process.communicate()
    edfem.simulate(long, "out", resume=True)
    assert_same_as(unbroken)


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGINT, 1),
        (signal.SIGTERM, 1),
        pytest.param(signal.SIGTERM, 2, marks=pytest.mark.mpi),
    ],
)
@pytest.mark.slow
def test_a_signal_leaves_a_checkpoint(long, unbroken, number, ranks):
    saved(long.replace({"output.checkpoint_every": "1 h"}))
    process = start(ranks=ranks)
    wait_until(Path("out/probes.csv").exists, process)
    time.sleep(0.2)
    process.send_signal(number)
    message = process.communicate(timeout=60)[1]
    assert process.returncode == 1 and message.count(number.name) == 1 and "--resume" in message
    assert_resumes(long, unbroken)


@pytest.mark.slow
def test_full_disk(long, unbroken):
    saved(long)
    process = start()
    wait_until(lambda: reached() > 0, process)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (20_000, 20_000))  # writes now fail
    message = process.communicate(timeout=60)[1]
    assert process.returncode == 1 and "free space" in message and "Traceback" not in message
    assert_resumes(long, unbroken)


@pytest.mark.slow
def test_two_runs_cannot_share_a_folder(long, unbroken):
    saved(long)
    process = start()
    wait_until(lambda: reached() >= 0, process)
    process.send_signal(signal.SIGSTOP)
    try:
        assert "another run" in refusal(edfem.simulate, long, "out", overwrite=True)
    finally:
        process.send_signal(signal.SIGCONT)
    process.communicate(timeout=100)
    assert_same_as(unbroken)


@pytest.mark.parametrize("end", ["100 s", "100.5 s"])
@pytest.mark.slow
def test_a_finished_run_is_extended(long, unbroken, end):
    edfem.simulate(long.replace({"time.end": end}), "out")
    fields = edfem.simulate(long, "out", resume=True).fields
    times = sorted({*unbroken.fields.time.values, float(end.split()[0])})
    assert fields.time.values.tolist() == table("out/probes.csv")["time"][::2].tolist() == times
    assert difference(fields.sel(time=unbroken.fields.time), unbroken.fields) < 2e-3
    assert len(edfem.simulate(long, "out", resume=True).fields.time) == len(times)


def test_resume_keeps_the_baseline_of_a_run_from_rest(paper):
    case = paper.replace({"sources.activity": None, "time.start": "rest"})
    edfem.simulate(case.replace({"time.end": "5 s"}), "out")
    assert np.ptp(edfem.simulate(case, "out", resume=True).fields["ecs.K"].values) < 1e-6


def test_resume_names_what_changed(short):
    Path("course.csv").write_text("t [s],f [mM/s]\n0,0\n1,0.1\n")
    case = short.replace(
        {
            "sources.extra": {
                "type": "time_course",
                "file": Path("course.csv").absolute(),
                "ions": {"K": 1, "Cl": 1},
            }
        }
    )
    edfem.simulate(case, "out")
    edfem.simulate(case.replace({"mesh.size": ["0.3 mm"]}), "out", resume=True)
    message = refusal(edfem.simulate, case.replace({"ecs.tortuosity": 1.7}), "out", resume=True)
    assert "ecs.tortuosity: it was 1.6 and is now 1.7" in message
    assert "time.end" in refusal(
        edfem.simulate, case.replace({"time.end": "2 s"}), "out", resume=True
    )
    Path("course.csv").write_text("t [s],f [mM/s]\n0,0\n1,0.2\n")
    assert "sources.extra.file" in refusal(edfem.simulate, case.replace({}), "out", resume=True)
    succeed("run", "out/case.toml", "--resume", "--set", "time.end=9 s", "--no-plot")
    assert edfem.load("out").fields.time[-1] == 9
    edfem.simulate("out/case.toml", "out", overwrite=True)
    assert Path("out/inputs/source-3.csv").read_text().endswith("0.1\n")


def test_overwrite_removes_only_edfems_files(short):
    edfem.plot(edfem.steady(short, "out"))
    for name in ("out/notes.txt", "out/figures/mine.png"):
        Path(name).write_text("mine")
    assert "--overwrite" in refusal(edfem.simulate, short, "out")
    assert refusal(
        edfem.simulate, short.replace({"output.probes.far": ["1 m"]}), "out", overwrite=True
    )
    assert edfem.load("out").summary["status"] == "complete"
    edfem.simulate(short, "out", overwrite=True)
    assert os.listdir("out/figures") == ["mine.png"] and Path("out/notes.txt").exists()

    saved(short)
    assert "not written by edfem" in refusal(edfem.simulate, "case.toml", ".", overwrite=True)
    assert Path("case.toml").read_text() == short.to_toml()


def test_a_replaced_result_is_not_misread(short):
    fields = edfem.simulate(short, "out").fields
    edfem.simulate(short.replace({"mesh.divisions": [50]}), "out", overwrite=True)
    assert "load it again" in refusal(lambda: fields["ecs.K"].values)


@pytest.mark.slow
def test_cold_cache_survives_a_kill_and_a_crowd(short):
    saved(short)
    environment = os.environ | {"EDFEM_CACHE": os.path.abspath("cache")}
    process = start(env=environment, start_new_session=True)
    wait_until(lambda: any(Path("cache").glob("*/kernels.c")), process)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    crowd = [start("-o", f"out{i}", env=environment) for i in range(3)]
    for index, process in enumerate(crowd):
        message = process.communicate(timeout=100)[1]
        assert process.returncode == 0, message
        with warnings.catch_warnings(action="error", category=edfem.ModelWarning):
            assert edfem.load(f"out{index}").fields["ecs.K"].max() > 8


def test_missing_compiler_is_explained(short):
    environment = os.environ | {"EDFEM_CACHE": os.path.abspath("cache"), "CC": "/no/compiler"}
    done = command("run", saved(short), env=environment)
    assert done.returncode == 1 and "install a C compiler" in done.stderr


READ_WITH_VTK = """
from vtkmodules.vtkIOHDF import vtkHDFReader
reader = vtkHDFReader()
reader.SetFileName("out/fields.vtkhdf")
reader.UpdateInformation()
reader.SetStep(max(reader.GetNumberOfSteps() - 1, 0))
reader.Update()
print(reader.GetNumberOfSteps(), reader.GetOutput().GetPointData().GetArray("ecs.K").GetRange()[1])
"""


@pytest.mark.parametrize("every", ["30 ms", "1 h"])
@pytest.mark.slow
def test_vtk_opens_a_running_and_a_stopped_result(long, every):
    def read_both_ways():
        done = succeed(program=[sys.executable, "-c", READ_WITH_VTK])
        with warnings.catch_warnings(action="ignore"):
            potassium = edfem.load("out").fields["ecs.K"]
        assert done.stderr == "" and 0 < len(potassium) < 201
        assert list(map(float, done.stdout.split())) == [len(potassium), potassium[-1].max()]

    saved(long.replace({"output.checkpoint_every": every}))
    process = start()
    wait_until(Path("out/checkpoint.h5").exists, process)
    time.sleep(0.2)
    process.send_signal(signal.SIGSTOP)
    try:
        read_both_ways()
    finally:
        process.terminate()
        process.send_signal(signal.SIGCONT)
        process.communicate(timeout=60)
    read_both_ways()
