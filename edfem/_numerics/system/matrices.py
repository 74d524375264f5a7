"""Blocked PETSc matrices on a graph, and the part of the Jacobian that has no transport in it."""

import numpy as np
from petsc4py import PETSc

from edfem._numerics.mesh.operators import Graph
from edfem._numerics.system.interface import Linearisation

CHUNK = 50_000  # values set at a time: few enough to stay in cache


def create_matrix(graph: Graph, width: int, blocked: bool = True) -> PETSc.Mat:
    nodes = graph.nodes
    pattern = graph.laplacian(np.ones(len(graph.ends)))
    starts, columns, _ = pattern.getValuesCSR()
    pattern.destroy()
    own = np.cumsum([0, *((columns >= nodes.start) & (columns < nodes.start + nodes.owned))])
    inner = np.diff(own[starts]).astype(PETSc.IntType)
    size, counts = (nodes.owned * width, None), (inner, np.diff(starts) - inner)
    if not blocked:
        counts = width * counts[0].repeat(width), width * counts[1].repeat(width)
    create = PETSc.Mat().createBAIJ if blocked else PETSc.Mat().createAIJ
    matrix = create((size, size), width, nnz=counts if nodes.owned else 0, comm=nodes.comm)
    # Preallocation sets this only where there are rows, and ranks that differ on it deadlock.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    mapping = PETSc.LGMap().create(nodes.global_indices, width, nodes.comm)
    matrix.setLGMap(mapping, mapping)
    return matrix


def add_nodal_terms(
    matrix: PETSc.Mat, part: Linearisation, shift: float, with_reaction: bool = True
) -> None:
    """Add mass * (reaction + shift * storage), and finish the assembly."""
    graph, width = part.graph, part.held.shape[1]
    chunk, any_held = max(CHUNK // width**2, 1), part.held.any()
    for first in range(0, len(graph.mass), chunk):
        rows, columns = graph.mass_ends[first : first + chunk].T
        mass = graph.mass[first : first + chunk]
        blocks = part.reaction[columns] if with_reaction else np.zeros((len(mass), width, width))
        blocks.reshape(len(mass), -1)[:, :: width + 1] += part.storage[columns] * shift
        blocks *= mass[:, None, None]
        if any_held:
            entry, slot = np.nonzero(part.held[rows])
            blocks[entry, slot] = 0
            blocks[entry, slot, slot] = with_reaction * (mass * (rows == columns))[entry]
        matrix.setValuesBlockedLocalRCV(
            rows[:, None], columns[:, None], blocks.reshape(len(mass), -1), PETSc.InsertMode.ADD
        )
    matrix.assemble()
