"""A result's images as TIFF or NIfTI, written a slice at a time."""

import gzip
import importlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import xarray as xr

from .._errors import SliceReconError
from .._formats.stack import reading
from .._settings import ExportSettings
from .._text import Attributes
from .._units import in_millimetres, short_unit

_SLICE_NAME = re.compile(r"slice_-?\d{5,}\.tif")
# The default range is taken from so many values, in up to so many slices.
_SAMPLE, _SAMPLE_SLICES, _CLIPPED_PERCENT = 2**23, 256, 0.01


class Grey(NamedTuple):
    """Whole numbers that stand for `low + step * number`."""

    bits: int
    low: float
    high: float

    @property
    def step(self) -> float:
        return (self.high - self.low) / (2**self.bits - 1)

    def __str__(self) -> str:
        return f"0 is {self.low:.6g} and {2**self.bits - 1} is {self.high:.6g}"


def choose_grey(result: xr.Dataset, settings: ExportSettings) -> Grey | None:
    if settings.bits is None:
        return None
    if settings.range:
        return Grey(settings.bits, *map(float, settings.range))
    some = result.isel(slice=slice(None, None, result.sizes["slice"] // _SAMPLE_SLICES + 1))
    stride = some["reconstruction"].size // _SAMPLE | 1
    values = np.concatenate([plane.reshape(-1)[::stride].copy() for plane in _planes(some, None)])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    ends = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    low, high = (float(f"{end:.6g}") for end in ends)
    return Grey(settings.bits, low, high if high > low else low + (abs(low) or 1))


def _dtype(grey: Grey | None) -> str:
    return f"<u{grey.bits // 8}" if grey else "<f4"


def _planes(result: xr.Dataset, grey: Grey | None) -> Iterator[np.ndarray]:
    images = result["reconstruction"].transpose("slice", "y", "x")
    # Dask would take time in proportion to the whole volume to plan each single slice.
    step = max(1, 2**26 // images[0].nbytes)
    for first in range(0, len(images), step):
        with reading(f"slices from {int(images['slice'][first])} on"):
            block = images[first : first + step].compute(scheduler="synchronous").values
        if grey:
            block = np.nan_to_num(np.rint((block - grey.low) / grey.step)).clip(0, 2**grey.bits - 1)
        yield from block.astype(_dtype(grey), copy=False)


def _voxel_size(result: xr.Dataset) -> list[float]:
    """As stored, times the stride with which each axis has since been thinned."""
    pixel, sizes = result.attrs["image_pixel_size"], []
    axes = {"slice": 1, "y": pixel, "x": pixel}
    for (name, step), size in zip(axes.items(), result.attrs["voxel_size"], strict=True):
        gaps = np.abs(np.diff(result[name].values))
        sizes.append(size * (round(float(np.median(gaps)) / step, 6) if gaps.size else 1))
    return sizes


def write_tiff(result: xr.Dataset, file: BinaryIO, grey: Grey | None) -> None:
    shape = tuple(result.sizes[name] for name in ("slice", "y", "x"))
    with warnings.catch_warnings():
        # Past 4 GB the file has one header for all its slices, which is how Fiji wants it.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        importlib.import_module("tifffile").imwrite(
            file, _planes(result, grey), shape=shape, **_for_imagej(result, "ZYX", grey)
        )


def write_tiffs(result: xr.Dataset, folder: Path, grey: Grey | None) -> None:
    tifffile, options = importlib.import_module("tifffile"), _for_imagej(result, "YX", grey)
    for name, plane in zip(slice_names(result), _planes(result, grey), strict=True):
        tifffile.imwrite(folder / name, plane, **options)


def slice_names(result: xr.Dataset) -> list[str]:
    """Of the files in a folder of TIFFs."""
    numbers = result["slice"].values.astype(int)
    distinct, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        repeated = distinct[np.argmax(counts)]
        raise SliceReconError(
            f"the files are named by slice, but slice {repeated} comes more than once; number the "
            "slices afresh with assign_coords, or export one .tif file"
        )
    digits = max(5, len(str(numbers.max())))
    return [f"slice_{number:0{digits}}.tif" for number in numbers]


def unlike_neighbour(folder: Path, names: list[str]) -> str | None:
    """The name of another slice in the folder that would not stack with these, if there is one."""

    def format_of(name: str) -> object:
        with (
            suppress(Exception),
            importlib.import_module("tifffile").TiffFile(folder / name) as file,
        ):
            return file.pages[0].shape, file.pages[0].dtype, file.imagej_metadata.get("range")
        return None

    others = sorted(set(filter(_SLICE_NAME.fullmatch, os.listdir(folder))) - set(names))
    ends = (*others[:1], *others[-1:])
    return next((name for name in ends if format_of(name) != format_of(names[0])), None)


def _for_imagej(result: xr.Dataset, axes: str, grey: Grey | None) -> Attributes:
    depth, height, width = _voxel_size(result)
    unit = short_unit(result.attrs.get("length_unit"))
    about = {"axes": axes, "spacing": depth, "unit": unit or ("pixel" if width == 1 else "unit")}
    if grey:
        # ImageJ's straight line from numbers to values.
        about |= {"cf": 0, "c0": grey.low, "c1": grey.step, "vunit": f"1/{about['unit']}"}
        about["range"] = f"{grey.low!r}:{grey.high!r}"
    resolution = (1 / width, 1 / height)
    return {"dtype": _dtype(grey), "imagej": True, "resolution": resolution, "metadata": about}


def write_gzipped_nifti(result: xr.Dataset, file: BinaryIO, grey: Grey | None) -> None:
    # Higher levels gain little on noisy floats, and take several times as long.
    with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
        write_nifti(result, packed, grey)


def write_nifti(result: xr.Dataset, file: BinaryIO | gzip.GzipFile, grey: Grey | None) -> None:
    nibabel = importlib.import_module("nibabel")
    shape = tuple(result.sizes[name] for name in ("x", "y", "slice"))
    millimetres = in_millimetres(result.attrs.get("length_unit"))
    sizes = np.array(_voxel_size(result)[::-1]) * (millimetres or 1)
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(_dtype(grey))
    if grey:
        header.set_slope_inter(grey.step, grey.low)
    affine = _affine(result, millimetres or 1) if "affine" in result.attrs else np.diag([*sizes, 1])
    header.set_qform(affine, code=int(result.attrs.get("affine_code", 2)))
    header.set_sform(affine, code=int(result.attrs.get("affine_code", 2)))
    header.set_xyzt_units("mm" if millimetres else "unknown")
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
    for plane in _planes(result, grey):
        file.write(plane.tobytes())


def _affine(result: xr.Dataset, scale: float) -> np.ndarray:
    """From the voxels that are exported to where they were in the volume that came in."""
    pixel, indices = result.attrs["image_pixel_size"], np.eye(4)
    for axis, (name, unit) in enumerate({"x": pixel, "y": -pixel, "slice": 1}.items()):
        places = result[name].values / unit
        indices[axis, [axis, 3]] = np.median(np.diff(places)) if len(places) > 1 else 1, places[0]
    return np.vstack([scale * np.reshape(result.attrs["affine"], (3, 4)), [0, 0, 0, 1]]) @ indices
