"""A PETSc option works or is reported, and messages say what is the matter."""

import re
import subprocess
import sys

import numpy as np
import pytest

import edfem
from edfem._plots import maps
from support import EDFEM, box, command, difference, refusal, salt, saved, succeed


@pytest.mark.parametrize(
    "option",
    [
        {"snes_rtol": 1e-3},
        {"snes_atol": 1},
        {"ts_max_steps": 3},
        {"ts_dt": 1},
        {"ts_max_time": 1},
        {"snes_type": "newtontr"},
        {"ksp_rtol": 0.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("task", [edfem.simulate, edfem.steady])
def test_an_option_with_no_effect_is_reported(short, option, task):
    with pytest.warns(edfem.ModelWarning, match=f"petsc.{next(iter(option))}: .*no effect"):
        result = task(short.replace({"solver.petsc": option}))
    assert difference(result.fields, task(short).fields) == 0


@pytest.mark.parametrize(
    "option", [{"snes_linesearch_type": "bt"}, {"ts_type": "arkimex"}], ids=str
)
def test_other_methods_work(short, option):
    changed = edfem.simulate(short.replace({"solver.petsc": option, "time.tolerance": 1e-5}))
    assert difference(changed.fields, edfem.simulate(short).fields) < 0.02


@pytest.mark.parametrize("kind", ["rosw", "rk", "mimex", "pseudo"])
def test_a_method_that_cannot_work_is_refused_by_name(short, kind):
    case = short.replace({"solver.petsc.ts_type": kind})
    assert f"solver.petsc.ts_type: {kind} " in refusal(edfem.simulate, case)


def test_monitors_print_what_was_computed(short):
    options = dict.fromkeys(("snes_monitor", "ts_monitor", "ts_view"), True)
    done = succeed("run", saved(short.replace({"solver.petsc": options})), "--no-plot", "-o", "out")
    norms = list(map(float, re.findall(r"SNES Function norm (\S+)", done.stdout)))
    times = list(map(float, re.findall(r"TS dt \S+ time (\S+)", done.stdout)))
    assert min(norms) > 0 and "TS Object" in done.stdout and "warning" not in done.stderr
    assert len(times) == edfem.load("out").summary["solver"]["steps"] and times[-1] == 8


def test_an_old_petsc_is_refused():
    old = (
        "from mpi4py import MPI; import dolfinx, types; from petsc4py import PETSc; "
        "PETSc.Sys = types.SimpleNamespace(getVersion=lambda: (3, 23, 4)); "
        "from edfem._cli import main; main()"
    )
    assert "3.23.5" in command("run", "halnes2013", program=[sys.executable, "-c", old]).stderr


def test_a_closed_pipe_is_no_crash():
    words = [*EDFEM, "check", "halnes2013"]
    process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    process.stdout.close()
    assert process.stderr.read() == ""
    process.wait()


def test_a_sweep_keeps_its_table(short):
    with pytest.raises(edfem.RunError) as caught:
        edfem.sweep(short, "sources.activity.flux", ["9e-5 mol/m^2/s", "1e-7 mol/m^2/s"])
    assert caught.value.table["value"].values.tolist() == [1e-7]


def test_maps_span_a_narrow_peak():
    peak = "140*mM + 50*mM * exp(-((x - 50*um)**2 + (y - 50*um)**2) / (0.1*um)**2)"
    case = salt(ecs__initial={"Na": peak, "Cl": "electroneutral"}, time__end="1 us")
    result = edfem.simulate(box(case, (100, 100), [100, 100]))
    figure = maps.maps(result, np.array([50.0, 50.0]), "Na", 0)
    # The node at the peak has the whole amount, spread over its square micrometre.
    peak = 50 * np.pi * 0.1**2
    assert np.subtract(figure.axes[0].images[0].get_clim(), 140) == pytest.approx(
        [0, peak], abs=0.15 * peak
    )
