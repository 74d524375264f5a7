"""Check a file's cells before DOLFINx sees them: it trusts them, and may crash if they are bad."""

from dataclasses import replace

import basix
import numpy as np

from edfem._files.meshes.raw import RawMesh
from edfem._support.errors import CaseError

_MIXERS = np.random.default_rng(0).integers(2**64, size=8, dtype=np.uint64) | np.uint64(1)


def _keys(corners: np.ndarray) -> np.ndarray:
    """A hash of each row of corners, which does not depend on the order within the row."""
    return np.sort(corners, axis=1).astype(np.uint64) @ _MIXERS[: corners.shape[1]]


def tidied(raw: RawMesh, in_3d: bool) -> RawMesh:
    """Drop repeated cells (Gmsh 2.2 lists one per group), unused points and flat axes."""
    cell_keys, first = np.unique(_keys(raw.cells), return_index=True)
    used = np.unique(raw.cells)
    if used[0] < 0 or not np.isfinite(points := raw.points[used]).all():
        raise ValueError("a cell refers to a missing or non-finite point")
    extent = np.ptp(points, axis=0)
    is_bent = np.any(extent[raw.dimension :] > 1e-6 * abs(points).max())
    is_surface = raw.cell_type == "triangle" and len(extent) == 3 and (is_bent or in_3d)
    if len(extent) < raw.dimension or (is_bent and not is_surface):
        place = "on the x axis" if raw.dimension == 1 else "in a plane of constant z"
        raise CaseError(
            f"its cells are {raw.cell_type}s, so it must lie {place}. A curved surface needs "
            "triangles; for a solid, give the volume a physical group and mesh it in 3D"
        )
    axes = 3 if is_surface else raw.dimension
    cells, shape = raw.cells[np.sort(first)], basix.CellType[raw.cell_type]
    _require_volume(raw.points[:, :axes][cells], shape)
    facets = cells[:, basix.topology(shape)[-2]].reshape(-1, len(basix.topology(shape)[-2][0]))
    facet_keys, example, sharing = np.unique(_keys(facets), return_index=True, return_counts=True)
    if sharing.max() > 2:
        place = _place(raw.points[:, :axes][facets[example[sharing.argmax()]]])
        raise CaseError(f"cells overlap or branch at {place}; mesh the geometry again")
    renumbered = np.full(len(raw.points), -1)
    renumbered[used] = np.arange(len(used))
    _require_one_piece(renumbered[cells], points[:, :axes])

    groups, strays = {}, {}
    for key, corners in raw.groups.items():
        known, width = (cell_keys, cells) if key[0] == raw.dimension else (facet_keys, facets)
        keys, once = np.unique(_keys(corners), return_index=True)
        real = known[known.searchsorted(keys) % len(known)] == keys
        groups[key] = renumbered[corners[once[real]]].reshape(-1, width.shape[1])
        strays[key] = int((~real).sum())
    raw = replace(raw, height=float(points[0, 2]) if len(extent) > axes == 2 else 0.0)
    points = np.ascontiguousarray(points[:, :axes])
    cells, kept = renumbered[cells], renumbered >= 0
    return replace(raw, points=points, cells=cells, groups=groups, strays=strays, kept=kept)


def _place(corners: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in corners.mean(axis=0))}) in the file's coordinates"


def _require_volume(corners: np.ndarray, shape: basix.CellType) -> None:
    """Refuse a cell that is flat or twisted. `corners` has shape (cell, corner, axis)."""
    element, reference = (
        basix.create_element(basix.ElementFamily.P, shape, 1),
        basix.geometry(shape),
    )
    dimension = reference.shape[1]
    simplex = len(reference) == dimension + 1
    inside = reference[:1] if simplex else 0.5 + (reference - 0.5) / np.sqrt(3)
    slopes = element.tabulate(1, inside)[1:, :, :, 0].transpose(1, 0, 2)
    sides = slopes[:, None] @ corners
    if dimension < corners.shape[2]:
        sizes = np.linalg.norm(np.cross(sides[..., 0, :], sides[..., 1, :]), axis=-1)
    else:
        sizes = np.linalg.det(sides)
    least = np.maximum(sizes.min(axis=0), -sizes.max(axis=0))
    gaps = np.array([abs(corners - corners[:, [i]]).max(axis=2) for i in range(len(reference))])
    collapsed = (gaps == 0).sum(axis=(0, 2)) > len(reference)
    if (bad := collapsed | (least <= 1e-13 * gaps.max(axis=(0, 2)) ** dimension)).any():
        raise CaseError(
            f"a cell has no volume, or is twisted, at {_place(corners[bad.argmax()])}; mesh the "
            "geometry again"
        )


def _require_one_piece(cells: np.ndarray, points: np.ndarray) -> None:
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    links = (cells[:, 0].repeat(cells.shape[1]), cells.ravel())
    graph = coo_array((np.ones(cells.size, bool), links), (len(points), len(points)))
    pieces, piece = csgraph.connected_components(graph, directed=False)
    if pieces > 1:
        nearest = KDTree(points[piece > 0]).query(points[piece == 0])[0].argmin()
        raise CaseError(
            f"it is in {pieces} pieces that share no node, so nothing could pass between them "
            f"near {_place(points[piece == 0][[nearest]])}; join them (in Gmsh, with Coherence or "
            "BooleanFragments)"
        )
