"""Zeiss's OLE containers: a scan (.txrm), one frame (.xrm) or a reconstructed volume (.txm)."""

import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import olefile

from ..._errors import SliceReconError
from ..._scan_geometry import Cone, ScanGeometry
from ..source import Angles, Source, ViewShifts
from ..stack import Region, Stack, check_claim, check_shape, reading

# By the code in a file's DataType stream.
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
# Zeiss puts images 1 to 100 in ImageData1, the next hundred in ImageData2, and so on.
_IMAGES_A_STORAGE = 100
# Smaller files open at once, and thousands of single frames must not all be held open.
_KEPT_OPEN_FROM = 2**28
# In degrees. Frames whose angles span less were taken with the stage at rest, as flats are.
_LEAST_SPAN = 1


class _Container:
    """An OLE file. Opening takes seconds at tens of GB, so a large one stays open while in use."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.RLock()
        self._kept = None
        if path.stat().st_size > _KEPT_OPEN_FROM:
            self._kept = self._open()
            weakref.finalize(self, self._kept.close)

    @contextmanager
    def opened(self) -> Iterator[olefile.OleFileIO]:
        with self._lock, nullcontext(self._kept) if self._kept else self._open() as file:
            yield file

    def _open(self) -> olefile.OleFileIO:
        return olefile.OleFileIO(str(self.path), raise_defects=olefile.DEFECT_FATAL)


def read(path: Path, dataset: str | None) -> Source:
    container = _Container(path)
    source = Source(_frames(container), framed=True)
    count = source.data.shape[0]
    with container.opened() as file:
        microns = _first(file, "ImageInfo/PixelSize")
        if microns:
            source.geometry = ScanGeometry(bin_size=microns, length_unit="um")
        if path.suffix.lower() == ".txm":
            source.axes, source.spacing = ("slice", "y", "x"), (microns,) * 3 if microns else None
            return source
        degrees = _floats(file, "ImageInfo/Angles")[:count]
        source.axes, source.signal = ("angle", "slice", "detector"), "counts"
        source.flat = _references(container, file, source.data.shape[1:])
        origin, behind = (abs(_first(file, f"ImageInfo/{end}toRADistance")) for end in "SD")
        # Microscopes with a parallel beam leave both at 0 or 1.
        if microns and origin > 0 and (origin, behind) != (1, 1):
            size = microns / 1000 * (origin + behind) / origin
            cone = ScanGeometry.fan(size, origin, origin + behind, "mm", Cone())
            # Rows count from the bottom.
            source.geometry = replace(cone, mirror=1)
        moves = [_floats(file, f"Alignment/{axis}-Shifts")[:count] for axis in "XY"]
    _set_angles(source, Angles(degrees, "deg", f"ImageInfo/Angles in {path}"))
    if count > 1 and any(len(values) == count for values in moves):
        # They are what moves each view back.
        table = -np.column_stack([v if len(v) == count else np.zeros(count) for v in moves])
        source.shifts = ViewShifts(np.nan_to_num(table, posinf=0, neginf=0), f"Alignment in {path}")
    return source


def frames(path: Path) -> Stack:
    return _frames(_Container(path))


def add_angles(source: Source, files: Sequence[Path]) -> None:
    """Read the angles of a run of single frames, unless they were all taken at one angle."""
    degrees = []
    for path in files:
        with reading(path), _Container(path).opened() as file:
            degrees.append(_first(file, "ImageInfo/Angles"))
    origin = f"the headers of the files in {files[0].parent}"
    _set_angles(
        source, Angles(np.array(degrees), "deg", origin) if np.ptp(degrees) > _LEAST_SPAN else None
    )


def _set_angles(source: Source, angles: Angles | None) -> None:
    """Set the angles, negated for a fan or cone.

    In a parallel beam the other sign only mirrors the image, which undoes the detector's mirror.
    """
    source.angles = angles
    if angles and source.geometry.beam != "parallel":
        source.angles = angles.of_a_clockwise_stage()


def _frames(container: _Container) -> Stack:
    path = container.path
    with container.opened() as file:
        height, width, planned, taken = (
            int(_first(file, f"ImageInfo/{name}", "<u4"))
            for name in ("ImageHeight", "ImageWidth", "NoOfImages", "ImagesTaken")
        )
        if not height or not planned:
            raise SliceReconError(f"{path} is an OLE container, but holds no Zeiss images")
        dtype = _type(path, file, "ImageInfo")
    # A scan that was stopped has fewer images than planned.
    shape = (min(taken or planned, planned), height, width)
    check_shape(str(path), shape, dtype)
    check_claim(str(path), shape, dtype.itemsize, path.stat().st_size, is_compressed=False)
    names = [f"ImageData{k // _IMAGES_A_STORAGE + 1}/Image{k + 1}" for k in range(shape[0])]
    return _images(container, str(path), names, (height, width), dtype)


def _references(
    container: _Container, file: olefile.OleFileIO, shape: tuple[int, ...]
) -> Stack | None:
    for storage in ("MultiReferenceData", "ReferenceData"):
        names = [
            "/".join(entry)
            for entry in file.listdir()
            if entry[0] == storage and entry[-1].rstrip("0123456789") == "Image"
        ]
        if names:
            described = storage if file.exists(f"{storage}/DataType") else f"{storage}/ImageInfo"
            dtype = _type(container.path, file, described)
            names.sort(key=lambda name: (len(name), name))
            return _images(container, f"{storage} in {container.path}", names, shape, dtype)
    return None


def _images(
    container: _Container, title: str, names: list[str], shape: tuple[int, ...], dtype: np.dtype
) -> Stack:
    def fetch(region: Region) -> np.ndarray:
        with container.opened() as file:
            # A copy of the part, so that the whole frame is not kept.
            return np.array([image(file, name)[region[1:]].copy() for name in names[region[0]]])

    def image(file: olefile.OleFileIO, name: str) -> np.ndarray:
        content = file.openstream(name).read() if file.exists(name) else b""
        if len(content) != np.prod(shape) * dtype.itemsize:
            raise SliceReconError(f"{container.path} is cut short or damaged: {name} is not whole")
        return np.frombuffer(content, dtype).reshape(shape)

    return Stack(title, (len(names), *shape), dtype, (1, *shape), fetch)


def _type(path: Path, file: olefile.OleFileIO, storage: str) -> np.dtype:
    code = int(_first(file, f"{storage}/DataType", "<u4"))
    if code not in _TYPES:
        raise SliceReconError(f"{path} is damaged, or its pixels are of an unknown type, {code}")
    return np.dtype(_TYPES[code])


def _floats(file: olefile.OleFileIO, name: str, dtype: str = "<f4") -> np.ndarray:
    content = file.openstream(name).read() if file.exists(name) else b""
    return np.frombuffer(content, dtype, len(content) // 4).astype(float)


def _first(file: olefile.OleFileIO, name: str, dtype: str = "<f4") -> float:
    return float(next(iter(_floats(file, name, dtype)), 0))
