"""Halve every edge of a mesh, with its tags.

DOLFINx refines only simplices, and would tie the result to the number of ranks.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from edfem._files.meshes.raw import RawMesh

type _Child = list[tuple[int, ...]]  # for each corner, the parent's corners whose mean it is

_SIMPLICES = {
    2: "0 01 02, 01 1 12, 02 12 2, 01 12 02",
    3: "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, "  # in Bey's order, which keeps the shapes
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def _children(dimension: int, corners: int) -> list[_Child]:
    if corners != 2**dimension:
        children = _SIMPLICES[dimension].split(",")
        return [[tuple(map(int, corner)) for corner in child.split()] for child in children]
    bits = list(product((0, 1), repeat=dimension))

    def between(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
        inside = (all(x in ends for x, *ends in zip(b, first, second, strict=True)) for b in bits)
        return tuple(index for index, holds in enumerate(inside) if holds)

    return [[between(child, corner) for corner in bits] for child in bits]


def refined(mesh: RawMesh) -> RawMesh:
    blocks = [(mesh.dimension, mesh.cells), *((key[0], c) for key, c in mesh.groups.items())]
    width = 2 if mesh.cell_type in ("triangle", "tetrahedron") else mesh.cells.shape[1]
    parents, layouts = [], []
    for dimension, corners in blocks:
        children = _children(dimension, corners.shape[1])
        subsets = sorted({corner for child in children for corner in child})
        # Repeats fill each row, so that the same corners give the same row from any cell.
        filled = [subset * (width // len(subset)) for subset in subsets]
        parents.append(np.sort(corners[:, filled], axis=2))
        layouts.append([[subsets.index(corner) for corner in child] for child in children])
    rows = np.concatenate([part.reshape(-1, width) for part in parents])
    nodes, numbers = np.unique(rows, axis=0, return_inverse=True)
    parts = np.split(numbers.ravel(), np.cumsum([part.size // width for part in parents])[:-1])
    cells, *groups = (
        part.reshape(parent.shape[:2])[:, layout].reshape(-1, len(layout[0]))
        for part, parent, layout in zip(parts, parents, layouts, strict=True)
    )
    return replace(
        mesh,
        points=mesh.points[nodes].mean(axis=1),
        cells=cells,
        groups=dict(zip(mesh.groups, groups, strict=True)),
        in_dolfinx_order=False,
    )
