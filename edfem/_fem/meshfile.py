"""Read Gmsh and XDMF files into arrays, with meshio or DOLFINx."""

import contextlib
import io
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np

from edfem._errors import CaseError

# meshio's name: DOLFINx's name, dimension, and the corners in DOLFINx's order.
_SHAPES = {
    "vertex": ("point", 0, [0]),
    "line": ("interval", 1, [0, 1]),
    "triangle": ("triangle", 2, [0, 1, 2]),
    "quad": ("quadrilateral", 2, [0, 1, 3, 2]),
    "tetra": ("tetrahedron", 3, [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", 3, [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass
class RawMesh:
    cell_type: str
    dimension: int
    points: np.ndarray
    cells: np.ndarray
    groups: dict[tuple[int, int], np.ndarray]  # corners of each entity, by (dimension, number)
    names: dict[tuple[int, str], int] = field(default_factory=dict)

    def emptied(self) -> "RawMesh":
        groups = {key: corners[:0] for key, corners in self.groups.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], groups=groups)


def read_mesh_file(path: Path) -> RawMesh:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # meshio prints its remarks
            return _tidied(_read(path))
    except CaseError:
        raise
    except Exception as error:  # the readers raise whatever their parsing trips over
        raise CaseError(
            f"mesh.file: cannot read {path.name} ({str(error)[:150] or type(error).__name__}); "
            "export it again as Gmsh 2.2 or 4.1, or as XDMF, with physical groups on all or none "
            "of the saved elements"
        ) from None


def companions(path: Path) -> list[str]:
    """The HDF5 files that an XDMF file points into, relative to it."""
    if path.suffix.lower() != ".xdmf":
        return []
    items = ElementTree.parse(path).iter("DataItem")
    texts = [item.text or "" for item in items if item.get("Format") == "HDF"]
    return sorted({text.strip().rpartition(":")[0] for text in texts})


def _read(path: Path) -> RawMesh:
    import meshio

    if path.suffix.lower() == ".msh":
        return _from_meshio(meshio.gmsh.read(path))
    for name in companions(path):
        if not (path.parent / name).is_file():
            raise CaseError(f"mesh.file: {path.name} needs {name}; put that file beside it")
    grids = ElementTree.parse(path).findall("Domain/Grid")
    if len(grids) == 1:
        return _from_meshio(meshio.xdmf.read(path))
    uniform = [grid.get("Name", "") for grid in grids if grid.get("GridType") != "Collection"]
    return _from_dolfinx(path, uniform)


def _from_meshio(source: Any) -> RawMesh:
    dimension = max(block.dim for block in source.cells)
    kinds = {block.type.rstrip("0123456789") for block in source.cells if block.dim == dimension}
    if len(kinds) > 1 or not kinds <= set(_SHAPES) or dimension == 0:
        raise CaseError(
            f"mesh.file: it has cells of type {', '.join(sorted(kinds))}; use one of lines, "
            "triangles, quadrilaterals, tetrahedra and hexahedra throughout"
        )
    numbers = source.cell_data.get("gmsh:physical")
    if numbers is None and "gmsh:geometrical" not in source.cell_data:
        whole = (d for d in source.cell_data.values() if d[0].size == len(d[0]) and _is_whole(d))
        numbers = next(whole, None)
    names = {(int(dim), name): int(number) for name, (number, dim) in source.field_data.items()}
    cells, groups = [], defaultdict(list)
    for index, block in enumerate(source.cells):
        if block.dim < dimension - 1:
            continue
        corners = block.data[:, _SHAPES[block.type.rstrip("0123456789")][2]].astype(np.int64)
        cells += [corners] if block.dim == dimension else []
        for number in np.unique(numbers[index]) if numbers else ():
            groups[block.dim, int(number)].append(corners[numbers[index].ravel() == number])
        # In format 4.1 only the sets show an entity's second and later groups.
        for (dim, name), number in names.items():
            if dim == block.dim and name in source.cell_sets:
                groups[dim, number].append(corners[source.cell_sets[name][index]])
    joined = {key: np.concatenate(parts) for key, parts in groups.items()}
    cell_type = _SHAPES[kinds.pop()][0]
    return RawMesh(cell_type, dimension, source.points, np.concatenate(cells), joined, names)


def _is_whole(blocks: list[np.ndarray]) -> bool:
    return all(np.all(block == np.round(block)) for block in blocks)


def _from_dolfinx(path: Path, grids: list[str]) -> RawMesh:
    """DOLFINx writes the mesh and each set of tags as a grid of its own, which meshio refuses."""
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        mesh = file.read_mesh(name=grids[0])
        dimension = mesh.topology.dim
        for dim in range(dimension + 1):
            mesh.topology.create_connectivity(dim, dimension)
        tags = [file.read_meshtags(mesh, name=name) for name in grids[1:]]

    def corners(dim: int, entities: np.ndarray) -> np.ndarray:
        count = len(mesh.ufl_domain().ufl_coordinate_element().reference_topology[dim][0])
        return dolfinx.mesh.entities_to_geometry(mesh, dim, entities)[:, :count].astype(np.int64)

    groups = {
        (found.dim, int(number)): corners(found.dim, found.find(number))
        for found in tags
        for number in np.unique(found.values)
    }
    cells = corners(dimension, np.arange(mesh.topology.index_map(dimension).size_local, dtype="i4"))
    return RawMesh(mesh.topology.cell_name(), dimension, mesh.geometry.x.copy(), cells, groups)


def _tidied(raw: RawMesh) -> RawMesh:
    """Drop repeated cells (Gmsh 2.2 lists one per group), unused points and flat axes."""
    first = np.unique(np.sort(raw.cells, axis=1), axis=0, return_index=True)[1]
    used = np.unique(raw.cells)
    if used[0] < 0 or not np.isfinite(points := raw.points[used]).all():
        raise ValueError("a cell refers to a missing or non-finite point")
    extent = np.ptp(points, axis=0)
    if np.any(extent[raw.dimension :] > 1e-9 * extent.max()):
        place = "on the x axis" if raw.dimension == 1 else "in a plane of constant z"
        raise CaseError(
            f"mesh.file: its cells are {raw.dimension}D, so it must lie {place}; rotate it, or "
            "if it is meant to be solid, give the volume a physical group and mesh it in 3D"
        )
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    _require_one_piece(renumbered[raw.cells], len(used))
    groups = {key: renumbered[corners] for key, corners in raw.groups.items()}
    return RawMesh(
        raw.cell_type,
        raw.dimension,
        np.ascontiguousarray(points[:, : raw.dimension], dtype=float),
        renumbered[raw.cells[np.sort(first)]],
        {key: corners[(corners >= 0).all(axis=1)] for key, corners in groups.items()},
        raw.names,
    )


def _require_one_piece(cells: np.ndarray, count: int) -> None:
    from scipy.sparse import coo_array, csgraph

    links = (cells[:, 0].repeat(cells.shape[1]), cells.ravel())
    graph = coo_array((np.ones(cells.size, bool), links), (count, count))
    if (pieces := csgraph.connected_components(graph, directed=False)[0]) > 1:
        raise CaseError(
            f"mesh.file: it is in {pieces} pieces that share no node, so nothing could pass "
            "between them; join them (in Gmsh, with Coherence or BooleanFragments)"
        )
