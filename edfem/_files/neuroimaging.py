"""FreeSurfer's and GIFTI's files, through nibabel."""

import base64
import gzip
import warnings
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from edfem._support import limits

GIFTI = (".gii", ".gii.gz")
_SURFACE, _VALUES = b"\xff\xff\xfe", b"\xff\xff\xff"  # how FreeSurfer's files begin
_SCANNER = 1  # NIFTI_XFORM_SCANNER_ANAT


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(3)


def is_surface(path: Path) -> bool:
    """FreeSurfer's files have no ending of their own, so they are known by their first bytes."""
    return path.name.lower().endswith(GIFTI) or _magic(path) == _SURFACE


def has_freesurfer_values(path: Path) -> bool:
    return _magic(path) == _VALUES


def read_surface(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the triangles."""
    if not path.name.lower().endswith(GIFTI):
        return _freesurfer(path)[:2]
    image = read_gifti(path)
    found = [image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle")]
    if any(len(arrays) != 1 for arrays in found):
        raise ValueError("it must hold one set of points and one of triangles")
    return found[0][0].data, found[1][0].data


def to_scanner(path: Path) -> tuple[np.ndarray, str]:
    """The affine map from a surface's coordinates to the scanner's, in mm, and any doubt of it."""
    if path.name.lower().endswith(GIFTI):
        return _gifti_to_scanner(read_gifti(path).get_arrays_from_intent("pointset")[0])
    affine = np.eye(4)
    if _magic(path) != _SURFACE:
        return affine, ""
    info = _freesurfer(path)[2]
    if tuple(info.get("head", ())) == (2, 1, 20):  # it is in the scanner's coordinates already
        return affine, ""
    if not info.get("valid", "").startswith("1"):
        return affine, "it does not say which volume it was made from"
    # This is vox2ras times the inverse of vox2ras_tkr, whose axes point left, down and forward.
    affine[:3] = np.column_stack([-info["xras"], info["zras"], -info["yras"], info["cras"]])
    return affine, ""


def _gifti_to_scanner(points: Any) -> tuple[np.ndarray, str]:
    system = points.coordsys
    if system.dataspace == _SCANNER:
        return np.eye(4), ""
    if system.xformspace == _SCANNER:
        return np.asarray(system.xform, float), ""
    # Some programs add this offset to the points and keep the entry, so it cannot be trusted.
    centre = [float(points.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"]
    if any(centre) or not np.allclose(system.xform, np.eye(4)):
        return np.eye(4), "it names an offset, and does not say that it leads to the scanner's"
    return np.eye(4), ""


def annotation_names(path: Path) -> list[tuple[str, int]]:
    """Each name with its value. nibabel mixes them up where the table skips an index."""
    with path.open("rb") as file:

        def numbers(count: int) -> list[int]:
            return np.frombuffer(file.read(4 * count), ">i4").tolist()

        def text() -> str:
            return file.read(numbers(1)[0]).partition(b"\0")[0].decode(errors="replace")

        file.seek(4 + 8 * numbers(1)[0] + 4)
        count, names = numbers(1)[0], []
        is_indexed = count < 0  # it is then the table's version
        numbers(is_indexed)
        text()
        for _ in range(numbers(1)[0] if is_indexed else count):
            numbers(is_indexed)
            name, (red, green, blue, _) = text(), numbers(4)
            names.append((name, red + (green << 8) + (blue << 16)))
    return names


def _freesurfer(path: Path) -> Any:
    from nibabel.freesurfer import read_geometry

    with warnings.catch_warnings(action="ignore"):  # of a file that says nothing of its volume
        return read_geometry(path, read_metadata=True)


def read_gifti(path: Path) -> Any:
    """Both the file and each of its arrays may be compressed, so the size is checked first."""
    from nibabel.gifti import GiftiImage

    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rb") as file:
        text = file.read(limits.MAP_BYTES + 1)
    room = limits.MAP_BYTES - len(text)
    for array in ElementTree.fromstring(text).iter("DataArray") if room >= 0 else ():
        if array.get("Encoding") == "ExternalFileBinary":
            raise ValueError("its data is in another file; save it with the data inside")
        if array.get("Encoding") == "GZipBase64Binary" and room >= 0:
            packed = base64.b64decode(array.findtext("Data") or "")
            room -= len(zlib.decompressobj().decompress(packed, room + 1))
    if room < 0:
        raise ValueError(f"unpacked, it is larger than the limit of {limits.MAP_BYTES / 1e6:g} MB")
    return GiftiImage.from_bytes(text)
