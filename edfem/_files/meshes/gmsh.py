"""Gmsh files: meshio's reader, with the physical groups that it loses put back.

In format 4.1 meshio keeps only an entity's first group, with the minus sign that marks a reversed
entity. It does not know partitioned entities, and in any format it holds one group per name.
"""

import mmap
import re
from pathlib import Path
from typing import BinaryIO

import meshio
import numpy as np
from meshio.gmsh import _gmsh41, main

from edfem._files.meshes.raw import Block, Content

_SET = "physical groups"


def read_gmsh(path: Path) -> Content:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:

        def find(section: bytes) -> bool:
            found = re.search(rb"(?m)^\$" + section + rb"\s*?\n", data)
            return bool(found and file.seek(found.end()))

        names = _names(file) if find(b"PhysicalNames") else {}
        find(b"MeshFormat")
        version, size, is_text = main._read_header(file)
        if version not in ("4", "4.1"):
            mesh = meshio.gmsh.read(path)
            numbers = mesh.cell_data.get("gmsh:physical", [np.zeros(len(b)) for b in mesh.cells])
            pairs = zip(mesh.cells, numbers, strict=True)
            blocks = [Block(block.type, block.data, {_SET: _members(n)}) for block, n in pairs]
            return Content(mesh.points, blocks, names)
        groups: dict[tuple[int, int], set[int]] = {}
        for section in (b"Entities", b"PartitionedEntities"):
            if find(section):
                groups |= _groups(file, is_text, size, partitioned=section != b"Entities")
        if not find(b"Nodes"):
            raise ValueError("it has no nodes")
        points, tags, _ = _gmsh41._read_nodes(file, is_text, size)
        if not find(b"Elements"):
            raise ValueError("it has no elements")
        cells, data_of, _ = _gmsh41._read_elements(file, tags, None, None, is_text, size, {})
    blocks = []
    for block, entities in zip(cells, data_of["gmsh:geometrical"], strict=True):
        members = dict.fromkeys(groups.get((block.dim, entities[0]), ()), np.arange(len(block)))
        blocks.append(Block(block.type, block.data, {_SET: members}))
    return Content(points, blocks, names)


def _members(numbers: np.ndarray) -> dict[int, np.ndarray]:
    numbers = abs(numbers)
    return {int(n): np.flatnonzero(numbers == n) for n in np.unique(numbers) if n}  # 0 is no group


def _names(file: BinaryIO) -> dict[tuple[int, str], int]:
    rows = (file.readline().split(maxsplit=2) for _ in range(int(file.readline())))
    return {(int(d), name.decode(errors="replace").strip()[1:-1]): int(n) for d, n, name in rows}


def _groups(
    file: BinaryIO, is_text: bool, size: int, partitioned: bool
) -> dict[tuple[int, int], set[int]]:
    """Each entity's physical groups, by its dimension and tag."""

    def read(kind: str, count: int) -> np.ndarray:
        return np.fromfile(file, kind, count, sep=" " if is_text else "")

    def counted(each: int = 1) -> list[int]:
        return read("i4", each * int(read(f"u{size}", 1)[0])).tolist()

    if partitioned:
        read(f"u{size}", 1)
        counted(2)  # ghost entities
    groups = {}
    for dimension, count in enumerate(read(f"u{size}", 4)):
        for _ in range(count):
            tag, parent_dimension = int(read("i4", 1)[0]), dimension
            if partitioned:
                parent_dimension = read("i4", 2)[0]
                counted()
            read("f8", 6 if dimension else 3)
            numbers = set(map(abs, counted()))
            # A cut between partitions is an entity too, and lists the groups of what it cuts.
            groups[dimension, tag] = numbers if parent_dimension == dimension else set()
            if dimension:
                counted()
    return groups
