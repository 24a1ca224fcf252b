"""Electron microscopes' HDF5 files: Berkeley's EMD, and that of Thermo Fisher's Velox."""

import json
import re
from dataclasses import replace

import numpy as np

from ..._common.units import short_unit
from ..._scan_geometry import ScanGeometry
from ..angle_files import unit_named
from ..entries import Container, Entry
from ..source import Angles, Source
from ..stack import reading

_VELOX_IMAGE = re.compile(r"(Data/Image/[^/]+)/Data")
# Velox keeps 60,000 bytes of text for each frame.
_LONGEST_METADATA = 2**20
# The stage's reading wavers by far less than a degree while it stands still.
_LEAST_SPAN = np.radians(1)


def add_tilts(source: Source, container: Container, name: str) -> None:
    """Give the source its tilts and pixel size, if the array `name` is an EMD stack."""
    if source.data.ndim != 3:
        return
    if (image := _VELOX_IMAGE.fullmatch(name)) and f"{image[1]}/Metadata" in container.entries:
        _add_velox(source, container.entries[f"{image[1]}/Metadata"])
        return
    group = name.rpartition("/")[0]
    # The axes are counted from 1, and from 0 since version 1.0.
    first = 0 if f"{group}/dim0" in container.entries else 1
    dims = [container.entries.get(f"{group}/dim{first + axis}") for axis in range(3)]
    if len(scales := [dim for dim in dims if dim and dim.is_numeric]) == 3:
        _add_berkeley(source, scales)
        # Tomviz, whose name for a stack this is, tilts about the rows.
        source.axis_lean = 90.0 if group == "data/tomography" else 0.0


def _add_berkeley(source: Source, dims: list[Entry]) -> None:
    source.is_from_electrons = True
    units = [unit_named(dim.text("units")) for dim in dims]
    named = [bool(re.search("angle|tilt|theta", dim.text("name"), re.I)) for dim in dims]
    tilted = [axis for axis in range(3) if units[axis] or named[axis]]
    if len(tilted) != 1:
        return
    axis, across = tilted[0], dims[1 if tilted[0] == 2 else 2]
    tilts = _coordinates(dims[axis], source.data.shape[axis])
    # A unit is written as its prefix and its base, as in [n_m].
    unit = short_unit(re.sub(r"[\[\]_]", "", across.text("units")))
    steps = np.abs(np.diff(_coordinates(across, 2)[:2]))
    # A step of 1 is what programs write when they know none.
    if unit and steps.size and 0 < steps[0] < np.inf and steps[0] != 1:
        source.geometry = ScanGeometry(bin_size=float(steps[0]), length_unit=unit)
    source.angles, source.angle_axis = Angles(tilts, units[axis], dims[axis].stack.name), axis


def _coordinates(dim: Entry, length: int) -> np.ndarray:
    """Return an axis's coordinates. For an even axis, the file need give only the first two."""
    values = dim.stack.checked().read().astype(float).ravel()
    return values[0] + (values[1] - values[0]) * np.arange(length) if len(values) == 2 else values


def _add_velox(source: Source, metadata: Entry) -> None:
    """Read Velox's tilts. Its frames are (y, x, frame), each with a column of JSON text."""
    source.is_from_electrons, text = True, metadata.stack
    source.angle_axis = 2
    if text.shape[1:] != source.data.shape[2:] or text.shape[0] > _LONGEST_METADATA:
        return
    with reading(text.name):
        columns = (column for slab in replace(text, chunks=(1, 1)).slabs(1) for column in slab.T)
        frames = (
            json.loads(bytes(c).partition(b"\0")[0].decode(errors="replace")) for c in columns
        )
        stated = [(f.get("Stage", {}).get("AlphaTilt"), f.get("BinaryResult", {})) for f in frames]
        tilts, image = np.array([float(tilt or 0) for tilt, _ in stated]), stated[0][1]
        metres = float(image.get("PixelSize", {}).get("width", 0))
    if np.ptp(tilts) > _LEAST_SPAN:
        source.angles = Angles(tilts, "rad", f"the stage's tilts in {text.name}")
        if 0 < metres < np.inf and image.get("PixelUnitX", "m") == "m":
            source.geometry = ScanGeometry(bin_size=metres * 1e9, length_unit="nm")
