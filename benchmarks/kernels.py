"""How near the main kernels come to the memory's bandwidth, on the cube at 40 divisions."""

from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, fastest
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of


def bandwidth(scratch: Path, curves: Curves) -> Iterator[Row]:
    first, second = (PETSc.Vec().createSeq(30_000_000) for _ in range(2))
    first.set(1)
    second.set(2)
    available = 16 * first.size / fastest(lambda: first.dot(second), 7)[0]  # kernels mostly read

    case = edfem.read_case("cube").replace({"mesh.divisions": [40] * 3})
    problem = DiscreteProblem(case, space_of(case, MPI.COMM_SELF))
    equations, system, graph = problem.equations, problem.system, problem.system.graph
    matrix, x, y = equations.create_matrix(blocked=True), system.vector(), system.vector()
    part = problem.terms.linearise(system.held)
    equations.fill(matrix, part, 1.0)
    x.set(1)
    smoother = PETSc.PC().create(MPI.COMM_SELF)
    smoother.setOperators(matrix)
    smoother.setType("ilu")
    smoother.setUp()
    blocks = matrix.getInfo()["nz_used"] * (8 + 4 / len(system.variables) ** 2) + 16 * x.size

    # The least that a residual can move: four arrays of state, three of unknowns, and the graph.
    least = 4 * system.start.nbytes + 24 * x.size + 3 * (graph.ends.nbytes + graph.weights.nbytes)
    zeros, product = np.zeros(x.size), equations.product(part)
    for name, size, task in (
        ("Jacobian product", least + part.reaction.nbytes, lambda: product(x.array_r, 1.0)),
        ("smoother", blocks, lambda: smoother.apply(x, y)),
        ("residual", least, lambda: equations.residual(zeros, zeros)),
    ):
        seconds = fastest(task, 7)[0]
        details = (
            f"{size / seconds / 1e9:.1f} of {available / 1e9:.1f} GB/s; {1e3 * seconds:.0f} ms"
        )
        yield Row(
            f"{name}, share of bandwidth",
            "",
            f"{100 * size / seconds / available:.0f} %",
            None,
            details,
        )
