"""A result's images as files of other programs, written a slice at a time."""

import gzip
import importlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._common.text import Attributes
from .._common.units import in_millimetres, short_unit
from .._errors import SliceReconError
from .._store.protection import MARK
from .excerpts import Volume
from .greys import GreyScale, as_stored, dtype_of

_SLICE_NAME = re.compile(r"(step_\d{4,}_)?slice_-?\d{5,}\.tif")
_METAIMAGE_TYPES = {8: "MET_UCHAR", 16: "MET_USHORT", 32: "MET_FLOAT"}
# MRC's numbers for the types of so many bits, and for a stack of volumes.
_MRC_MODES, _MRC_SERIES = {8: 0, 16: 6, 32: 2}, 401


def _planes(volume: Volume, grey: GreyScale | None) -> Iterator[np.ndarray]:
    for time in range(volume.shape[0]):
        for plane in volume.planes(time):
            yield as_stored(plane, grey)


def write_tiff(volume: Volume, file: BinaryIO, grey: GreyScale | None) -> None:
    shape = volume.shape if volume.times else volume.shape[1:]
    options = _for_imagej(volume, "TZYX"[-len(shape) :], grey)
    with warnings.catch_warnings():
        # Past 4 GB the file has one header for all its slices, which is how Fiji wants it.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        importlib.import_module("tifffile").imwrite(
            file, _planes(volume, grey), shape=shape, **options
        )


def write_tiffs(volume: Volume, folder: Path, grey: GreyScale | None) -> None:
    tifffile, options = importlib.import_module("tifffile"), _for_imagej(volume, "YX", grey)
    for name, plane in zip(slice_names(volume), _planes(volume, grey), strict=True):
        tifffile.imwrite(folder / name, plane, **options)


def slice_names(volume: Volume) -> list[str]:
    """List the names of the files in a folder of TIFFs."""
    distinct, counts = np.unique(volume.numbers, return_counts=True)
    if counts.max() > 1:
        repeated = distinct[np.argmax(counts)]
        raise SliceReconError(
            f"the files are named by slice, but slice {repeated} comes more than once; number the "
            "slices afresh with assign_coords, or export one .tif file"
        )
    digits = max(5, len(str(max(volume.numbers))))
    steps = [f"step_{time:04}_" for time in volume.times] or [""]
    return [f"{step}slice_{number:0{digits}}.tif" for step in steps for number in volume.numbers]


def other_slices(folder: Path, names: list[str]) -> list[Path]:
    """List the slices that earlier exports have left in a folder, but for these."""
    found = filter(_SLICE_NAME.fullmatch, os.listdir(folder) if folder.is_dir() else ())
    return [folder / name for name in sorted(set(found) - set(names))]


def unlike_neighbour(folder: Path, names: list[str]) -> str | None:
    """Name another slice in the folder that would not stack with these, if there is one."""

    def format_of(name: str) -> object:
        with (
            suppress(Exception),
            importlib.import_module("tifffile").TiffFile(folder / name) as file,
        ):
            return file.pages[0].shape, file.pages[0].dtype, file.imagej_metadata.get("range")
        return None

    others = [path.name for path in other_slices(folder, names)]
    ends = (*others[:1], *others[-1:])
    return next((name for name in ends if format_of(name) != format_of(names[0])), None)


def _for_imagej(volume: Volume, axes: str, grey: GreyScale | None) -> Attributes:
    depth, height, width = volume.voxel_size
    unit = short_unit(volume.attributes.get("length_unit"))
    about = {"axes": axes, "spacing": depth, "unit": unit or ("pixel" if width == 1 else "unit")}
    # ImageJ gives the place of its origin in voxels from the first.
    for axis, offset, size in zip("ZYX", volume.offset, volume.voxel_size, strict=True):
        if offset and axis in axes:
            about[f"{axis.lower()}origin"] = round(-offset / size, 6)
    if grey:
        # ImageJ's straight line from numbers to values.
        about |= {"cf": 0, "c0": grey.low, "c1": grey.step, "vunit": f"1/{about['unit']}"}
        about["range"] = f"{grey.low!r}:{grey.high!r}"
    resolution = (1 / width, 1 / height)
    return {"dtype": dtype_of(grey), "imagej": True, "resolution": resolution, "metadata": about}


def write_gzipped_nifti(volume: Volume, file: BinaryIO, grey: GreyScale | None) -> None:
    # Higher levels gain little on noisy floats, and take several times as long.
    with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
        write_nifti(volume, packed, grey)


def write_nifti(volume: Volume, file: BinaryIO | gzip.GzipFile, grey: GreyScale | None) -> None:
    nibabel = importlib.import_module("nibabel")
    shape = volume.shape[::-1] if volume.times else volume.shape[:0:-1]
    millimetres = in_millimetres(volume.attributes.get("length_unit"))
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(dtype_of(grey))
    if grey:
        header.set_slope_inter(grey.step, grey.low)
    affine = np.diag([*[millimetres or 1] * 3, 1]) @ _affine(volume)
    header.set_qform(affine, code=int(volume.attributes.get("affine_code", 2)))
    header.set_sform(affine, code=int(volume.attributes.get("affine_code", 2)))
    header.set_xyzt_units("mm" if millimetres else "unknown")
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
    write_raw(volume, file, grey)


def _affine(volume: Volume) -> np.ndarray:
    """Return the matrix from exported voxels to where they were in the input volume.

    If that had no place, the origin is the first voxel of the whole image in slice 0.
    """
    is_placed, affine = "affine" in volume.attributes, np.eye(4)
    sizes, first = (
        (volume.strides, volume.first) if is_placed else (volume.voxel_size, volume.offset)
    )
    affine[:3] = np.column_stack([np.diag(sizes[::-1]), first[::-1]])
    if is_placed:
        affine[:3] = np.reshape(volume.attributes["affine"], (3, 4)) @ affine
    return affine


def write_hdf5(volume: Volume, file: BinaryIO, grey: GreyScale | None) -> None:
    shape = volume.shape if volume.times else volume.shape[1:]
    with importlib.import_module("h5py").File(file, "w") as root:
        root.attrs.update(implements="exchange", creator=np.bytes_(MARK))
        data = root.create_dataset("exchange/data", shape, dtype_of(grey))
        data.attrs.update(axes=":".join("tzyx"[-len(shape) :]), voxel_size=volume.voxel_size)
        if millimetres := in_millimetres(unit := volume.attributes.get("length_unit")):
            # Fiji and ilastik read this one.
            data.attrs["element_size_um"] = np.multiply(volume.voxel_size, 1e3 * millimetres)
            data.attrs["length_unit"] = short_unit(unit)
        if grey:
            data.attrs.update(scale_factor=grey.step, add_offset=grey.low)
        for index, plane in zip(np.ndindex(shape[:-2]), _planes(volume, grey), strict=True):
            data[index] = plane


def write_mrc(volume: Volume, file: BinaryIO, grey: GreyScale | None) -> None:
    header = np.zeros((), importlib.import_module("mrcfile.dtypes").HEADER_DTYPE.newbyteorder("<"))
    times, depth, height, width = volume.shape
    # MRC's lengths are in angstroms, and its bytes are signed.
    angstroms = 1e7 * (in_millimetres(volume.attributes.get("length_unit")) or 1e-7)
    zero = 128 if grey and grey.bits == 8 else 0
    labels = [
        MARK,
        *([f"value = {grey.low + zero * grey.step:.9g} + {grey.step:.9g} n"] if grey else []),
    ]
    fields = {
        **dict(zip(("nx", "ny", "nz"), (width, height, times * depth), strict=True)),
        **dict(zip(("mx", "my", "mz"), (width, height, depth), strict=True)),
        **{"mapc": 1, "mapr": 2, "maps": 3, "cellb": (90, 90, 90), "nlabl": len(labels)},
        **{"map": b"MAP ", "machst": (0x44, 0x44, 0, 0), "nversion": 20141},
        # This order says that the statistics are not known.
        **{"dmin": 0, "dmax": -1, "dmean": -2, "rms": -1},
        "mode": _MRC_MODES[grey.bits if grey else 32],
        "ispg": _MRC_SERIES if volume.times else 1,
        "cella": tuple(np.multiply(volume.voxel_size, volume.shape[1:])[::-1] * angstroms),
        "origin": tuple(np.multiply(volume.offset[::-1], angstroms)),
    }
    for name, value in fields.items():
        header[name] = value
    header["label"][: len(labels)] = labels
    file.write(header.tobytes())
    for plane in _planes(volume, grey):
        file.write((plane - zero).tobytes())


def write_raw(volume: Volume, file: BinaryIO | gzip.GzipFile, grey: GreyScale | None) -> None:
    for plane in _planes(volume, grey):
        file.write(plane.tobytes())


def metaimage_header(volume: Volume, name: str, grey: GreyScale | None) -> bytes:
    """Describe the raw file `name`, with lengths in mm if their unit is known."""
    scale, count = in_millimetres(volume.attributes.get("length_unit")) or 1, 3 + bool(volume.times)
    axes = {
        "DimSize": volume.shape,
        "ElementSpacing": (1, *(size * scale for size in volume.voxel_size)),
        "Offset": (0, *(place * scale for place in volume.offset)),
    }
    fields = {
        "Comment": MARK,
        "ObjectType": "Image",
        "NDims": count,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        **{key: " ".join(f"{n:.9g}" for n in along[::-1][:count]) for key, along in axes.items()},
        "ElementToIntensityFunctionSlope": grey.step if grey else 1,
        "ElementToIntensityFunctionOffset": grey.low if grey else 0,
        "ElementType": _METAIMAGE_TYPES[grey.bits if grey else 32],
        "ElementDataFile": name,
    }
    return "".join(f"{key} = {value}\n" for key, value in fields.items()).encode()
