"""Compressed DICOM, and small files that claim to be huge."""

import struct
import tracemalloc
import zlib
from functools import partial
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from pydicom import uid

from slicerecon import SliceReconError
from slicerecon._io.opening import open_source
from tests.helpers import Read
from tests.io.test_formats import COUNTS, DEGREES, exchange
from tests.io.test_instruments import save_zeiss
from tests.io.test_tilt_series import SIGNAL, TILTS, save_berkeley

STORED = np.random.default_rng(0).integers(-2000, 2000, (3, 40, 48)).astype("i2")
ENCODERS = {
    uid.JPEGLosslessSV1: partial(imagecodecs.jpeg8_encode, lossless=True, bitspersample=12),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: partial(imagecodecs.jpeg2k_encode, codecformat="j2k", reversible=True),
}


def dicom(syntax, **tags):
    file = pydicom.Dataset()
    file.SOPClassUID, file.RescaleSlope = uid.MRImageStorage, 2
    file.set_pixel_data(STORED, "MONOCHROME2", 12)
    if syntax == uid.RLELossless:
        file.compress(syntax)
    elif syntax in ENCODERS:
        codes = [ENCODERS[syntax](frame.view("u2") & 0xFFF) for frame in STORED]
        file.PixelData = pydicom.encaps.encapsulate(codes)
    file.file_meta.TransferSyntaxUID = syntax
    file.update(tags)
    file.save_as("a.dcm", enforce_file_format=True)
    return "a.dcm"


@pytest.mark.parametrize(
    "syntax", [*ENCODERS, uid.RLELossless, uid.DeflatedExplicitVRLittleEndian], ids=lambda s: s.name
)
def test_compressed_dicom(syntax):
    np.testing.assert_array_equal(open_source(dicom(syntax)).data.read(), 2 * STORED)


def matlab(shape, is_compressed):
    """A struct that holds a 3 x 5 struct array, which holds 7 x 11 arrays. `shape` is forged."""
    inner = np.empty((3, 5), [("sinogram", object)])
    inner["sinogram"].fill(np.ones((7, 11)))
    scipy.io.savemat("a.mat", {"scan": {"parts": inner}})
    content = Path("a.mat").read_bytes()
    body = content[128:].replace(struct.pack("<2i", *shape), struct.pack("<2i", 20000, 20000))
    packed = zlib.compress(body)
    body = struct.pack("<2I", 15, len(packed)) + packed if is_compressed else body
    Path("a.mat").write_bytes(content[:128] + body)
    return "a.mat"


def with_huge(given, name, shape):
    with h5py.File(given, "a") as file:
        attrs = dict(file.pop(name).attrs) if name in file else {}
        file.create_dataset(name, shape, "f8", chunks=True).attrs.update(attrs)
    return given


def huge_nexus():
    for name, shape in (("data", (10**9, 4, 4)), ("image_key", (10**9,))):
        with_huge("a.nx", name, shape)
    return "a.nx"


def huge_tiff():
    tifffile.imwrite("a.tif", COUNTS[0], compression="zlib", metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(30000)
    return "a.tif"


HUGE = {
    "struct": lambda: matlab((3, 5), False),
    "compressed struct": lambda: matlab((3, 5), True),
    "field of a struct": lambda: matlab((7, 11), True),
    "DICOM frames": lambda: dicom(uid.JPEGLSLossless, NumberOfFrames=10**9),
    "DICOM rows": lambda: dicom(uid.ExplicitVRLittleEndian, Rows=30000, Columns=30000),
    "deflated TIFF": huge_tiff,
    "Zeiss rows": lambda: save_zeiss(
        "a.txrm", COUNTS, DEGREES, **{"ImageInfo/ImageHeight": np.uint32(900_000)}
    ),
    "angles": lambda: with_huge(exchange()[0], "exchange/theta", (10**9,)),
    "late flats": lambda: with_huge(exchange()[0], "exchange/data_white_post", (10**9, 5, 40)),
    "image key": huge_nexus,
    "tilts": lambda: with_huge(save_berkeley("a.emd", SIGNAL, TILTS), "data/series/dim1", (10**9,)),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_claim_is_refused_before_it_is_allocated(name):
    given = HUGE[name]()
    tracemalloc.start()
    try:
        with pytest.raises(SliceReconError, match="claims"):
            Read(given)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
