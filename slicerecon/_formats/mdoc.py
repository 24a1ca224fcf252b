"""The .mdoc text file in which SerialEM and Tomography describe each section of an MRC stack."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._text import plain_text, read_text
from .sheets import Sheet

_SECTION = re.compile(r"^[ \t\"']*+\[[ \t]*+ZValue[ \t]*+=([^\]\n]*+)\]?", re.I | re.M)
# Of a film or a montage, which are no tilt series.
_OTHER_SECTION = re.compile(r"\[ *+(FrameSet|MontSection|Image) *+=", re.I)
_AXIS = re.compile(r"tilt ?axis ?angle *+= *+([+-]?\d{1,3}(?:[.,]\d{1,9})?)", re.I)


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
