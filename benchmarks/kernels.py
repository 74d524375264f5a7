"""How near the main kernels come to the memory's bandwidth, on the cube at 40 divisions."""

from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, timed
from edfem._kernels.jacobian import create_matrix
from edfem._kernels.product import Product
from edfem._runs.problem import Problem
from edfem._solve.options import petsc_options


def _best(task: Callable[[], object]) -> float:
    return min(timed(task)[0] for _ in range(7))


def _factors(matrix: PETSc.Mat, in_place: bool) -> PETSc.PC:
    factors = PETSc.PC().create(MPI.COMM_SELF)
    factors.setOperators(matrix)
    factors.setType("ilu")
    factors.setOptionsPrefix("smoother_")
    with petsc_options("smoother_", {"pc_factor_in_place": str(in_place).lower()}):
        factors.setFromOptions()
    factors.setUp()
    return factors


def bandwidth(scratch: Path, curves: Curves) -> Iterator[Row]:
    first, second = (PETSc.Vec().createSeq(30_000_000) for _ in range(2))
    first.set(1)
    second.set(2)
    available = 16 * first.size / _best(lambda: first.dot(second))  # the kernels mostly read

    case = edfem.read_case("cube").replace({"mesh.divisions": [40] * 3})
    assembly = Problem(case, MPI.COMM_SELF).assembly
    width, graph = len(assembly.unknowns), assembly.graph
    matrix, x, y = create_matrix(graph, width), assembly.vector(), assembly.vector()
    jacobian, product = assembly.linearise(assembly.bathed), Product(assembly)
    jacobian.fill(matrix, 1.0)
    product.take(jacobian, matrix.getDiagonal().array)
    x.set(1)
    blocks = matrix.getInfo()["nz_used"] * (8 + 4 / width**2) + 16 * x.size
    apart, in_place = _factors(matrix, in_place=False), _factors(matrix, in_place=True)

    # The least that a residual can move: four arrays of state, three of unknowns, and the graph.
    least = 4 * assembly.state.nbytes + 24 * x.size + 3 * (graph.ends.nbytes + graph.weights.nbytes)
    zeros = np.zeros(x.size)
    for name, size, task in (
        (
            "Jacobian product",
            least + 2 * jacobian.storage.nbytes,
            lambda: product.matrix.mult(x, y),
        ),
        ("smoother, with factors apart", blocks, lambda: apart.apply(x, y)),
        ("smoother, with factors in place", blocks, lambda: in_place.apply(x, y)),
        ("residual", least, lambda: assembly.residual(zeros, zeros)),
    ):
        seconds = _best(task)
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
