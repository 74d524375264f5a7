"""XDMF files: meshio's reader of arrays, on each of a file's grids.

meshio itself takes one grid only, and DOLFINx writes the mesh and each set of tags as its own.
"""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.xdmf import common, main

from edfem._files.meshes.raw import Content, from_meshio
from edfem._support.errors import CaseError

_TYPES = {name.lower(): kind for name, kind in common.xdmf_to_meshio_type.items()}


def data_files(path: Path) -> list[str]:
    """The HDF5 files that an XDMF file refers to, as paths relative to it."""
    items = ElementTree.parse(path).iter("DataItem")
    texts = [item.text or "" for item in items if item.get("Format") == "HDF"]
    return sorted({text.strip().rpartition(":")[0] for text in texts})


def read_xdmf(path: Path) -> list[Content]:
    """Read each grid. One without points gets those of the first grid, or an empty array."""
    for name in data_files(path):
        if not (path.parent / name).is_file():
            raise CaseError(f"{path.name} needs {name}; put that file beside it")
    root, reader = ElementTree.parse(path).getroot(), main.XdmfReader(path)

    def array(item: ElementTree.Element) -> np.ndarray:
        if item.attrib.setdefault("Format", "XML") == "XML":
            item.set("Precision", "8")  # keep all the digits that the text has
        return reader._read_data_item(item, root)

    grids: list[Content] = []
    series = (own for own in root.iter("Grid") if own.get("CollectionType") == "Temporal")
    in_time = {step for own in series for step in own.findall("Grid")[1:]}
    for grid in root.iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry/DataItem")
        if topology is None or not len(topology):
            continue
        kind, data = topology.get("TopologyType") or topology.get("Type", ""), array(topology[0])
        if kind.lower() == "mixed":
            cells = common.translate_mixed_cells(data)
        else:
            cells = [meshio.CellBlock(_TYPES[kind.lower()], data)]
        cuts = np.cumsum([len(block) for block in cells])[:-1]
        values = {
            item.get("Name", ""): np.split(array(item[0]), cuts)
            for item in grid.iterfind("Attribute[@Center='Cell']")
        }
        names: dict[str, np.ndarray] = {}
        for item in grid.iterfind("Information"):
            names |= reader.read_information(item.text) if "<map" in (item.text or "") else {}
        shared = grids[0].points if grids else np.empty((0, 3))
        points = shared if geometry is None else array(geometry)
        grids.append(from_meshio(points, cells, values, names))
        if grid not in in_time and _is_another_part(grids[0], grids[-1]):
            raise CaseError("it is a collection of several parts; save it as one grid")
    return grids


def _is_another_part(first: Content, other: Content) -> bool:
    """Later grids hold tags, so most of their cells must be cells of the first."""
    from scipy.spatial import KDTree

    top = max(block.shape[1] for block in first.blocks)
    parts = [[b.nodes for b in own.blocks if b.shape[1] == top] for own in (first, other)]
    if other is first or not (len(first.points) and sum(map(len, parts[1]))):
        return False
    axes = min(first.points.shape[1], other.points.shape[1])
    known, centres = (
        np.vstack([own.points[cells.astype(int), :axes].mean(axis=1) for cells in nodes])
        for own, nodes in zip((first, other), parts, strict=True)
    )
    return bool(np.median(KDTree(known).query(centres)[0]) > 1e-6 * abs(known).max())
