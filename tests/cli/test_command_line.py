"""The commands, as a user types them."""

import os
import pty
import resource
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import edfem
from support import EDFEM, command, difference, saved, succeed

WITHOUT_SOLVER = (
    "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None, ufl=None)"
)


@pytest.mark.slow
def test_from_init_to_figures():
    assert "cube" in succeed("init").stdout
    succeed("init", "halnes2013", "my café.toml")
    assert command("init", "cube", "my café.toml").returncode == 2
    assert "606 unknowns" in succeed("check", "my café.toml").stdout
    done = succeed(
        "run", "my café.toml", "--set", "mesh.divisions=[50]", "--set", "title=Half as fine"
    )
    assert done.stdout == "" and "results/my café" in done.stderr
    folder = Path("results/my café")
    assert {"dynamics", "fluxes", "membrane"} <= {
        path.stem for path in folder.glob("figures/*.png")
    }
    assert tomllib.loads((folder / "case.toml").read_text())["title"] == "Half as fine"
    assert difference(edfem.simulate(folder / "case.toml").fields, edfem.load(folder).fields) == 0


def test_version_and_help_import_nothing_heavy():
    assert succeed("--version").stdout == f"edfem {edfem.__version__}\n"
    imports = succeed("--help", program=[sys.executable, "-X", "importtime", "-m", "edfem"]).stderr
    assert "click" in imports and "numpy" not in imports


def test_a_small_run_imports_nothing_that_it_does_not_need():
    program = [sys.executable, "-X", "importtime", "-m", "edfem"]
    imports = succeed("run", "halnes2013", "--no-plot", program=program).stderr.split()
    assert "dolfinx" in imports
    assert not {"scipy.sparse", "scipy.spatial", "xarray", "matplotlib", "meshio"} & set(imports)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "halnes2031"], "did you mean 'halnes2013'"),
        (["run", "halnes2013", "--set", "ecs.tortuosty=2"], "ecs.tortuosty"),
        (
            ["run", "halnes2013", "--set", "cells.astrocite.tortuosity=2"],
            "did you mean 'astrocyte'",
        ),
        (["run", "halnes2013", "--set", "time.end=600"], "time.end: 600 needs a unit"),
        (["run", "halnes2013", "--set", "time.end"], "KEY=VALUE"),
        (["run", "halnes2013", "--overwrite", "--resume"], "either"),
        (["run", "halnes2013", "-o", "/dev/null/out"], "cannot write"),
        (["steady", "halnes2013", "--at", "3 mM"], "at:"),
        (["plot", "nowhere"], "nowhere"),
        (["frobnicate"], "No such command"),
    ],
)
@pytest.mark.slow
def test_bad_input_has_status_2(arguments, words):
    done = command(*arguments)
    assert done.returncode == 2 and words in done.stderr
    assert not list(Path().glob("results/*"))


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("time.end=10**10**10 s", "time.end"),
        ("time.end=1 s**10**10**10", "time.end"),
        ("ecs.tortuosity=10**10**10", "ecs.tortuosity"),
        ("mesh.divisions=[1e9]", "mesh.divisions"),
        ("mesh.divisions=[90000000]", "GB of memory"),
        ("output.every=1e-12 s", "output.every"),
        ("sources.activity.pulses={width='1 ms', period='2 ms', count=1e12}", "pulses.count"),
    ],
)
@pytest.mark.slow
def test_absurd_input_is_refused_within_caps(setting, key):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    done = command("run", "halnes2013", "--set", setting, preexec_fn=cap)
    assert done.returncode == 2 and key in done.stderr


@pytest.mark.slow
def test_progress_bar_only_on_a_terminal(short):
    assert "%" not in succeed("run", saved(short), "--no-plot").stderr
    screen, terminal = pty.openpty()
    subprocess.run(
        [*EDFEM, "run", "case.toml", "--no-plot", "--overwrite"],
        stderr=terminal,
        check=True,
        env=os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"},
    )
    assert "of 8 s" in os.read(screen, 10_000).decode()


@pytest.mark.slow
def test_without_dolfinx(short):
    edfem.simulate(short, "out")
    program = [sys.executable, "-c", f"{WITHOUT_SOLVER}; from edfem._cli import main; main()"]
    done = command("run", "halnes2013", program=program)
    assert done.returncode == 1 and "[binary]" in done.stderr and len(done.stderr.splitlines()) < 6
    assert "not checked" in succeed("check", "cube", program=program).stderr
    succeed("plot", "out", "--animate", program=program)
    assert Path("out/figures/animation.gif").stat().st_size > 5000
