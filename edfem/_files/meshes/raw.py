"""A mesh as arrays: what a file holds, and what DOLFINx is then given."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import meshio
import numpy as np

from edfem._files.meshes import Group
from edfem._support.errors import CaseError

# meshio's name: DOLFINx's name, dimension, and the corners in DOLFINx's order.
_SHAPES = {
    "vertex": ("point", 0, [0]),
    "line": ("interval", 1, [0, 1]),
    "triangle": ("triangle", 2, [0, 1, 2]),
    "quad": ("quadrilateral", 2, [0, 1, 3, 2]),
    "pixel": ("quadrilateral", 2, [0, 1, 2, 3]),
    "tetra": ("tetrahedron", 3, [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", 3, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_FIRST_NAMED = 2**30  # the number given to the first set that has only a name


class Block(NamedTuple):
    """Cells of one type. For each set of tags, `tags` maps a tag's number to its cells' rows."""

    type: str
    nodes: np.ndarray
    tags: dict[str, dict[int, np.ndarray]]

    @property
    def shape(self) -> tuple[str, int, list[int]]:
        name = self.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if name == "polygon":
            name = {3: "triangle", 4: "quad"}.get(self.nodes.shape[1], name)
        return _SHAPES.get(_LAGRANGE.get(name, name), (name, 2 if name == "polygon" else 3, []))


class Content(NamedTuple):
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, str], int]  # a group's number, by its dimension and name


@dataclass
class RawMesh:
    cell_type: str
    dimension: int
    points: np.ndarray
    cells: np.ndarray
    groups: dict[Group, np.ndarray]  # the corners of each entity in each group
    names: dict[tuple[int, str], int]
    is_curved: bool = False
    in_dolfinx_order: bool = False  # whether results number the cells as DOLFINx's reader does
    strays: dict[Group, int] = field(default_factory=dict)  # counts of tagged non-mesh entities
    height: float = 0.0  # the z that a flat mesh has dropped
    kept: np.ndarray | None = None  # a mask of the file's points: those that cells use

    def emptied(self) -> "RawMesh":
        groups = {key: corners[:0] for key, corners in self.groups.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], groups=groups, kept=None)


def from_meshio(
    points: np.ndarray,
    cells: Sequence[meshio.CellBlock],
    data: Mapping[str, Sequence[np.ndarray]],
    fields: Mapping[str, np.ndarray],
    sets: Mapping[str, Sequence[np.ndarray | None]] | None = None,
) -> Content:
    """Convert meshio's arrays. Any cell data that is whole numbers counts as a set of tags."""
    blocks = [Block(block.type, np.asarray(block.data), {}) for block in cells]
    pairs = {name: np.ravel(pair) for name, pair in fields.items() if np.size(pair) == 2}
    names = {(int(dim), name): int(number) for name, (number, dim) in pairs.items()}
    for name, parts in data.items():
        fits = all(np.size(p) == len(b.nodes) for p, b in zip(parts, blocks, strict=False))
        values = np.concatenate([np.ravel(part) for part in parts])
        if name == "gmsh:geometrical" or not fits or values.dtype.kind not in "iuf":
            continue
        if np.all(values == np.round(values)) and len(np.unique(values)) < 10_000:
            for block, part in zip(blocks, parts, strict=False):
                part = abs(part) if name == "gmsh:physical" else part
                block.tags[name] = {int(n): np.flatnonzero(part == n) for n in np.unique(part)}
    for number, (name, rows_of) in enumerate((sets or {}).items(), _FIRST_NAMED):
        for block, rows in zip(blocks, rows_of, strict=False):
            if rows is not None and len(rows):
                block.tags.setdefault("named sets", {})[number] = np.asarray(rows, int)
                names[block.shape[1], name] = number
    return Content(np.asarray(points, float), blocks, names)


def joined(mesh: Content, *tagged: Content) -> RawMesh:
    """One mesh, with the cells of `mesh` and the tags of both `mesh` and `tagged`."""
    dimension = max(block.shape[1] for block in mesh.blocks if len(block.nodes))
    solid = [block for block in mesh.blocks if block.shape[1] == dimension and len(block.nodes)]
    kinds = {block.shape[0] for block in solid}
    if len(kinds) > 1 or dimension == 0 or not solid[0].shape[2]:
        raise CaseError(
            f"it has cells of type {', '.join(sorted(kinds))}; use one of lines, "
            "triangles, quadrilaterals, tetrahedra and hexahedra throughout"
        )
    groups, names = defaultdict(list), dict(mesh.names)
    for content in (mesh, *tagged):
        names |= content.names
        for block in content.blocks:
            _, dim, order = block.shape
            if order and dimension - 1 <= dim <= dimension and block.tags:
                corners = _renumbered(
                    block.nodes[:, order].astype(int), content.points, mesh.points
                )
                for name, members in block.tags.items():
                    for number, rows in members.items():
                        groups[dim, number, name].append(corners[rows])
    return RawMesh(
        kinds.pop(),
        dimension,
        mesh.points,
        np.concatenate([block.nodes[:, block.shape[2]].astype(np.int64) for block in solid]),
        {key: np.concatenate(parts) for key, parts in groups.items()},
        names,
        is_curved=any(_is_curved(block, mesh.points) for block in solid),
    )


def _is_curved(block: Block, points: np.ndarray) -> bool:
    """Whether any cell of higher order has a curved edge.

    In every format the first nodes after the corners lie on edges, and on a straight edge such a
    node is in line between two corners.
    """
    count = len(block.shape[2])
    if block.nodes.shape[1] == count or count == 2:
        return False
    ends = points[block.nodes[:, :count]]
    for node in block.nodes.T[count : 2 * count]:
        distances = np.linalg.norm(ends - points[node][:, None], axis=2)
        spans = np.linalg.norm(ends[:, :, None] - ends[:, None], axis=3)
        detours = (distances[:, :, None] + distances[:, None]) / np.maximum(spans, 1e-300)
        if detours.min(axis=(1, 2)).max() > 1 + 1e-5:
            return True
    return False


def _renumbered(corners: np.ndarray, own: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Renumber corners from a grid's `own` points to the mesh's, with -1 for any it lacks."""
    if own is points or not len(own) or np.array_equal(own, points):
        return corners
    from scipy.spatial import KDTree

    own, points = (np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (own, points))
    distances, nearest = KDTree(points).query(own)
    return np.where(distances < 1e-6 * abs(points).max(), nearest, -1)[corners]
