"""A run across two hosts, which are network namespaces with a cable between them."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

import edfem
from support import EDFEM, box, difference, mpiexec, saved

HOSTS = {f"10.77.0.{n}": f"edfem{os.getpid()}-{n}" for n in (1, 2)}


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def processes(space):
    return [int(pid) for pid in ip("netns", "pids", space).split()]


@pytest.fixture
def hosts():
    first, second = HOSTS.values()
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", first]).returncode:
        pytest.skip("network namespaces need iproute2 and root")
    ip("netns", "add", second)
    try:
        ip("-n", first, "link", "add", "cable", "type", "veth", "peer", "cable", "netns", second)
        for address, space in HOSTS.items():
            ip("-n", space, "address", "add", f"{address}/24", "dev", "cable")
            for link in ("lo", "cable"):
                ip("-n", space, "link", "set", link, "up")
        yield first, second
    finally:
        for space in HOSTS.values():
            for pid in processes(space):
                os.kill(pid, signal.SIGKILL)
            ip("netns", "delete", space)


def start():
    """mpiexec reaches the second host by a script that stands in for rsh."""
    (here, first), (there, second) = HOSTS.items()
    Path("enter").write_text(
        f'#!/bin/sh\nshift\nexec ip netns exec {second} unshare --uts sh -c "hostname second; $*"\n'
    )
    Path("enter").chmod(0o755)
    launcher = ["-launcher", "rsh", "-launcher-exec", os.path.abspath("enter")]
    network = ["-hosts", f"{here},{there}", "-localhost", here, "-iface", "cable"]
    run = ["run", "case.toml", "-o", "out", "--no-plot", "--resume"]
    program, *ranks = mpiexec(2)
    words = ["ip", "netns", "exec", first, program, *launcher, *network, *ranks, *EDFEM, *run]
    # With UCX over TCP, the wheel's MPICH stalls inside MPI's own calls.
    environment = os.environ | {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
    return subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment)


def summary():
    path = Path("out/summary.json")
    return json.loads(path.read_text()) if path.exists() else {"time_reached": 0}


def wait_until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_host_dies_and_the_run_resumes(hosts, short):
    changes = {"output.checkpoint_every": "0.1 s", "time.tolerance": 1e-5, "output.every": "0.5 s"}
    case = box(short, [300, 100], [60, 20]).replace(changes)
    unbroken = edfem.simulate(case)
    saved(case)
    process = start()
    wait_until(lambda: summary()["time_reached"] >= 1)
    for pid in processes(hosts[1]):
        os.kill(pid, signal.SIGKILL)
    process.communicate(timeout=60)
    assert process.returncode and summary()["time_reached"] < 8
    wait_until(lambda: not processes(hosts[0]))

    process = start()
    message = process.communicate(timeout=300)[1]
    assert process.returncode == 0, message
    assert summary()["ranks"] == 2 and summary()["conservation"]["ions"] < 1e-10
    assert difference(edfem.load("out").fields, unbroken.fields) < 1e-3
    (link,) = json.loads(ip("-n", hosts[1], "-json", "-stats", "link", "show", "cable"))
    assert link["stats64"]["tx"]["bytes"] > 1e6
