"""MRC stacks. A tilt series has its angles in a .tlt or .rawtlt file of the same name."""

import weakref
from pathlib import Path

import mrcfile

from ..._errors import SliceReconError
from ..._settings import ReadingSettings
from ..angle_files import read_angle_file
from ..source import Angles, Source
from ..stack import Stack


def read(path: Path, settings: ReadingSettings) -> Source:
    with mrcfile.open(path, header_only=True, permissive=True) as opened:
        header, voxel = opened.header, opened.voxel_size
    shape = (int(header.nz), int(header.ny), int(header.nx))
    span = (header.nbytes + int(header.nsymbt), path.stat().st_size)
    file = path.open("rb")
    stack = Stack.of_bytes(
        str(path), file, span, shape, mrcfile.utils.data_dtype_from_header(header)
    )
    weakref.finalize(stack.fetch, file.close)
    source = Source(stack, framed=True)
    spacing = tuple(float(size) for size in (voxel.z, voxel.y, voxel.x))
    # A size of 0 or 1 is what programs write when they know none.
    if spacing[2] > 0 and spacing[2] != 1:
        source.spacing = spacing
        source.facts = {"pixel_size": spacing[2], "length_unit": "angstrom"}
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
