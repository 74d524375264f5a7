"""Read a map: a NIfTI or MGH volume, a PNG or TIFF picture, or values by vertex."""

import math
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from edfem._files.neuroimaging import GIFTI, has_freesurfer_values, read_gifti
from edfem._files.textfile import require_file
from edfem._formulas.mapped import Image
from edfem._support import limits

_VOLUMES, _PICTURES = (".nii", ".nii.gz", ".mgh", ".mgz"), (".png", ".tif", ".tiff")
_METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6, "unknown": 1e-3}
_COLOURS = 256  # a picture with more of them is no atlas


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
        return _picture(path)
    if name.endswith(GIFTI):
        return _from_gifti(path)
    if name.endswith(".npy"):
        return _by_vertex(path, np.load(path, mmap_mode="r", allow_pickle=False))
    from nibabel import freesurfer

    if name.endswith(".annot"):
        values, table, names = freesurfer.read_annot(path, orig_ids=True)
        labels = {
            n.decode(errors="replace"): int(v) for n, v in zip(names, table[:, -1], strict=False)
        }
        return _by_vertex(path, values, labels)
    if has_freesurfer_values(path):
        return _by_vertex(path, freesurfer.read_morph_data(path))
    endings = " ".join((*_VOLUMES, *_PICTURES, *GIFTI, ".npy", ".annot"))
    raise _Unfit(f"a map is FreeSurfer's values by vertex, or a file that ends in one of {endings}")


def _require_size(shape: tuple[int, ...]) -> None:
    if (count := math.prod(map(int, shape))) > limits.MAP_VALUES:
        raise _Unfit(
            f"it has {count:,} values, over the limit of {limits.MAP_VALUES:,}; crop it, or "
            "lower its resolution"
        )


def _by_vertex(path: Path, values: np.ndarray, labels: dict[str, int] | None = None) -> Image:
    _require_size(values.shape)
    if values.size != max(values.shape, default=1):
        raise _Unfit(f"it has the shape {values.shape}; give one value for each vertex of the mesh")
    return Image(path, "vertices", np.array(values).ravel(), None, labels or {}, bool(labels))


def _from_gifti(path: Path) -> Image:
    image = read_gifti(path)
    if len(image.darrays) != 1:
        raise _Unfit(f"it holds {len(image.darrays)} arrays; save the one that is meant by itself")
    labels = {name: key for key, name in image.labeltable.get_labels_as_dict().items() if name}
    return _by_vertex(
        path, image.darrays[0].data, labels if image.get_arrays_from_intent("label") else {}
    )


def _volume(path: Path) -> Image:
    import nibabel

    image = nibabel.load(path, mmap=False)
    _require_size(shape := tuple(map(int, image.shape)))
    if math.prod(shape[3:]) > 1:
        raise _Unfit(
            f"it holds {math.prod(shape[3:])} volumes; save the one that is meant by itself"
        )
    values, metres = np.asanyarray(image.dataobj).reshape(*shape[:3], *[1] * (3 - len(shape))), 1e-3
    if path.suffix.lower() in (".mgh", ".mgz"):
        if values.size == len(values):  # FreeSurfer keeps values by vertex so
            return _by_vertex(path, values)
    elif image.header["sform_code"] or image.header["qform_code"]:
        metres = _METRES[image.header.get_xyzt_units()[0]]
    else:
        raise _Unfit("it does not say where it lies; save it with an affine (sform or qform)")
    return Image(path, "volume", values, np.linalg.inv(np.diag([metres] * 3 + [1]) @ image.affine))


def _picture(path: Path) -> Image:
    from PIL import Image as Pillow
    from PIL import ImageOps

    with Pillow.open(path, formats=["PNG", "TIFF"]) as picture:
        _require_size(picture.size)
        if getattr(picture, "n_frames", 1) > 1:
            raise _Unfit("it is a stack of pictures; save one of them, or all as NIfTI")
        upright: Any = ImageOps.exif_transpose(picture)

    def placed(rows: np.ndarray) -> np.ndarray:
        return rows[::-1].T[..., None]  # the top row has the largest y

    if upright.mode.startswith(("F", "I")):
        white = 65535.0 if "16" in upright.mode else 1.0
        return Image(path, "picture", placed(np.asarray(upright)), white=white)
    red, green, blue, alpha = np.asarray(upright.convert("RGBA")).transpose(2, 0, 1)
    is_grey = np.array_equal(red, green) and np.array_equal(red, blue)
    values = red if is_grey else red.astype("i4") << 16 | green.astype("i4") << 8 | blue
    used = np.unique(values[alpha > 0]).tolist()
    labels = {f"#{value * (0x010101 if is_grey else 1):06x}": value for value in used}
    values = values if alpha.all() else np.where(alpha, values.astype("f4"), np.nan)
    labels = labels if len(used) <= _COLOURS else {}
    return Image(path, "picture", placed(values), None, labels, not is_grey, 255.0)
