"""The stored values of a DICOM frame. pydicom has no decoders of its own for the JPEG family."""

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid

from .._errors import SliceReconError
from .._text import shape_text

_DECODERS = (
    dict.fromkeys(uid.JPEGTransferSyntaxes, imagecodecs.jpeg_decode)
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode)
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode)
)
# The tag, the type and the length that come before the pixels' fragments.
_ELEMENT_HEADER = 12


def frame_count(header: pydicom.Dataset) -> int:
    return int(header.get("NumberOfFrames") or 1)


def is_of_jpeg_family(header: pydicom.Dataset) -> bool:
    return header.file_meta.TransferSyntaxUID in _DECODERS


def stored_values(header: pydicom.Dataset, frame: int) -> np.ndarray:
    """Decode one frame's integers, before any rescaling."""
    syntax = header.file_meta.TransferSyntaxUID
    if not is_of_jpeg_family(header):
        is_deflated = syntax == uid.DeflatedExplicitVRLittleEndian
        whole = pydicom.dcmread(header.filename) if is_deflated else header.filename
        return np.asarray(pydicom.pixels.pixel_array(whole, index=frame))
    with open(header.filename, "rb") as file:
        pydicom.dcmread(file, stop_before_pixels=True)
        file.seek(_ELEMENT_HEADER, 1)
        code = pydicom.encaps.get_frame(file, frame, number_of_frames=frame_count(header))
    values = np.asarray(_DECODERS[syntax](code), np.int64)
    if values.shape != (header.Rows, header.Columns):
        raise SliceReconError(
            f"{header.filename} is damaged: its image is {shape_text(values.shape)}, but its "
            f"header says {header.Rows} x {header.Columns}"
        )
    # The codecs know nothing of signs, and the bits beyond those stored may hold anything.
    bits = int(header.get("BitsStored") or header.BitsAllocated)
    lowest = -(2 ** (bits - 1)) if header.get("PixelRepresentation") else 0
    return np.asarray((values - lowest) % 2**bits + lowest)
