"""Any number of ranks gives one answer, and they fail together."""

import re
import sys
from pathlib import Path

import pytest
from seeds import marks

import edfem
from support import DATA, STATE, box, command, difference, doubtful, saved, succeed, table

pytestmark = pytest.mark.mpi
NAMES = [*STATE, "ecs.potential", "sources.activity.flux"]
coarse = pytest.mark.filterwarnings("ignore:.*smaller than the cells")


def cases(short):
    short = short.replace(
        {"time": {"end": "2 s", "tolerance": 1e-5}, "regions.input.x": ["0 um", "17.3 um"]}
    )
    ends = {
        name: [f"{x} um"]
        for name, x in (("left", 0), ("third", 100), ("half", 150), ("right", 300))
    }
    slab = {
        "mesh": {"file": DATA / "meshes/triangles_4.1_binary.msh", "unit": "um", "degree": 2},
        "regions.upper": {"tag": "upper"},
        "cells.astrocyte.tortuosity": {"default": [2, 4], "upper": 3},
        "boundaries.pia": {"type": "bath", "tag": "surface"},
        "output.probes": {"inside": ["40 um", "50 um"]},
        "solver.linear": "multigrid",
    }
    block = box(short, (90, 90, 90), [7, 7, 7])
    corner = {
        "regions.input": {"centre": ["0 um"] * 3, "radius": "25 um"},
        "output.probes.corner": ["0 um"] * 3,
    }
    return {
        "line": short.replace({"mesh.divisions": [60], "output.probes": ends}),
        "slab": short.replace(slab),
        "block": block.replace(corner),
    }


@coarse
@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        pytest.param(name, ranks, marks=marks(ranks == 2 or name == "block", False))
        for name in ("line", "slab", "block")
        for ranks in (2, 3)
    ],
)
def test_ranks_agree(short, name, ranks):
    case = cases(short)[name]
    done = succeed("run", saved(case), "-o", "many", "--no-plot", ranks=ranks)
    one, many = edfem.simulate(case), edfem.load("many")
    assert done.stderr.count("Done") == 1 and many.summary["ranks"] == ranks
    assert difference(many.fields, one.fields, NAMES) < 1e-3
    assert abs(many.fields["ecs.K.flux"] - one.fields["ecs.K.flux"]).max() < 0.1
    rows, expected = table("many/probes.csv"), table(one.path / "probes.csv")
    assert max(abs(rows[name] - expected[name]).max() for name in NAMES) < 1e-3
    iterations = [result.summary["solver"]["krylov_iterations"] for result in (one, many)]
    assert iterations[1] < (1.2 if name == "block" else 2.5) * iterations[0]
    assert (many.summary["conservation"]["ions"] or 0) < 1e-13


@doubtful
@pytest.mark.parametrize("name", [pytest.param("slab", marks=pytest.mark.slow), "block"])
def test_resuming_on_other_numbers_of_ranks(short, name):
    case = cases(short)[name]
    edfem.simulate(case.replace({"time.end": "1 s"}), "out")
    succeed("run", saved(case), "-o", "out", "--resume", "--no-plot", ranks=2)
    case = case.replace({"time.end": "3 s"})
    assert (
        difference(
            edfem.simulate(case, "out", resume=True).fields, edfem.simulate(case).fields, NAMES
        )
        < 1e-3
    )


@coarse
def test_more_ranks_than_cells(short):
    case = short.replace(
        {"mesh": {"size": ["40 um"], "divisions": [1]}, "output.probes.middle": None}
    )
    succeed("steady", saved(case), "-o", "many", "--no-plot", ranks=2)
    assert difference(edfem.load("many").fields, edfem.steady(case).fields) < 1e-4


@pytest.mark.parametrize(
    ("setting", "status"),
    [
        ("ecs.tortuosity=0", 2),
        ("output.probes.far=['1 mm']", 2),
        ("ecs.volume_fraction=0.2 - 0.3 * (x > 290*um)", 2),
        ("sources.activity.flux=9e-5 mol/m^2/s", 1),
    ],
)
def test_all_ranks_end_with_one_message(short, setting, status):
    done = command("run", saved(short), "--set", setting, ranks=2)
    assert done.returncode == status and done.stderr.count("error:") == 1


def test_vectors_pile_up_neither_within_a_run_nor_over_runs():
    Path("script.py").write_text("""
import gc
from mpi4py import MPI
from petsc4py import PETSc
import edfem
from edfem._simulation.time_loop import TimeLoop

PETSc.Log.begin()
TimeLoop.result = lambda _: PETSc.Log.view()
for end in ("60 s", "60 s", "60 s", "600 s"):
    gc.collect()  # or the count depends on when Python last freed an earlier run's cycles
    edfem.simulate(edfem.read_case("cube").replace({"mesh.divisions": [7] * 3, "time.end": end}))
""")
    log = succeed("script.py", program=[sys.executable], ranks=2).stdout
    counts = re.findall(r"^ +Vector +(\d+) +(\d+)", log, re.MULTILINE)
    alive = [int(created) - int(destroyed) for created, destroyed in counts]
    assert len(alive) == 4 and max(alive) == alive[0]


def test_python_on_two_ranks_and_a_fault_on_one():
    Path("script.py").write_text("""
from mpi4py import MPI
import edfem
from edfem._numerics.tolerances import Accuracy

case = edfem.read_case("halnes2013").replace({"time.end": "2 s"})
print(float(edfem.simulate(case).probes["ecs.K"][0, 0]), flush=True)
if MPI.COMM_WORLD.rank == 1:
    calls, rescale = iter(range(100)), Accuracy.rescale
    Accuracy.rescale = lambda *given: 1 / 0 if next(calls) > 2 else rescale(*given)
edfem.simulate(case)
""")
    done = command("script.py", program=[sys.executable], ranks=2, timeout=60)
    assert done.returncode != 0 and done.stdout.count("3.082") == 2
    assert done.stderr.count("error on rank 1: ZeroDivisionError") == 1
