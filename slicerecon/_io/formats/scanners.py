"""The text files that Nikon, Bruker and Waygate scanners write beside their TIFFs."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._common.text import counted, listed, plain_text
from ..._errors import SliceReconError
from ..._scan_geometry import Cone, ScanGeometry
from .. import runs
from ..angle_files import read_angle_file
from ..field_names import is_a_byproduct
from ..registry import SCANNER
from ..sheets import LARGEST_SHEET, Sheet
from ..shift_files import read_shift_file
from ..source import Angles, Source
from ..stack import Stack

# In each of the units that Nikon's files may name.
_MILLIMETRES = {
    "mm": 1.0,
    "um": 1e-3,
    "\u03bcm": 1e-3,
    "cm": 10.0,
    "m": 1e3,
    "in": 25.4,
    "inch": 25.4,
}
# In degrees. A calibration may state so much tilt for an axis that is meant to be upright.
_UPRIGHT = 1.0
# How the names of Bruker's tables of drift end.
_DRIFT_TABLES = ("_TS.csv", "TS.csv", "_2DTransform.csv")
# In the names of the files of one part of Bruker's oversize scans.
_PART = re.compile(r"(.*~\d\d)_?(\d{4,})?")


@dataclass(frozen=True)
class Scanner:
    """The geometry and angles that a laboratory scanner's file states, in mm and degrees."""

    path: Path
    # What the projections' names begin with.
    prefix: str
    bin_size: float
    source_origin: float
    source_detector: float
    cone: Cone
    # The detector's columns, to which `bin_size` belongs; 0 where they are not stated.
    columns: float
    views: float
    first_angle: float
    step: float
    # Files of measured angles, the best first.
    tables: tuple[Path, ...] = ()
    # What air reads in frames that the scanner has corrected.
    white: float = 0.0
    # Whether a positive step turns the stage the opposite way to our angles.
    is_clockwise: bool = False
    # Whether the frames are mirror images of what the source sees.
    is_mirrored: bool = False
    # Which the file says is off the central ray: the stage or the detector.
    offset_part: str | None = None
    # Tables of the views' shifts.
    drifts: tuple[Path, ...] = ()


def read(path: Path, dataset: str | None) -> Source:
    scanner = read_scanner(path)
    if scanner is None:
        raise SliceReconError(f"{path} is no scan's file from a Nikon, Bruker or Waygate scanner")
    files = [file for file in runs.two_levels(path.parent) if runs.run_format(file)]
    if not files:
        raise SliceReconError(f"{path} describes a scan, but there are no images beside it")
    named = [file for file in files if _is_named_by(scanner, file)]
    if not _PART.fullmatch(path.stem):
        # The log of a whole oversize scan names only its first part.
        _refuse_several_parts(scanner, [f for f in files if f.stem.startswith(path.stem)])
    run = runs.find_run(named or files, path.parent, is_chosen=False)
    return _described_by(scanner, runs.read_run(run, path.parent), run)


def read_scanner(path: Path) -> Scanner | None:
    """Parse a scanner's file, or return None if it is some other program's."""
    sheet = Sheet.of(path)
    key, reader = _MAKERS[path.suffix.lower()]
    return reader(sheet) if sheet.text(key) or path.suffix.lower() != ".log" else None


def with_scanner_file(source: Source, run: runs.FileRun, folder: Path) -> Source:
    """Add to a run's source what a scanner's file beside it states, if there is one."""
    places = dict.fromkeys([run.files[0].parent, folder, run.files[0].resolve().parent.parent])
    for place in places:
        scanners = _scanners_in(place)
        fitting = [scanner for scanner in scanners if _is_named_by(scanner, run.files[0])]
        # Reconstructed slices have a copy of the file beside them, and are no projections.
        is_volume = re.search(r"_rec(on)?(?![a-z])", run.files[0].stem.lower())
        found = fitting or (scanners if place == folder and not is_volume else [])
        if not fitting and len({(s.source_origin, s.step) for s in found}) > 1:
            names = listed(scanner.path.name for scanner in found)
            raise SliceReconError(
                f"{place} describes several scans; give one of {names} as the input"
            )
        if found:
            _refuse_several_parts(found[0], run.files)
            return _described_by(found[0], source, run)
    return source


def describes_its_frames(folder: Path) -> bool:
    """Whether a folder has a scanner's file, and the projections that this names."""
    files = runs.visible_files(folder)
    frames = [f for f in files if runs.run_format(f) and not is_a_byproduct(f.stem)]
    named = (_is_named_by(scanner, frame) for scanner in _scanners_in(folder) for frame in frames)
    return not is_a_byproduct(folder.name) and any(named)


def _scanners_in(folder: Path) -> list[Scanner]:
    sheets = [f for f in runs.visible_files(folder) if f.suffix.lower() in SCANNER.endings_alone]
    sheets = [sheet for sheet in sheets if sheet.stat().st_size < LARGEST_SHEET]
    return list(filter(None, map(read_scanner, sorted(sheets, key=lambda f: len(f.name)))))


def _refuse_several_parts(scanner: Scanner, files: Sequence[Path]) -> None:
    """Refuse a whole oversize scan, whose parts overlap and each have a centre of their own."""
    parts = {found[1]: file for file in files if (found := _PART.fullmatch(file.stem))}
    if len(parts) > 1 and scanner.path.suffix.lower() == ".log":
        first, file = min(parts.items())
        log = file.with_name(f"{first}.log")
        example = log if log.exists() else file.with_name(f"{first}*{file.suffix}")
        raise SliceReconError(
            f"{scanner.path} is of an oversize scan, whose parts {listed(sorted(parts))} were "
            f"taken at different heights; give one part at a time, such as '{example}'"
        )


def _is_named_by(scanner: Scanner, file: Path) -> bool:
    pattern = rf"{re.escape(scanner.prefix)}[_~ -]?\d+"
    return bool(re.fullmatch(pattern, plain_text(file.stem), re.IGNORECASE))


def _described_by(scanner: Scanner, source: Source, run: runs.FileRun) -> Source:
    count, *frame = source.data.shape
    if len(frame) != 2:
        raise SliceReconError(f"{scanner.path} describes a scan, but there is only {run.files[0]}")
    # Frames may have been binned since.
    binning = scanner.columns / frame[1] if scanner.columns else 1
    if binning != round(binning):
        source.notes.append(
            f"Warning: {scanner.path} states {scanner.columns:g} columns but the frames have "
            f"{frame[1]}; they are taken as cropped, and --pixel-size says otherwise"
        )
        binning = 1
    distances = (scanner.source_origin, scanner.source_detector)
    cone, middle = scanner.cone, scanner.cone.middle_row
    if middle is not None:
        middle = (middle + 0.5) / binning - 0.5
        cone = replace(cone, middle_row=middle if 0 <= middle < frame[0] else None)
    source.geometry = ScanGeometry.fan(scanner.bin_size * binning, *distances, "mm", cone)
    source.geometry = replace(
        source.geometry, offset_part=scanner.offset_part, mirror=1 if scanner.is_mirrored else None
    )
    source.axes, source.signal = ("angle", "slice", "detector"), "counts"
    source.notes.append(f"Scanner: {scanner.path}")
    if scanner.white > 0 and (source.flat is None or source.stray_fields):
        level = np.broadcast_to(np.float32(scanner.white), frame)
        source.flat = Stack.of(f"the white level in {scanner.path}", level)
        source.dark = source.stray_fields = None
    if count < scanner.views - 1:
        source.notes.append(
            f"Warning: {scanner.path} states {scanner.views:g} projections, but there "
            f"{'is' if count == 1 else 'are'} {count}"
        )
    numbers = source.file_numbers
    # A frame's number settles its angle, even where files are missing.
    is_numbered = numbers is not None and len(numbers) == 1 and not (numbers % 1).any()
    places = numbers[0] - numbers[0, 0] if numbers is not None and is_numbered else np.arange(count)
    if scanner.drifts:
        _add_drift(source, scanner.drifts[0], places.astype(int), binning)
    if source.angles is None:
        try:
            source.angles, source.angle_trouble = _angles(scanner, places.astype(int)), None
        except SliceReconError as error:
            source.angle_trouble = str(error)
        if source.angles and _is_against_ours(scanner, source.angles):
            source.angles = source.angles.of_a_clockwise_stage()
    return source


def _add_drift(source: Source, path: Path, places: np.ndarray, binning: float) -> None:
    """Read Bruker's table of what moves each view back. A bad table only brings a warning."""
    try:
        table = read_shift_file(path)
        # A closing view may be in the folder and not in the table.
        if places[-1] > len(table.values):
            raise SliceReconError(
                f"{table.origin} has {counted(len(table.values), 'line')} for {len(places)} files"
            )
    except SliceReconError as error:
        source.notes.append(f"Warning: {error}, so it is not used")
        return
    values = -table.values.take(places, axis=0, mode="clip") / binning
    source.shifts = replace(table, values=values, is_a_guess=True)


def _is_against_ours(scanner: Scanner, angles: Angles) -> bool:
    """Tell whether the angles must be negated. A table that opposes the step counts as we do."""
    turn = np.median(np.diff(angles.values)) if len(angles.values) > 1 else 0
    return scanner.is_clockwise and bool(turn * (scanner.step or 1) > 0)


def _angles(scanner: Scanner, places: np.ndarray) -> Angles:
    if scanner.tables:
        table = read_angle_file(scanner.tables[0])
        measured = table.values
        # A closing view, back at the start, may be in the folder and not in the table.
        measured = np.append(measured, 2 * measured[-1] - measured[-2:][0])
        if places[-1] >= len(measured):
            raise SliceReconError(
                f"{table.origin} has {counted(len(table.values), 'value')}, too few for "
                f"{len(places)} files"
            )
        return Angles(measured[places], "deg", table.origin)
    if not scanner.step:
        raise SliceReconError(f"{scanner.path} gives no step between the angles")
    if scanner.views and places[-1] > scanner.views:
        raise SliceReconError(
            f"{scanner.path} states {scanner.views:g} projections, but the files run "
            f"to {places[-1] + 1}"
        )
    return Angles(scanner.first_angle + scanner.step * places, "deg", str(scanner.path))


def _nikon(sheet: Sheet) -> Scanner:
    if abs(tilt := sheet.number("ObjectTilt", 0)) > _UPRIGHT:
        raise SliceReconError(
            f"{sheet.path} states that the axis is tilted by {tilt:g} degrees, as in laminography; "
            "only scans about an upright axis can be solved"
        )
    name, unit = (
        sheet.text("Name") or sheet.path.stem,
        _MILLIMETRES.get(sheet.text("Units").lower(), 1),
    )
    stage, detector = (bool(sheet.number(f"{part}OffsetX", 0)) for part in ("Object", "Detector"))
    stems = (name, sheet.path.stem, "")
    return Scanner(
        path=sheet.path,
        prefix=sheet.text("InputName") or name,
        bin_size=unit * sheet.positive("DetectorPixelSizeX"),
        source_origin=unit * sheet.positive("SrcToObject"),
        source_detector=unit * sheet.positive("SrcToDetector"),
        cone=Cone(
            aspect=abs(sheet.number("DetectorPixelSizeY", 0)) / sheet.positive("DetectorPixelSizeX")
            or 1.0
        ),
        columns=sheet.number("DetectorPixelsX", 0),
        views=sheet.number("Projections", 0),
        first_angle=sheet.number("InitialAngle", 0),
        step=sheet.number("AngularStep", 0),
        tables=_beside(sheet, *(stem + end for end in ("_ctdata.txt", ".ang") for stem in stems)),
        white=sheet.number("WhiteLevel", 0),
        is_clockwise=True,
        is_mirrored=True,
        offset_part=None if stage == detector else "stage" if stage else "detector",
    )


def _bruker(sheet: Sheet) -> Scanner:
    if re.match("spiral|helical", sheet.word("Scanning Trajectory"), re.IGNORECASE):
        raise SliceReconError(f"{sheet.path} is of a spiral scan; only circular ones can be read")
    origin, detector = (sheet.positive(f"{end} to Source (mm)") for end in ("Object", "Camera"))
    if sheet.text("Image Pixel Size (um)"):
        microns = sheet.positive("Image Pixel Size (um)") * detector / origin
    else:
        binning = re.match(r"[1-9]", sheet.text("Camera binning"))
        microns = sheet.positive("Camera Pixel Size (um)") * (int(binning[0]) if binning else 1)
    stems = (sheet.text("Filename Prefix") or sheet.path.stem, sheet.path.stem)
    return Scanner(
        path=sheet.path,
        prefix=stems[0],
        bin_size=microns / 1000,
        source_origin=origin,
        source_detector=detector,
        cone=Cone(
            middle_row=sheet.number("Optical Axis (line)", 0) or None, may_count_upwards=True
        ),
        columns=sheet.number("Number of Columns", 0),
        views=sheet.number("Number of Files", 0),
        first_angle=0.0,
        step=sheet.number("Rotation Step (deg)", 0),
        is_clockwise=sheet.word("Rotation Direction").upper() == "CW",
        offset_part="detector" if sheet.word("Camera Offset").upper() == "ON" else None,
        drifts=_beside(sheet, *(stem + ending for stem in stems for ending in _DRIFT_TABLES)),
    )


def _waygate(sheet: Sheet) -> Scanner:
    origin, detector, views = (
        sheet.positive("FOD"),
        sheet.positive("FDD"),
        sheet.number("NumberImages", 0),
    )
    return Scanner(
        path=sheet.path,
        prefix=sheet.path.stem,
        bin_size=sheet.positive("VoxelSizeX") * detector / origin,
        source_origin=origin,
        source_detector=detector,
        cone=Cone(middle_row=sheet.number("cy", 0) or None),
        columns=sheet.number("DimX", 0),
        views=views,
        first_angle=0.0,
        step=sheet.number("RotationSector", 0) / views if views else 0,
        tables=_beside(sheet, f"{sheet.path.stem}.pcp"),
        white=sheet.number("FreeRay", 0),
    )


def _beside(sheet: Sheet, *names: str) -> tuple[Path, ...]:
    files = {file.name.lower(): file for file in runs.visible_files(sheet.path.parent)}
    return tuple(files[name.lower()] for name in names if name.lower() in files)


# By ending: a name that every such file has, and its reader.
_MAKERS: dict[str, tuple[str, Callable[[Sheet], Scanner]]] = {
    ".xtekct": ("SrcToObject", _nikon),
    ".log": ("Camera to Source (mm)", _bruker),
    ".pca": ("FOD", _waygate),
}
