"""A DICOM series as an image volume, in the order of its slices' positions, or as projections.

pydicom has no decoders of its own for the JPEG family, so imagecodecs does that.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid

from ..._common.text import listed, shape_text
from ..._errors import SliceReconError
from ..._scan_geometry import Cone, ScanGeometry
from ..registry import DICOM, format_of
from ..source import Angles, Source
from ..stack import Stack, check_claim, check_shape, reading

# Slices are evenly spaced if their gaps differ by less than this share. Positions are rounded text.
_EVEN_SPACING = 0.02
# NIfTI's code for the scanner's own space.
_SCANNER_SPACE = 1

_DECODERS = (
    dict.fromkeys(uid.JPEGTransferSyntaxes, imagecodecs.jpeg_decode)
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode)
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode)
)
# The tag, the type and the length that come before the pixels' fragments.
_ELEMENT_HEADER = 12


def read(given: Path | list[Path], dataset: str | None) -> Source:
    files = given if isinstance(given, list) else [given]
    name = str(given if isinstance(given, Path) else files[0].parent)
    headers = sorted(_series(files, name, dataset), key=_position)
    first = headers[0]
    if (
        len({(header.Rows, header.Columns) for header in headers}) > 1
        or first.get("SamplesPerPixel", 1) != 1
    ):
        raise SliceReconError(
            f"the images of {name} are in colour, or are not all of one size; grey images of one "
            "size are needed"
        )
    shape = (sum(map(frame_count, headers)), int(first.Rows), int(first.Columns))
    check_shape(name, shape, np.dtype(np.float32))
    for header in headers:
        # The JPEG family may pack a blank image without limit.
        if not is_of_jpeg_family(header):
            claimed, size = (frame_count(header), *shape[1:]), Path(header.filename).stat().st_size
            check_claim(header.filename, claimed, header.get("BitsAllocated", 8) / 8, size)
    frames = [(header, frame) for header in headers for frame in range(frame_count(header))]
    is_ct = first.get("Modality") == "CT"

    def plane(index: int) -> np.ndarray:
        header, frame = frames[index]
        with reading(header.filename):
            stored = stored_values(header, frame)
        values = stored * float(_tag(header, "RescaleSlope", 1))
        values += float(_tag(header, "RescaleIntercept", 0))
        # Hounsfield units are -1000 in air and 0 in water.
        values = np.maximum(1 + values / 1000, 0) if is_ct else values
        return np.where(stored == header.get("PixelPaddingValue", np.nan), 0, values)

    source = Source(Stack.of_planes(name, shape, np.float32, plane), ("slice", "y", "x"))
    if not is_ct and np.ptp(degrees := np.concatenate(list(map(_angles, headers)))):
        return _as_projections(source, first, degrees)
    if is_ct:
        source.notes.append("Values: Hounsfield units became attenuation, with air 0 and water 1")
    steps = np.diff([_position(header)[0] for header in headers])
    step = float(np.median(steps)) if len(steps) else 0.0
    if step and np.ptp(steps) > _EVEN_SPACING * step:
        source.notes.append(
            f"Spacing: slices are {steps.min():.3g} to {steps.max():.3g} mm apart; exports will "
            f"say {step:.3g}"
        )
    if within := _tag(first, "PixelSpacing", None):
        source.spacing = (step or float(_tag(first, "SliceThickness", 1)), *map(float, within))
        if first.get("ImagePositionPatient") and first.get("ImageOrientationPatient"):
            source.affine = _affine(headers, source.spacing)
        code = None if source.affine is None else _SCANNER_SPACE
        source.geometry = ScanGeometry(length_unit="mm", affine_code=code)
    return source


def _angles(header: pydicom.Dataset) -> np.ndarray:
    """Return a C-arm's degrees in each frame. One increment is a step, and more are offsets."""
    count = frame_count(header)
    more = np.ravel(_tag(header, "PositionerPrimaryAngleIncrement", 0)).astype(float)
    if len(more) not in (1, count):
        raise SliceReconError(f"{header.filename} has {count} frames but {len(more)} angles")
    later = more if len(more) > 1 else more * np.arange(count)
    return np.asarray(float(_tag(header, "PositionerPrimaryAngle", 0)) + later)


def _as_projections(source: Source, header: pydicom.Dataset, degrees: np.ndarray) -> Source:
    source.axes, source.framed = ("angle", "slice", "detector"), True
    source.angles = Angles(degrees, "deg", f"the positioner's angles in {source.data.name}")
    source.signal = "counts" if header.get("PixelIntensityRelationship") == "LIN" else None
    origin, detector = (
        float(_tag(header, f"DistanceSourceTo{end}", 0)) for end in ("Patient", "Detector")
    )
    if spacing := _tag(header, "ImagerPixelSpacing", None):
        height, width = map(float, spacing)
        source.geometry = ScanGeometry(bin_size=width, length_unit="mm")
        if origin and detector:
            cone = Cone(aspect=height / width)
            source.geometry = ScanGeometry.fan(width, origin, detector, "mm", cone)
    return source


def _affine(headers: list[pydicom.Dataset], spacing: tuple[float, ...]) -> np.ndarray:
    """Build the affine map to NIfTI's space, whose first two axes oppose DICOM's."""
    across, down = np.array(headers[0].ImageOrientationPatient, float).reshape(2, 3)
    places = np.array([header.ImagePositionPatient for header in headers], float)
    # With a tilted gantry, slices do not follow their normal.
    steps = np.diff(places, axis=0) if len(places) > 1 else [np.cross(across, down) * spacing[0]]
    columns = [np.median(steps, axis=0), down * spacing[1], across * spacing[2], places[0]]
    return np.diag([-1, -1, 1]) @ np.transpose(columns)


def _series(files: list[Path], name: str, wanted: str | None) -> list[pydicom.Dataset]:
    series = defaultdict(list)
    for file in files:
        if format_of(file) == DICOM:
            with reading(file):
                header = pydicom.dcmread(str(file), stop_before_pixels=True)
            if "Rows" in header:
                series[str(header.get("SeriesInstanceUID"))].append(header)
    chosen = [
        images
        for uid, images in series.items()
        if wanted in (None, uid, str(images[0].get("SeriesNumber")))
    ]
    if len(chosen) == 1:
        return chosen[0]
    if not series:
        raise SliceReconError(f"the DICOM files of {name} hold no image")
    choices = listed(
        f"{run[0].get('SeriesNumber', uid)} ({shape_text((len(run), run[0].Rows, run[0].Columns))})"
        for uid, run in series.items()
    )
    raise SliceReconError(f"{name} holds the DICOM series {choices}; choose one with --dataset")


def _tag(header: pydicom.Dataset, name: str, default: Any) -> Any:
    """Look a tag up in the image, or in the functional groups of a multi-frame image."""
    groups = [
        item
        for group in header.get("SharedFunctionalGroupsSequence", [])
        for item in group.iterall()
    ]
    found = [header.get(name), *(item.value for item in groups if item.keyword == name)]
    return next((value for value in found if value not in (None, "")), default)


def _position(header: pydicom.Dataset) -> tuple[float, int]:
    """Return a slice's sort key: its position along the normal, then its number."""
    number = int(header.get("InstanceNumber") or 0)
    if not header.get("ImagePositionPatient") or not header.get("ImageOrientationPatient"):
        return float(header.get("SliceLocation") or 0), number
    normal = np.cross(*np.array(header.ImageOrientationPatient, float).reshape(2, 3))
    return float(normal @ np.array(header.ImagePositionPatient, float)), number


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
