"""Read a map: a NIfTI or MGH volume, a PNG or TIFF picture, or values by vertex."""

import itertools
import math
import warnings
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from edfem._files.neuroimaging import GIFTI, annotation_names, has_freesurfer_values, read_gifti
from edfem._files.pictures import read_picture
from edfem._files.textfile import require_file
from edfem._formulas.mapped import Image
from edfem._support import limits

_VOLUMES, _PICTURES = (".nii", ".nii.gz", ".mgh", ".mgz"), (".png", ".tif", ".tiff")
_METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6, "unknown": 1e-3}


class _Unfit(ValueError):
    """The file was read, and is not what a map can be."""


def read_image(path: Path) -> Image:
    require_file(path, limits.MAP_BYTES)
    status = path.stat()
    return _read_once(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=8)  # every change to a case validates it again
def _read_once(path: Path, *version: int) -> Image:
    try:
        with warnings.catch_warnings(action="ignore"):
            image = _read(path, path.name.lower())
    except _Unfit as error:
        raise ValueError(f"{path.name}: {error}") from None
    except Exception as error:  # the readers raise whatever they trip over
        reason = str(error)[:150] or type(error).__name__
        raise ValueError(f"cannot read {path.name} ({reason}); export it again") from None
    if image.values.dtype.kind not in "biuf" or not image.values.size:
        raise ValueError(f"{path.name} must hold one real number for each place")
    return image


def _read(path: Path, name: str) -> Image:
    if name.endswith(_VOLUMES):
        return _volume(path)
    if name.endswith(_PICTURES):
        return read_picture(path, _require_one_picture)
    if name.endswith(GIFTI):
        return _from_gifti(path)
    if name.endswith(".npy"):
        return _by_vertex(path, np.load(path, mmap_mode="r", allow_pickle=False))
    from nibabel import freesurfer

    if name.endswith(".annot"):
        values = freesurfer.read_annot(path, orig_ids=True)[0]
        return _by_vertex(path, values, annotation_names(path))
    if name.endswith(".label"):
        return _from_label(path)
    if has_freesurfer_values(path):
        return _by_vertex(path, freesurfer.read_morph_data(path))
    endings = " ".join((*_VOLUMES, *_PICTURES, *GIFTI, ".npy", ".annot", ".label"))
    raise _Unfit(f"a map is FreeSurfer's values by vertex, or a file that ends in one of {endings}")


def _require_size(shape: tuple[int, ...]) -> None:
    if (count := math.prod(map(int, shape))) > limits.MAP_VALUES:
        raise _Unfit(
            f"it has {count:,} values, over the limit of {limits.MAP_VALUES:,}; crop it, or "
            "lower its resolution"
        )


def _by_vertex(path: Path, values: np.ndarray, names: Iterable[tuple[str, int]] = ()) -> Image:
    _require_size(values.shape)
    if values.size != max(values.shape, default=1):
        raise _Unfit(f"it has the shape {values.shape}; give one value for each vertex of the mesh")
    labels: dict[str, tuple[int, ...]] = {}
    for name, value in names:
        labels[name] = (*labels.get(name, ()), value)
    return Image(path, "vertices", np.array(values).ravel(), None, labels, bool(labels))


def _from_gifti(path: Path) -> Image:
    image = read_gifti(path)
    if len(image.darrays) != 1:
        raise _Unfit(f"it holds {len(image.darrays)} arrays; save the one that is meant by itself")
    names = [(name, key) for key, name in image.labeltable.get_labels_as_dict().items() if name]
    is_atlas = image.get_arrays_from_intent("label")
    return _by_vertex(path, image.darrays[0].data, names if is_atlas else ())


def _volume(path: Path) -> Image:
    import nibabel

    image = nibabel.load(path, mmap=False)
    _require_size(shape := tuple(map(int, image.shape)))
    if math.prod(shape[3:]) > 1:
        raise _Unfit(
            f"it holds {math.prod(shape[3:])} volumes; save the one that is meant by itself"
        )
    if math.prod(shape) * image.get_data_dtype().itemsize + image.dataobj.offset > limits.MAP_BYTES:
        raise _Unfit(
            f"unpacked, it is larger than the limit of {limits.MAP_BYTES / 1e6:g} MB; crop it, or "
            "lower its resolution"
        )
    values, metres = np.asanyarray(image.dataobj).reshape(*shape[:3], *[1] * (3 - len(shape))), 1e-3
    doubt = ""
    if path.suffix.lower() in (".mgh", ".mgz"):
        if values.size == len(values):  # FreeSurfer keeps values by vertex so
            return _by_vertex(path, values)
    elif image.header["sform_code"] or image.header["qform_code"]:
        metres, doubt = _METRES[image.header.get_xyzt_units()[0]], _disagreement(image)
    elif values.shape[1] == 1:
        return _by_vertex(path, values.ravel("F"))
    else:
        raise _Unfit("it does not say where it lies; save it with an affine (sform or qform)")
    to_voxels = np.linalg.inv(np.diag([metres] * 3 + [1]) @ image.affine)
    return Image(path, "volume", values, to_voxels, doubt=doubt)


def _disagreement(image: Any) -> str:
    """NIfTI has room for two placements, and programs differ in which they take."""
    if not (image.header["sform_code"] and image.header["qform_code"]):
        return ""
    corners = list(itertools.product(*((0, n - 1) for n in (*image.shape, 1, 1)[:3]), [1]))
    moved = np.linalg.solve(image.header.get_sform(), image.header.get_qform()) - np.eye(4)
    if (voxels := np.linalg.norm(corners @ moved.T, axis=1).max()) < 0.5:
        return ""
    return (
        f"its sform and its qform place it up to {voxels:.3g} voxels apart, and the sform is used; "
        "if the qform is meant, save the file with both alike"
    )


def _require_one_picture(shape: tuple[int, ...], count: int) -> None:
    _require_size(shape)
    if count > 1:
        raise _Unfit("it is a stack of pictures; save one of them, or all as NIfTI")


def _from_label(path: Path) -> Image:
    """FreeSurfer's list of the vertices in one area."""
    from nibabel.freesurfer import read_label

    vertices = np.atleast_1d(read_label(path))
    if not len(vertices) or vertices.min() < 0:
        raise _Unfit("it names no vertices; give a label that was drawn on a surface")
    _require_size((vertices.max(),))
    return Image(path, "vertices", 1 * (np.bincount(vertices) > 0), ends_early=True)
