"""Read any mesh file that meshio or nibabel knows."""

import contextlib
import io
import re
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio._helpers import _filetypes_from_path, reader_map

from edfem._files.meshes import abaqus
from edfem._files.meshes.gmsh import read_gmsh
from edfem._files.meshes.raw import Content, RawMesh, from_meshio, joined
from edfem._files.meshes.soundness import tidied
from edfem._files.meshes.xdmf import data_files, read_xdmf
from edfem._files.neuroimaging import is_surface, read_surface
from edfem._support.errors import CaseError


def read_mesh_file(path: Path, facets: Path | None, in_3d: bool = False) -> RawMesh:
    """With `in_3d`, triangles that lie in a plane of constant z keep their third coordinate."""
    with _reading("mesh.facet_file", facets or path):
        tagged = _read(facets) if facets else []
    with _reading("mesh.file", path):
        grids = _read(path)
        raw = tidied(joined(*grids, *tagged), in_3d)
        raw.in_dolfinx_order = len(grids) > 1
        return raw


def companions(path: Path) -> list[str]:
    """The other files that make up a mesh, relative to it."""
    match path.suffix.lower():
        case ".xdmf" | ".xmf":
            return data_files(path)
        case ".node" | ".ele":
            return [path.with_suffix(".ele" if path.suffix == ".node" else ".node").name]
        case ".xml":
            others = (p for p in path.parent.glob("*_*.xml") if p.name.startswith(f"{path.stem}_"))
            return sorted(p.name for p in others if b"<mesh_function" in _head(p))
        case ".inp":
            return abaqus.included(path)
    return []


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1000)


def _read(path: Path) -> list[Content]:
    """Read a file's grids. This avoids meshio.read, which ends the process on a bad file."""
    if is_surface(path):
        points, triangles = read_surface(path)
        return [from_meshio(points, [meshio.CellBlock("triangle", triangles)], {}, {})]
    kind = _filetypes_from_path(path)[0]
    if kind == "xdmf":
        return read_xdmf(path)
    if kind == "dolfin-xml":
        return [_read_dolfin(path)]
    if path.suffix.lower() == ".msh" and _head(path).lstrip().startswith(b"$"):
        return [read_gmsh(path)]
    size = sum((path.parent / name).stat().st_size for name in [path.name, *companions(path)])
    with _deadline(3 + size / 1e5), np.errstate(over="ignore"):  # as it tells STL's two kinds apart
        prepare: Callable[[Path], object] = _PREPARED.get(kind, str)
        mesh = reader_map[kind](prepare(path))
    if kind in ("obj", "ply", "off"):
        _weld(mesh)
    is_hollow = kind == "ansys" and max(block.dim for block in mesh.cells) < mesh.points.shape[1]
    if is_hollow and re.search(rb"\((20|30)?13 ?\([1-9a-f]", path.read_bytes()):
        raise CaseError("it lists only the faces of its cells, as Fluent does; export it as Gmsh")
    if kind == "flac3d":  # meshio counts a set's cells through all the blocks
        starts = np.cumsum([0, *map(len, mesh.cells)])
        for name, parts in mesh.cell_sets.items():
            mesh.cell_sets[name] = [own - first for own, first in zip(parts, starts, strict=False)]
    return [from_meshio(mesh.points, mesh.cells, mesh.cell_data, mesh.field_data, mesh.cell_sets)]


def _bare_obj(path: Path) -> io.StringIO:
    """Without textures, normals and colours, of which meshio wants one for each vertex."""
    lines, count = [], 0
    text = path.read_text("utf-8-sig", errors="replace")
    for kind, *words in filter(None, map(str.split, text.splitlines())):
        count += kind == "v"
        if kind == "f":  # a number below zero counts back from the last vertex
            numbers = (int(word.partition("/")[0]) for word in words)
            words = [str(number + (count + 1) * (number < 0)) for number in numbers]
        if kind in ("v", "f", "g"):
            lines.append(" ".join([kind, *words[: 3 if kind == "v" else None]]))
    return io.StringIO("\n".join(lines))


def _in_one_piece(path: Path) -> str:
    """meshio would keep only the last piece of a VTU file."""
    if path.read_bytes().partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        raise CaseError("it is in several pieces; save it as one, in ParaView after Clean to Grid")
    return str(path)


def _in_one_zone(path: Path) -> str:
    if len(re.findall(rb"(?im)^\s*ZONE\b", path.read_bytes())) > 1:
        raise CaseError("it has several zones, and only the first would be read; save it as one")
    return str(path)


def _in_one_frame(path: Path) -> str:
    # A point's third field names its system, in the free, the small and the large format.
    if re.search(rb"(?m)^GRID(\*? *,[^,]*,| .{11} {0,7}|\*.{19} {0,15})[1-9]", path.read_bytes()):
        raise CaseError("it has coordinate systems of its own; export it in the basic one")
    return str(path)


_PREPARED = {
    "obj": _bare_obj,
    "abaqus": abaqus.plainly,
    "vtu": _in_one_piece,
    "tecplot": _in_one_zone,
    "nastran": _in_one_frame,
}


def _weld(mesh: meshio.Mesh) -> None:
    """A format for drawing repeats a vertex wherever its colour or its normal changes."""
    _, first, same = np.unique(mesh.points, axis=0, return_index=True, return_inverse=True)
    for block in mesh.cells:
        block.data = first[same.ravel()][block.data]


def _read_dolfin(path: Path) -> Content:
    """Read DOLFIN XML. meshio takes every NAME_*.xml for cell data, so it fails on facet tags."""
    points, cells, _ = meshio.dolfin._dolfin._read_mesh(str(path))
    block, data = meshio.CellBlock(*cells[0]), {}
    for name in companions(path):
        function = ElementTree.parse(path.parent / name).getroot()[0]
        if function.get("dim") == str(block.dim) and len(function) == len(block):
            # With NumPy 2, meshio itself writes values as np.int64(1).
            texts = {int(e.attrib["index"]): e.attrib["value"].split("(")[-1] for e in function}
            entries = sorted((index, float(text.rstrip(")"))) for index, text in texts.items())
            data[name[len(path.stem) + 1 : -4]] = [np.array(entries)[:, 1]]
    return from_meshio(points, [block], data, {})


@contextlib.contextmanager
def _reading(key: str, path: Path) -> Iterator[None]:
    remarks = io.StringIO()  # takes the remarks that meshio prints
    try:
        with contextlib.redirect_stderr(remarks), contextlib.redirect_stdout(remarks):
            yield
        # meshio has left those out. VTK's types 2 and 4 are mere points and lines.
        if re.search(r"cannot\s+handle\s+\(type\s+(?![24]\))", remarks.getvalue()):
            raise CaseError(
                "it has cells of a type that cannot be read, such as strips of triangles; save it "
                "with plain cells, in ParaView after Triangulate or Tetrahedralize"
            )
    except CaseError as error:
        raise CaseError(f"{key}: {error}") from None
    except ModuleNotFoundError as error:
        raise CaseError(f"{key}: to read {path.name}, pip install {error.name}") from None
    except (Exception, SystemExit) as error:  # the readers raise whatever they trip over
        raise CaseError(
            f"{key}: cannot read {path.name} ({str(error)[:150] or type(error).__name__}); "
            "export it again, best as Gmsh 4.1"
        ) from None


@contextlib.contextmanager
def _deadline(seconds: float) -> Iterator[None]:
    """Limit the CPU time, since some of meshio's readers loop for ever on a truncated file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def give_up(*_: object) -> None:
        raise TimeoutError("it seems to be cut short")

    before = signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before or signal.SIG_DFL)
