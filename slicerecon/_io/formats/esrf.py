"""The ESRF's older layout: numbered EDF files, and a .info file that counts the views."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._common.text import counted, plain_text
from ..._errors import SliceReconError
from ..._scan_geometry import ScanGeometry
from .. import runs
from ..sheets import LARGEST_SHEET, Sheet
from ..source import Angles, Source

# NeXus's `image_key` of a frame that is to be ignored.
_IGNORED = 3


class Info(NamedTuple):
    """The views, angular range, pixel size and beam that a .info file states."""

    path: Path
    views: int
    degrees: float
    # Each is 0 where it is not stated.
    microns: float
    energy_kev: float
    distance_mm: float


def read(path: Path, dataset: str | None) -> Source:
    sheet, files = Sheet.of(path), runs.visible_files(path.parent)
    info = read_info(sheet)
    named = [file for file in files if runs.run_format(file) and _number(sheet, file) is not None]
    if not named:
        raise SliceReconError(f"{path} describes a scan, but its frames are not beside it")
    run = runs.find_run(named, path.parent, is_chosen=False).with_fields_in(path.parent)
    return _described_by(info, sheet, runs.read_run(run, path.parent), run)


def read_info(sheet: Sheet) -> Info:
    if (views := sheet.positive("TOMO_N")) % 1:
        raise SliceReconError(f"TOMO_N in {sheet.path} is {views:g}, but must be a whole number")
    beam = (max(sheet.number(name, 0), 0) for name in ("PixelSize", "Energy", "Distance"))
    return Info(sheet.path, int(views), sheet.number("ScanRange"), *beam)


def with_info_file(source: Source, run: runs.FileRun) -> Source:
    """Add to a run's source what the .info file of its name states, if there is one."""
    for file in runs.visible_files(run.files[0].parent):
        if file.suffix.lower() == ".info" and file.stat().st_size < LARGEST_SHEET:
            sheet = Sheet.of(file)
            if sheet.text("TOMO_N") and all(_number(sheet, f) is not None for f in run.files):
                try:
                    return _described_by(read_info(sheet), sheet, source, run)
                except SliceReconError as error:
                    source.angle_trouble = None if source.angles else str(error)
    return source


def _number(sheet: Sheet, file: Path) -> int | None:
    """Return a frame's number, which follows a prefix that may itself end in digits."""
    stem = plain_text(file.stem)
    for prefix in filter(None, (sheet.word("Prefix"), plain_text(sheet.path.stem))):
        if found := re.fullmatch(rf"{re.escape(prefix)}_?(\d{{1,9}})", stem, re.IGNORECASE):
            return int(found[1])
    return None


def _described_by(info: Info, sheet: Sheet, source: Source, run: runs.FileRun) -> Source:
    numbers = np.array([_number(sheet, file) for file in run.files])
    is_view = numbers < info.views
    if source.data.shape[:-2] != numbers.shape or not is_view.any():
        raise SliceReconError(f"{info.path} describes a file for each view, but there are none")
    places = numbers[is_view]
    source.notes.append(f"Scanner: {info.path}")
    if returns := len(numbers) - len(places):
        source.notes.append(
            f"Left out: {counted(returns, 'frame')} after the {info.views} views, taken only to "
            "check the alignment"
        )
    if (missing := info.views - len(places)) > 0:
        source.notes.append(
            f"Warning: {info.path} states {info.views} projections, but "
            f"{missing} of them {'is' if missing == 1 else 'are'} missing"
        )
    if not source.dark and (sums := [f for f in run.skipped if f.name.startswith("darkend")]):
        if (count := sheet.number("DARK_N", 0)) >= 1:
            source.dark = runs.joined(tuple(sums)).mapped(lambda total: total / count, np.float32)
            source.notes.append(f"Fields: {sums[0].name} is the sum of {count:g} darks, by DARK_N")
        else:
            source.notes.append(
                f"Warning: {sums[0].name} is not used, since it is a sum of dark frames and "
                f"{info.path.name} has no DARK_N; give their mean with --dark"
            )
    source.image_key, source.file_numbers = np.where(is_view, 0, _IGNORED), None
    source.view_places, source.axes = places, ("angle", "slice", "detector")
    if source.angles is None:
        source.angles = Angles(places * info.degrees / info.views, "deg", str(info.path))
    if info.microns:
        source.geometry = ScanGeometry(bin_size=info.microns, length_unit="um")
    source.energy_kev, source.distance_mm = info.energy_kev or None, info.distance_mm or None
    # A flat's name ends in the number of the view that follows it.
    taken = [re.fullmatch(r"ref(?:hst|\d+_)(\d{1,9})", file.stem, re.I) for file in run.flats]
    if source.flat and all(taken) and source.flat.shape[:-2] == (len(taken),):
        source.flat_places = np.searchsorted(places, [int(found[1]) for found in taken if found])
    return source
