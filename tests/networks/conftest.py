import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def with_mechanisms(tmp_path_factory):
    """NEURON is imported only by the tests that need it."""
    neuron, folder = pytest.importorskip("neuron"), tmp_path_factory.mktemp("mechanisms")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["nrnivmodl", Path(__file__).with_name("mechanisms")]
    subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, check=True, capture_output=True
    )
    neuron.load_mechanisms(str(folder))
    neuron.h.load_file("stdrun.hoc")
    return neuron.h


@pytest.fixture
def h(with_mechanisms):
    h = with_mechanisms
    gc.collect()  # a failed test leaves synapses behind, which crash without their sections
    h.cvode.atol(1e-4)
    h.ParallelContext().set_maxstep(10)
    yield h
    for section in list(h.allsec()):
        h.delete_section(sec=section)
    h.cvode_active(False)
    h.cvode.use_local_dt(False)
    h.ParallelContext().nthread(1)
    h.dt, h.celsius = 0.025, 6.3
