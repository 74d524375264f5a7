"""Pictures are read as their formats say, at any depth."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from edfem._files.images import read_image

SHARES = np.array([[0, 0.2, 0.4], [0.6, 0.8, 1]])


def shown(name):
    """Rows from the top, with 1 for white."""
    image = read_image(Path(name).absolute())
    return image.values[..., 0].T[::-1] / image.white


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("kind", "white"), [("u1", 255), ("u2", 65535), ("i2", 32767), ("f4", 1)])
def test_a_tiff_has_its_shades_in_any_coding(kind, white, order, compression):
    tifffile.imwrite(
        "a.tif", (SHARES * white).astype(kind), byteorder=order, compression=compression
    )
    assert shown("a.tif") == pytest.approx(SHARES, abs=1e-4)


def test_a_tiff_keeps_its_sign_its_largest_number_and_which_end_is_white():
    tifffile.imwrite("signed.tif", np.array([[-32767, 0]], "i2"))
    tifffile.imwrite("large.tif", np.array([[2**32 - 1, 0]], "u4"))
    tifffile.imwrite("inverse.tif", (65535 * SHARES).astype("u2"), photometric="miniswhite")
    tifffile.imwrite("bits.tif", SHARES > 0.5, photometric="miniswhite")
    assert shown("signed.tif").tolist() == [[-1, 0]]
    assert shown("large.tif").tolist() == [[2**32 - 1, 0]]
    assert shown("inverse.tif") == pytest.approx(1 - SHARES, abs=1e-4)
    assert shown("bits.tif").tolist() == (SHARES < 0.5).tolist()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_as_a_viewer_would(orientation):
    pixels, exif = (255 * SHARES).astype("u1"), Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels).save("a.png", exif=exif)
    tifffile.imwrite("a.tif", pixels, extratags=[(274, "H", 1, orientation)])
    with Image.open("a.png") as picture:
        right = np.asarray(ImageOps.exif_transpose(picture)) / 255
    assert shown("a.png").tolist() == shown("a.tif").tolist() == right.tolist()


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_keep_their_depth_and_what_is_transparent(name, channels):
    grey = np.array([[1000, 1001, 1002]], "u2")
    pixels = np.dstack([*[grey] * channels, np.array([[65535, 65535, 0]], "u2")])
    if name == "a.png":
        Path(name).write_bytes(imagecodecs.png_encode(pixels))
    else:
        kind = "rgb" if channels == 3 else "minisblack"
        tifffile.imwrite(name, pixels, photometric=kind, extrasamples=["unassalpha"])
    assert 65535 * shown(name)[0] == pytest.approx([1000, 1001, np.nan], nan_ok=True)


@pytest.mark.parametrize("mode", ["RGB", "P", "CMYK", "planes", "deep"])
def test_colours_are_labels_however_they_are_stored(mode):
    pixels = np.array([[[255, 0, 0], [0, 0, 255], [0, 0, 255]]], "u1")
    if mode == "planes":
        tifffile.imwrite("a.tif", np.moveaxis(pixels, 2, 0), photometric="rgb", planarconfig=2)
    elif mode == "deep":
        tifffile.imwrite("a.tif", 257 * pixels.astype("u2"), photometric="rgb")
    else:
        Image.fromarray(pixels).convert(mode).save("a.tif")
    image = read_image(Path("a.tif").absolute())
    assert image.labels.keys() == {"#ff0000", "#0000ff"}
    assert np.isin(image.values, image.labels["#0000ff"]).ravel().tolist() == [False, True, True]


def test_luminance_is_grey_and_several_channels_are_refused():
    Image.fromarray((255 * SHARES).astype("u1")).convert("YCbCr").save("a.tif")
    assert shown("a.tif") == pytest.approx(SHARES)
    tifffile.imwrite("b.tif", np.ones((3, 4, 5), "u1"), photometric="minisblack", planarconfig=2)
    with pytest.raises(ValueError, match="several channels"):
        shown("b.tif")
