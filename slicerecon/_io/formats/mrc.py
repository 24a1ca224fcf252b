"""MRC stacks. A tilt series has its angles in a .tlt, .rawtlt or .mdoc file of the same name."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import mrcfile
import numpy as np

from ..._common.robust import stride
from ..._common.text import plain_text, read_text
from ..._errors import SliceReconError
from ..._scan_geometry import ScanGeometry
from ..angle_files import read_angle_file
from ..sheets import Sheet
from ..source import Angles, Source, upright_affine
from ..stack import Stack

# IMOD signs the header at this byte. The lowest bit of the next word says that bytes are signed.
_STAMP_AT, _IMOD = 152, 1146047817
# In degrees. SerialEM also describes montages and films, whose tilts span less than this.
_LEAST_SPAN = 1
# A frame's profile is the median of about so many rows. It is a shadow if it falls below its edges
# so many times as far as it rises above them, which noise alone does not.
_PROFILE_ROWS, _SHADOW_RATIO = 64, 4

_SECTION = re.compile(r"^[ \t\"']*+\[[ \t]*+ZValue[ \t]*+=([^\]\n]*+)\]?", re.I | re.M)
# Of a film or a montage, which are no tilt series.
_OTHER_SECTION = re.compile(r"\[ *+(FrameSet|MontSection|Image) *+=", re.I)
_AXIS = re.compile(r"tilt ?axis ?angle *+= *+([+-]?\d{1,3}(?:[.,]\d{1,9})?)", re.I)


def read(path: Path, dataset: str | None) -> Source:
    mdoc_path = path if path.suffix.lower() == ".mdoc" else None
    path = stack_of(path) if mdoc_path else path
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
    source.is_from_electrons = True
    _add_tilts(source, path, mdoc_path)
    if source.angles and stack.dtype.kind == "i" and _is_bright_field_below_zero(stack):
        zero = np.broadcast_to(np.float32(np.iinfo(stack.dtype).min), shape[1:])
        source.dark = Stack.of(f"the lowest value of the signed counts in {path}", zero)
    return source


def _add_tilts(source: Source, path: Path, mdoc_path: Path | None) -> None:
    """Read the tilts from the .mdoc file `mdoc_path`, or else from a file beside the stack."""
    beside = {other.name.lower(): other for other in path.parent.iterdir()}

    def named(*ends: str) -> Path | None:
        names = (f"{stem}.{end}".lower() for end in ends for stem in (path.stem, path.name))
        return next((beside[name] for name in names if name in beside), None)

    try:
        if not mdoc_path and (listing := named("tlt", "rawtlt")):
            tilts = read_angle_file(listing)
            source.angles = Angles(tilts.values, tilts.unit or "deg", tilts.origin)
        elif mdoc_path := mdoc_path or named("mdoc"):
            _add_mdoc(source, mdoc_path, is_aligned=path.suffix.lower() == ".ali")
    except SliceReconError as error:
        source.angle_trouble = str(error)


def _add_mdoc(source: Source, path: Path, is_aligned: bool) -> None:
    mdoc = read_mdoc(path)
    if not mdoc.degrees.size or np.ptp(mdoc.degrees) < _LEAST_SPAN:
        return
    source.angles = Angles(mdoc.degrees, "deg", str(path), may_be_sorted=True)
    if (np.diff(mdoc.degrees) > 0).all() or (np.diff(mdoc.degrees) < 0).all():
        # In any other order, the frames may have been sorted away from their times.
        source.data = replace(source.data, exposures=mdoc.exposures)
    if mdoc.axis_lean and not is_aligned:
        source.axis_lean = mdoc.axis_lean
        source.notes.append(
            f"Tilt axis: {mdoc.axis_lean:g} degrees from the columns when the frames were taken; "
            "slices are sharp only if the stack has been aligned"
        )


def _is_bright_field_below_zero(stack: Stack) -> bool:
    """Tell whether unsigned counts were stored as signed ones, less half their range."""
    frame = stack.checked().taken([stack.shape[0] // 2]).read()[0]
    profile = np.median(frame[:: stride(len(frame), _PROFILE_ROWS)], axis=0)
    edge = min(profile[0], profile[-1])
    is_shadow = edge - profile.min() > _SHADOW_RATIO * (profile.max() - edge)
    return bool(is_shadow and profile.min() < np.iinfo(stack.dtype).min / 2)


def _type(header: np.recarray) -> np.dtype:
    dtype = np.dtype(mrcfile.utils.data_dtype_from_header(header))
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _STAMP_AT)
    is_unsigned = not flags & 1 if stamp == _IMOD else header.dmax > np.iinfo("i1").max
    return np.dtype("u1") if dtype == "i1" and is_unsigned else dtype


class Mdoc(NamedTuple):
    """The tilts, exposure times and tilt axis that a .mdoc file states."""

    degrees: np.ndarray
    # None unless every section has one.
    exposures: np.ndarray | None
    # In degrees, between the tilt axis and the frames' columns.
    axis_lean: float


def read_mdoc(path: Path) -> Mdoc:
    head, *parts = _SECTION.split(plain_text(read_text(path, "the tilt series' file")))
    sections = {}
    for label, text in zip(parts[::2], parts[1::2], strict=True):
        # A section that was taken again is described again.
        sections[Sheet(path, f"ZValue={label}").number("ZValue")] = Sheet(path, text)
    if not sections and not _OTHER_SECTION.search(head):
        raise SliceReconError(f"{path} has no [ZValue = ...] sections, so it gives no tilts")
    if absent := sorted(set(range(len(sections))) - set(sections)):
        raise SliceReconError(f"{path} lacks the section [ZValue = {absent[0]}]")
    sheets = [sections[index] for index in range(len(sections))]
    seconds = np.array([sheet.number("ExposureTime", 0) for sheet in sheets])
    axis = _AXIS.search(head)
    return Mdoc(
        np.array([sheet.number("TiltAngle") for sheet in sheets]),
        seconds if (seconds > 0).all() else None,
        float(axis[1].replace(",", ".")) if axis else 0.0,
    )


def stack_of(path: Path) -> Path:
    """Find the MRC file that a .mdoc file describes."""
    stated = PureWindowsPath(Sheet.of(path).word("ImageFile")).name
    for name in (path.stem, stated, f"{path.stem}.mrc", f"{path.stem}.st"):
        if name and (path.parent / name).is_file():
            return path.parent / name
    raise SliceReconError(f"{path} describes {stated or path.stem}, which is not beside it")
