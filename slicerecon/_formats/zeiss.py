"""Zeiss's OLE containers: a scan (.txrm), one frame (.xrm) or a reconstructed volume (.txm)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import olefile

from .._errors import SliceReconError
from .._scan_geometry import Cone, ScanGeometry
from .source import Angles, Source
from .stack import Region, Stack, reading

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_IMAGES_A_STORAGE = 100


def read(path: Path, dataset: str | None) -> Source:
    source = Source(frames(path), framed=True)
    count = source.data.shape[0]
    with _open(path) as file:
        microns = _first(file, "ImageInfo/PixelSize")
        if microns:
            source.geometry = ScanGeometry(bin_size=microns, length_unit="um")
        if path.suffix.lower() == ".txm":
            source.axes, source.spacing = ("slice", "y", "x"), (microns,) * 3 if microns else None
            return source
        degrees = _floats(file, "ImageInfo/Angles")[:count]
        source.axes, source.signal = ("angle", "slice", "detector"), "counts"
        source.angles = Angles(degrees, "deg", f"ImageInfo/Angles in {path}")
        source.flat = _references(path, file, source.data.shape[1:])
        origin, behind = (abs(_first(file, f"ImageInfo/{end}toRADistance")) for end in "SD")
        # Microscopes with a parallel beam leave both at 0 or 1.
        if microns and origin > 0 and (origin, behind) != (1, 1):
            size = microns / 1000 * (origin + behind) / origin
            source.geometry = ScanGeometry.fan(size, origin, origin + behind, "mm", Cone())
        shifts = np.concatenate([_floats(file, f"Alignment/{axis}-Shifts") for axis in "XY"])
    if count > 1 and (most := np.abs(shifts).max(initial=0)) > 0.5:
        source.notes.append(
            f"Warning: {path} says that its views need shifting by up to {most:.1f} pixels, which "
            "is not done; the image will be blurred by about that much"
        )
    return source


def frames(path: Path) -> Stack:
    with _open(path) as file:
        height, width, planned, taken = (
            int(_first(file, f"ImageInfo/{name}", "<u4"))
            for name in ("ImageHeight", "ImageWidth", "NoOfImages", "ImagesTaken")
        )
        if not height or not planned:
            raise SliceReconError(f"{path} is an OLE container, but holds no Zeiss images")
        dtype = _type(path, file, "ImageInfo")
    # A scan that was stopped has fewer images than planned.
    count = min(taken or planned, planned)
    Stack(str(path), (count, height, width), dtype, (), np.asarray).checked()
    names = [f"ImageData{k // _IMAGES_A_STORAGE + 1}/Image{k + 1}" for k in range(count)]
    return _images(path, str(path), names, (height, width), dtype)


def angles_of(files: Sequence[Path]) -> Angles | None:
    """Of a run of single frames, unless they were all taken at one angle."""
    degrees = []
    for path in files:
        with reading(path), _open(path) as file:
            degrees.append(_first(file, "ImageInfo/Angles"))
    origin = f"the headers of the files in {files[0].parent}"
    return Angles(np.array(degrees), "deg", origin) if np.ptp(degrees) > 1 else None


def _open(path: Path) -> olefile.OleFileIO:
    return olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_FATAL)


def _references(path: Path, file: olefile.OleFileIO, shape: tuple[int, ...]) -> Stack | None:
    for storage in ("MultiReferenceData", "ReferenceData"):
        names = [
            "/".join(entry)
            for entry in file.listdir()
            if entry[0] == storage and entry[-1].rstrip("0123456789") == "Image"
        ]
        if names:
            described = storage if file.exists(f"{storage}/DataType") else f"{storage}/ImageInfo"
            dtype = _type(path, file, described)
            names.sort(key=lambda name: (len(name), name))
            return _images(path, f"{storage} in {path}", names, shape, dtype)
    return None


def _images(
    path: Path, title: str, names: list[str], shape: tuple[int, ...], dtype: np.dtype
) -> Stack:
    def fetch(region: Region) -> np.ndarray:
        with _open(path) as file:
            return np.array([image(file, name)[region[1:]] for name in names[region[0]]])

    def image(file: olefile.OleFileIO, name: str) -> np.ndarray:
        content = file.openstream(name).read() if file.exists(name) else b""
        if len(content) != np.prod(shape) * dtype.itemsize:
            raise SliceReconError(f"{path} is cut short or damaged: {name} is not whole")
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
