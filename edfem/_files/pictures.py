"""Read a PNG or a TIFF picture at its own depth. Pillow alone would cut it to 8 bits, or worse."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edfem._formulas.mapped import Image

_COLOURS = 256  # a picture with more of them is no atlas
_FROM_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])
_ORIENTATION = 274  # the tag of TIFF and EXIF

type _Check = Callable[[tuple[int, ...], int], None]  # of the shape and the number of pictures


class _Pixels(NamedTuple):
    colours: np.ndarray  # (row, column, one or three channels)
    is_seen: np.ndarray | bool
    white: float
    orientation: int


def read_picture(path: Path, check: _Check) -> Image:
    with path.open("rb") as file:
        is_png = file.read(4) == b"\x89PNG"
    colours, is_seen, white, orientation = (_png if is_png else _tiff)(path, check)
    is_grey = bool((colours[..., 1:] == colours[..., :1]).all())
    depth = 1 if white == 255 else 256  # names have two digits for each channel
    values = colours[..., 0]
    if not is_grey:
        if colours.dtype.kind != "u" or white == 1:
            raise ValueError("its colours are not whole numbers of 8 or 16 bits")
        values = colours.astype("i4" if depth == 1 else "i8") @ (256 * depth) ** np.arange(3)[::-1]
    labels: dict[str, tuple[int, ...]] = {}
    if white in (255, 65535) and len(used := np.unique(values[is_seen])) <= _COLOURS:
        for value in used.tolist():
            channels = [value] * 3 if is_grey else np.unravel_index(value, [256 * depth] * 3)
            name = "#" + "".join(f"{channel // depth:02x}" for channel in channels)
            labels[name] = (*labels.get(name, ()), value)
    if not np.all(is_seen):
        values = np.where(is_seen, values.astype(np.promote_types(values.dtype, "f4")), np.nan)
    rows = _upright(values, orientation)
    # The top row has the largest y.
    return Image(path, "picture", rows[::-1].T[..., None], None, labels, not is_grey, white)


def _upright(rows: np.ndarray, orientation: int) -> np.ndarray:
    rows = rows.T if orientation in (5, 6, 7, 8) else rows
    rows = rows[:, ::-1] if orientation in (2, 3, 6, 7) else rows
    return rows[::-1] if orientation in (3, 4, 7, 8) else rows


def _png(path: Path, check: _Check) -> _Pixels:
    from imagecodecs import png_decode
    from PIL import Image as Pillow

    with Pillow.open(path, formats=["PNG"]) as picture:
        check(picture.size, getattr(picture, "n_frames", 1))
        orientation = picture.getexif().get(_ORIENTATION, 1)
    pixels = np.atleast_3d(png_decode(path.read_bytes()))  # with palettes and tRNS expanded
    white = float(np.iinfo(pixels.dtype).max)
    if pixels.shape[2] in (2, 4):
        return _Pixels(pixels[..., :-1], pixels[..., -1] > 0, white, orientation)
    return _Pixels(pixels, True, white, orientation)


def _tiff(path: Path, check: _Check) -> _Pixels:
    from tifffile import TiffFile

    with TiffFile(path) as file:
        page: Any = file.pages.first
        # A stack may have one header for all, and a thumbnail or a pyramid's level is no picture.
        full = sum(not other.aspage().is_reduced for other in file.pages)
        count = max(full, file.series[0].size // page.size, page.imagedepth)
        check(page.shape[: 2 + (page.axes[0] == "S")], count)
        pixels = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, -1)
        pixels = pixels.reshape(*pixels.shape[:2], -1)
        kind, bits, palette = page.photometric.name, np.max(page.bitspersample), page.colormap
        is_jpeg = "JPEG" in page.compression.name
        extras, orientation = page.extrasamples, int(page.tags.valueof(_ORIENTATION, 1))
    count = (
        1 if kind in ("MINISBLACK", "MINISWHITE", "PALETTE") else 4 if kind == "SEPARATED" else 3
    )
    if kind not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "YCBCR", "SEPARATED"):
        raise ValueError(f"its colours are in {kind}, and not in grey or RGB")
    if count == 1 and 0 in extras:
        raise ValueError("it has several channels, where a map has one")
    colours, top = pixels[..., :count], 2 ** (int(bits) - (pixels.dtype.kind == "i")) - 1
    alpha = next((pixels[..., count + k] for k, own in enumerate(extras) if own), None)
    is_seen = True if alpha is None else alpha > 0
    if pixels.dtype.kind == "f" or bits > 16:  # these hold the numbers themselves
        return _Pixels(colours, is_seen, 1.0, orientation)
    if kind == "PALETTE":
        table = (palette.T >> 8 * (palette.max() > 255)).astype("u1")
        return _Pixels(table[colours[..., 0].astype("u2")], is_seen, 255.0, orientation)
    if kind == "YCBCR" and not is_jpeg:  # whose decoder gives RGB already
        colours = np.rint((colours - [0.0, 128, 128]) @ _FROM_YCBCR).clip(0, 255).astype("u1")
    if bits < 8:
        colours, top = (colours.astype("u2") * 255 // top).astype("u1"), 255
    if alpha is not None and 1 in extras:  # the colours have been multiplied by it
        colours = np.rint(top * (colours / np.maximum(alpha, 1)[..., None])).astype(colours.dtype)
    if kind in ("MINISWHITE", "SEPARATED"):
        colours = top - colours
    if kind == "SEPARATED":
        colours = np.rint(colours[..., :3] * (colours[..., 3:] / top)).astype(colours.dtype)
    return _Pixels(colours, is_seen, float(top), orientation)
