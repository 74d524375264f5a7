"""What differs on a cluster. NFS, a lack of flock, other users and no MUMPS are all mocks."""

import errno
import fcntl
import os
import socket
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before PETSc

import h5py
import pytest
from petsc4py import PETSc

import edfem
from support import box, difference, mpiexec, refusal, saved, succeed

RUN = "from edfem._cli import main; main()"
NO_FLOCK = """
import errno, fcntl
def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = fcntl.lockf = refuse
"""
# Unless its bytes are locked or synchronous, a write takes its whole pages from a stale cache.
NFS = """
import fcntl, os
locked, real_lock, real_write = {}, fcntl.lockf, os.pwrite
def lockf(descriptor, kind, length=0, start=0):
    real_lock(descriptor, kind, length, start)
    locked[descriptor] = start, length
def pwrite(descriptor, data, place):
    synchronous = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DSYNC
    if not synchronous and locked.get(descriptor) != (place, len(data)):
        real_write(descriptor, bytes(min(place % 4096, 64)), place - min(place % 4096, 64))
    return real_write(descriptor, data, place)
fcntl.lockf, os.pwrite = lockf, pwrite
"""


def without_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)


def on_two_ranks(mock, case):
    program = [sys.executable, "-c", mock + RUN]
    succeed("run", saved(case), "-o", "out", "--no-plot", program=program, ranks=2)
    assert difference(edfem.load("out").fields, edfem.simulate(case).fields) < 2e-3


@pytest.mark.mpi
@pytest.mark.parametrize("mock", [NFS, NO_FLOCK + NFS], ids=["locks", "no locks"])
def test_ranks_do_not_undo_each_other_on_nfs(short, mock):
    case = short.replace({"time.tolerance": 1e-5})
    on_two_ranks(mock, case)
    longer = case.replace({"time.end": "9 s"})
    resumed = edfem.simulate(longer, "out", resume=True)
    assert difference(resumed.fields, edfem.simulate(longer).fields) < 2e-3


@pytest.mark.mpi
@pytest.mark.parametrize("packages", [(), ("superlu_dist",)])
def test_a_direct_solve_without_mumps(short, packages):
    if not all(map(PETSc.Sys.hasExternalPackage, packages)):
        pytest.skip("this PETSc has no SuperLU_DIST")
    mock = "from edfem._numerics.linear import assembled\n"
    mock += f"assembled.has_package = {packages}.__contains__\n"
    changes = {"time.tolerance": 1e-5, "solver.petsc.pc_type": "lu"}
    on_two_ranks(mock, box(short, (60, 20), [12, 4]).replace(changes))


@pytest.mark.mpi
@pytest.mark.slow
def test_a_cold_cache_without_flock(short):
    words = [*mpiexec(2), sys.executable, "-c", NO_FLOCK + RUN, "run", saved(short), "--no-plot"]
    environment = os.environ | {"EDFEM_CACHE": os.path.abspath("cache")}
    crowd = [subprocess.Popen([*words, "-o", name], env=environment) for name in "ab"]
    assert [process.wait(200) for process in crowd] == [0, 0]
    assert not list(Path("cache").glob("draft*"))


@pytest.mark.slow
def test_a_cache_with_another_users_locks_and_damaged_entries(short):
    environment = os.environ | {"EDFEM_CACHE": os.path.abspath("cache")}
    succeed("check", saved(short), env=environment)
    for path in Path("cache").glob("*/*.so"):
        path.write_bytes(b"")
    foreign = """
import os
real = os.open
def deny(path, *rest, **named):
    if str(path).endswith(".lock"):
        raise PermissionError(13, "Permission denied")
    return real(path, *rest, **named)
os.open = deny
"""
    succeed("check", "case.toml", env=environment, program=[sys.executable, "-c", foreign + RUN])
    assert all(path.stat().st_size for path in Path("cache").glob("*/*.so"))


def test_one_run_to_a_folder_without_flock(short, monkeypatch):
    without_flock(monkeypatch)
    edfem.simulate(short, "out")
    owner = Path("out/.edfem-lock-owner")
    for name in (f"{socket.gethostname()} {os.getpid()}", "elsewhere 1"):
        owner.write_text(name)
        assert "another run" in refusal(edfem.simulate, short, "out", overwrite=True)
    os.utime(owner, (0, 0))  # its owner has long been silent
    edfem.simulate(short, "out", overwrite=True)
    ended = subprocess.Popen(["true"])
    ended.wait()
    owner.write_text(f"{socket.gethostname()} {ended.pid}")
    assert not edfem.simulate(short, "out", resume=True).partial and not owner.exists()


def test_a_result_that_is_open_in_h5py(short):
    expected = edfem.simulate(short, "out").fields["ecs.K"].values
    with h5py.File("out/fields.vtkhdf"), h5py.File("out/checkpoint.h5"):
        assert (edfem.load("out").fields["ecs.K"].values == expected).all()
        assert not edfem.simulate(short, "out", resume=True).partial
