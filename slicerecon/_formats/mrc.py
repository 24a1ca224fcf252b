"""MRC stacks. A tilt series has its angles in a .tlt or .rawtlt file of the same name."""

from pathlib import Path

import mrcfile
import numpy as np

from .._errors import SliceReconError
from .._scan_geometry import ScanGeometry
from .angle_files import read_angle_file
from .source import Angles, Source, upright_affine
from .stack import Stack

# IMOD signs the header at this byte. The lowest bit of the next word says that bytes are signed.
_STAMP_AT, _IMOD = 152, 1146047817


def read(path: Path, dataset: str | None) -> Source:
    with mrcfile.open(path, header_only=True, permissive=True) as opened:
        header, voxel = opened.header, opened.voxel_size
    shape = (int(header.nz), int(header.ny), int(header.nx))
    stack = Stack.of_file(path, header.nbytes + int(header.nsymbt), shape, _type(header))
    source = Source(stack, framed=True)
    # The header says which of x, y and z the sections, rows and columns run along.
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    order = order if sorted(order) == [1, 2, 3] else [3, 2, 1]
    if order != [3, 2, 1]:
        source.axes = tuple("xyz"[axis - 1] for axis in order)
    spacing = tuple(float(voxel["xyz"[axis - 1]]) for axis in order)
    # A size of 0 or 1 is what programs write when they know none.
    if spacing[2] > 0 and spacing[2] != 1:
        source.spacing = spacing
        source.geometry = ScanGeometry(bin_size=spacing[2], length_unit="angstrom")
        origin = tuple(float(header.origin[axis]) for axis in "zyx")
        source.affine = None if source.axes else upright_affine(spacing, origin)
    if path.suffix.lower() in (".st", ".ali"):
        source.evidence = "it is named as a tilt series"
    beside = {other.name.lower(): other for other in path.parent.iterdir()}
    names = [
        f"{stem}.{end}".lower() for end in ("tlt", "rawtlt") for stem in (path.stem, path.name)
    ]
    if found := [beside[name] for name in names if name in beside]:
        try:
            tilts = read_angle_file(found[0])
            source.angles = Angles(tilts.values, tilts.unit or "deg", tilts.origin)
        except SliceReconError as error:
            source.angle_trouble = str(error)
    return source


def _type(header: np.recarray) -> np.dtype:
    dtype = np.dtype(mrcfile.utils.data_dtype_from_header(header))
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _STAMP_AT)
    is_unsigned = not flags & 1 if stamp == _IMOD else header.dmax > 127
    return np.dtype("u1") if dtype == "i1" and is_unsigned else dtype
