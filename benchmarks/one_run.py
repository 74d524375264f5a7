"""Run one case, and print its summary with its time and its memory above the imports."""

import json
import sys
import time

from mpi4py import MPI

import dolfinx.fem.petsc  # noqa: F401
import scipy.sparse  # noqa: F401
from petsc4py import PETSc

import edfem
import edfem._simulation.simulation
from edfem._case.case import spec_of
from edfem._simulation.meshing import build_domain

EVENTS = (
    "SNESFunctionEval",
    "SNESJacobianEval",
    "KSPSolve",
    "NodeSteps",
    "MatMult",
    "MatSolve",
    "MatLUFactorNum",
)


def peak_bytes() -> int:
    # Unlike getrusage, this does not start from the parent process's peak.
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


case = edfem.read_case(sys.argv[1]).replace(json.loads(sys.argv[2]))
PETSc.Log.begin()
imports, start = peak_bytes(), time.perf_counter()
summary = edfem.simulate(case, *sys.argv[3:], overwrite=len(sys.argv) > 3).summary
summary["seconds"] = time.perf_counter() - start
summary["bytes"] = MPI.COMM_WORLD.allreduce(peak_bytes() - imports)
summary["events"] = {name: PETSc.Log.Event(name).getPerfInfo() for name in EVENTS}
mesh = build_domain(spec_of(case), MPI.COMM_WORLD).mesh
summary["ghosts"] = MPI.COMM_WORLD.allreduce(mesh.topology.index_map(0).num_ghosts)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summary))
