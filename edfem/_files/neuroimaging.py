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


def scanner_offset(path: Path) -> np.ndarray:
    """What FreeSurfer has taken from the scanner's coordinates to centre a surface, in mm."""
    info = _freesurfer(path)[2] if _magic(path) == _SURFACE else {}
    is_centred = info.get("valid", "").startswith("1") and tuple(info["head"]) != (2, 1, 20)
    return np.asarray(info["cras"], float) if is_centred else np.zeros(3)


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
