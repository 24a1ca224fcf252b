"""PNG, JPEG and BMP frames, and TIFFs in colour."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from slicerecon import SliceReconError
from slicerecon._io.opening import open_source
from tests.helpers import Read
from tests.io.test_formats import COUNTS, DARK, FLAT, LINES, dicom

BYTES = (COUNTS // 128).astype("u1")


def rgb(grey):
    return np.stack([grey] * 3, -1)


def with_alpha(channels):
    return np.dstack([channels, np.full(channels.shape[:2], 77, channels.dtype)])


def by_pillow(change=np.asarray, **options):
    return lambda name, frame: Image.fromarray(change(frame)).save(name, **options)


def by_tifffile(change, **options):
    return lambda name, frame: tifffile.imwrite(name, change(frame), **options)


def with_a_shuffled_palette(name, frame):
    greys = np.random.default_rng(0).permutation(256).astype("u1")
    picture = Image.fromarray(np.argsort(greys).astype("u1")[frame])
    picture.putpalette(rgb(greys).tobytes())
    picture.save(name)


def deep_colour_png(name, frame):
    Path(name).write_bytes(imagecodecs.png_encode(rgb(frame)))


FOREIGN = {"photometric": "rgb", "metadata": None}
WAYS = {
    "grey.png": (by_pillow(), BYTES),
    "deep.PNG": (by_pillow(), COUNTS),
    "grey_alpha.png": (by_pillow(with_alpha), BYTES),
    "rgba.png": (by_pillow(lambda frame: with_alpha(rgb(frame))), BYTES),
    "deep_rgb.png": (deep_colour_png, COUNTS),
    "palette.png": (with_a_shuffled_palette, BYTES),
    "grey.bmp": (by_pillow(), BYTES),
    "rgb.bmp": (by_pillow(rgb), BYTES),
    "palette.bmp": (with_a_shuffled_palette, BYTES),
    "rgb.tif": (by_pillow(rgb, compression="tiff_lzw"), BYTES),
    "grey_alpha.tif": (by_pillow(with_alpha), BYTES),
    "shaped.tif": (by_tifffile(rgb), COUNTS),
    "planes.tif": (
        by_tifffile(lambda f: np.stack([f] * 3), planarconfig="separate", **FOREIGN),
        COUNTS,
    ),
}


def folder(ending, save, frames):
    Path("run").mkdir(exist_ok=True)
    for view, frame in enumerate(frames):
        save(f"run/view{view}.{ending}", frame)
    return "run"


@pytest.mark.parametrize("way", WAYS)
def test_grey_frames_keep_their_values_however_they_are_saved(way):
    (save, frames), ending = WAYS[way], way.split(".")[1]
    found = open_source(folder(ending, save, frames)).data.read()
    np.testing.assert_array_equal(found, frames, strict=True)
    np.testing.assert_array_equal(open_source(f"run/view7.{ending}").data.read(), frames[7])


@pytest.mark.parametrize("change", [np.asarray, rgb])
def test_jpeg_frames(change):
    found = open_source(folder("jpg", by_pillow(change, quality=100), BYTES)).data.read()
    np.testing.assert_allclose(found.astype(int), BYTES, atol=2)


def test_a_photograph_is_read_the_way_up_that_it_is_shown():
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(BYTES[0])).save("a.jpeg", quality=100, exif=exif)
    stack = open_source("a.jpeg").data
    assert stack.shape == BYTES[0].shape
    np.testing.assert_allclose(stack.read().astype(int), BYTES[0], atol=2)


def test_a_tinted_scan_with_its_fields():
    save = by_tifffile(lambda frame: np.rint(rgb(frame) * [0.3, 1, 0.6]).astype("u2"))
    folder("tif", save, COUNTS)
    save("run/flat.tif", FLAT)
    save("run/dark.tif", DARK)
    found = Read("run", angles="0:180")
    np.testing.assert_allclose(found.sinograms, LINES, atol=5e-4)
    assert "Colour:" in found.notes and "Warning" not in found.notes


@pytest.mark.parametrize("options", [{}, FOREIGN, {"compression": "zlib"}])
def test_a_colour_tiff_of_many_pages(options):
    tifffile.imwrite("a.tif", rgb(COUNTS), **options)
    np.testing.assert_array_equal(open_source("a.tif").data.read(1, slice(2, 4)), COUNTS[:, 2:4])


def test_an_array_that_tifffile_took_for_colour_keeps_its_three_slices():
    volume = np.moveaxis(BYTES[:3], 0, -1)
    tifffile.imwrite("a.tif", volume, photometric="rgb")
    np.testing.assert_array_equal(open_source("a.tif").data.read(), volume)


def test_previews_do_not_change_what_is_read():
    folder("tif", tifffile.imwrite, COUNTS[:9])
    folder("png", by_pillow(), BYTES)
    by_pillow()("run/flat.png", BYTES[0])
    source = open_source("run")
    np.testing.assert_array_equal(source.data.read(), COUNTS[:9])
    assert source.flat is None
    series = Path(dicom())
    plain = open_source(series).data.read()
    for view, frame in enumerate(BYTES):
        by_pillow()(series / f"view{view}.jpg", frame)
    np.testing.assert_array_equal(open_source(series).data.read(), plain)


def test_a_run_of_pictures_beside_a_few_tiffs():
    folder("png", by_pillow(), COUNTS)
    for name, frame in (("flat", FLAT), ("dark", DARK), ("slice", np.eye(40))):
        tifffile.imwrite(f"run/{name}.tif", frame.astype("u2"))
    np.testing.assert_allclose(Read("run", angles="0:180").sinograms, LINES, atol=2e-4)


@pytest.mark.parametrize("ending", ["png", "jpg", "bmp"])
def test_a_cut_off_picture_is_named(ending):
    path = Path(folder(ending, by_pillow(), BYTES), f"view9.{ending}")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(SliceReconError, match=f"view9.{ending}"):
        Read("run", angles="0:180")


def test_a_picture_cannot_claim_any_size():
    by_pillow()("a.png", BYTES[0])
    content = bytearray(Path("a.png").read_bytes())
    content[16:24] = struct.pack(">2I", 30000, 30000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    Path("a.png").write_bytes(content)
    with pytest.raises(SliceReconError, match="claims 30000 x 30000"):
        open_source("a.png")
