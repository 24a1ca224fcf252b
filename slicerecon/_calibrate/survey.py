"""What follows from an input's headers and the flags: its kind, axes, angles and geometry."""

import os
from dataclasses import dataclass, replace

import numpy as np

from .._common.limits import MOST_VIEWS
from .._common.listener import Journal, Listener
from .._common.text import counted, shape_text
from .._errors import SliceReconError
from .._geometry import half_turn
from .._io.field_files import flats_nearby
from .._io.opening import open_source
from .._io.source import Angles, Source, ViewShifts
from .._scan_geometry import ScanGeometry
from .._settings import ReadingSettings, SimulationSettings
from .alignment.shift_tables import shift_table
from .angles import EvenAngles, find_angles, in_radians
from .axes import VOLUME, scan_axes, volume_axes
from .beam import (
    GEOMETRY_SETTINGS,
    SIMULATED_BEAM_SETTINGS,
    cone_as_fans_note,
    with_flags,
    with_simulated_beam,
)
from .frames import Frames, arrange
from .input_kind import GIVE_ANGLES, are_radiographs, refuse_the_wrong_kind
from .pairing import paired_angles

# One float32 image of this width takes 4.3 GB.
_MOST_BINS = 32_768
# Fewer rows may be separate scans of a line detector.
_ROWS_OF_A_CONE = 16
# NIfTI's code for a space that is aligned with another file's.
_ALIGNED = 2
# The settings that ask for no change to the values. With only these, a dataset of `sinogram` and
# `angle` is taken just as it is.
_KEEPING_VALUES = (
    "dataset",
    "center",
    "endpoint",
    "angle_units",
    "repair",
    "air",
    "exposure",
    "direction",
    *GEOMETRY_SETTINGS,
)
# These settings change the values, unless they have the value that turns them off.
_TURNED_OFF_BY = {"shifts": "none", "offset": "detector", "rings": False, "roll": 0}


@dataclass(frozen=True)
class Survey:
    """An input's kind, axes, frames and geometry, as its headers and the flags give them."""

    source: Source
    axes: tuple[str, ...]
    frames: Frames
    # With the angles of all the projections, or of the scan to simulate, and before any binning.
    geometry: ScanGeometry
    # How the scan was, or is to be, made from an image volume.
    simulation: SimulationSettings | None = None
    # What is named like flat fields near an input that has none.
    flats_nearby: str = ""
    # Whether this is a dataset of `sinogram` and `angle` that is taken just as it is.
    is_preprocessed: bool = False
    # Of all the projections: those that `--shifts` gives, or else the file.
    shifts: ViewShifts | None = None
    # Whether they are used though their layout is a guess, since the data bears them out.
    trusts_a_guess: bool = False

    @property
    def has_sure_shifts(self) -> bool:
        return self.shifts is not None and (self.trusts_a_guess or not self.shifts.is_a_guess)

    @property
    def angles_rad(self) -> np.ndarray:
        return np.array(self.geometry.angles_rad)

    @property
    def has_given_shifts(self) -> bool:
        return self.shifts is not self.source.shifts

    @property
    def is_a_volume(self) -> bool:
        return "angle" not in self.axes


def survey(
    given: object,
    reading: ReadingSettings,
    simulation: SimulationSettings,
    journal: Journal,
    command: str = "submit",
) -> Survey:
    """Open an input, and survey it as a scan if it has angles or else as an image volume."""
    source = open_source(given, reading.dataset, reading.raw_frame)
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else "the data"
    angles = find_angles(source, reading)
    refuse_the_wrong_kind(source, name, angles is not None, reading, simulation, command)
    if angles is None and command == "submit":
        journal.record(
            "Input",
            f"{name} has no angles, so it is taken as an image volume: it is projected, noise is "
            f"added, and the result is scored against it. If it is a scan, {GIVE_ANGLES}.",
        )
    for line in source.notes:
        journal.record(*line.split(": ", 1))
    for text in source.warnings:
        journal.warn(text)
    if angles is None:
        return _survey_volume(source, reading, simulation, journal, command == "submit")
    is_named = isinstance(given, str | os.PathLike) and not source.is_scan_dataset
    is_unstated = reading.geometry is None and source.geometry.beam == "parallel"
    if is_named and reading.source_origin and is_unstated:
        # One source makes a cone of a frame's rows, and only a few can be taken for fans.
        as_fans = survey_scan(source, angles, reading, Journal(Listener()))
        rows = as_fans.frames.data.shape[0]
        if rows >= _ROWS_OF_A_CONE and cone_as_fans_note(as_fans.geometry, rows, reading)[1]:
            reading = replace(reading, geometry="cone")
    found = survey_scan(source, angles, reading, journal)
    geometry, rows = found.geometry, found.frames.data.shape[0]
    may_be_a_cone = geometry.cone or (is_named and reading.source_origin)
    if geometry.beam == "fan" and may_be_a_cone:
        journal.record(*cone_as_fans_note(geometry, rows, reading))
    if found.frames.flats is None and reading.flat is None:
        found = replace(found, flats_nearby=flats_nearby(given, source))
    is_preprocessed = source.is_scan_dataset and _keeps_values(reading) and command != "import"
    is_preprocessed &= geometry.beam != "cone"
    return replace(found, is_preprocessed=is_preprocessed)


def _keeps_values(reading: ReadingSettings) -> bool:
    """Whether no setting asks for a change to the values."""
    return all(
        name in _KEEPING_VALUES
        or (isinstance(value, str | int | float) and value == _TURNED_OFF_BY.get(name))
        for name, value in reading._changed().items()
    )


def _survey_volume(
    source: Source,
    reading: ReadingSettings,
    settings: SimulationSettings,
    journal: Journal,
    may_be_a_scan: bool,
) -> Survey:
    axes, how = volume_axes(source, reading.axes)
    frames = arrange(source, axes, reading)
    if may_be_a_scan and not reading.axes and are_radiographs(frames.data):
        raise SliceReconError(
            f"{frames.data.name} shows the shadows of an object that turns, but has no angles; "
            f"{GIVE_ANGLES}. If it is an image volume, name its axes, as in --axes slice,y,x"
        )
    count, height, width = frames.data.shape
    if max(height, width) * settings.oversample > _MOST_BINS:
        finer = f", {settings.oversample} times finer," if settings.oversample > 1 else ""
        raise SliceReconError(
            f"slices of {height} x {width} pixels{finer} need more than the {_MOST_BINS:,} bins "
            f"allowed; {'lower --oversample, or ' if finer else ''}use smaller slices"
        )
    journal.record("Volume", f"{counted(count, 'slice')} of {shape_text((height, width))} pixels")
    journal.record("Axes", f"{', '.join(filter(None, axes))} ({how})")
    journal.record(
        "Simulation",
        f"{counted(settings.views, 'view')}, {counted(max(height, width), 'bin')}, "
        f"{100 * settings.noise:g}% {settings.noise_model.title()} noise, seed {settings.seed}",
    )
    geometry = ScanGeometry(angles_rad=tuple(half_turn(settings.views)), bins=max(height, width))
    if source.spacing:
        spacing = dict(zip(axes, source.spacing, strict=False))
        sizes = tuple(float(spacing.get(role) or 1) for role in VOLUME)
        geometry = replace(
            geometry, voxel_size=sizes, length_unit=source.geometry.length_unit or None
        )
    if source.affine is not None and "slice" in axes and np.isfinite(source.affine).all():
        # Stored for (x, -y, slice, 1), in a result's coordinates, which outlast any cropping.
        affine = source.affine[:, [*map(axes.index, VOLUME[::-1]), -1]].astype(float)
        affine[:, 3] += affine[:, :2] @ [(width - 1) / 2, (height - 1) / 2]
        code = source.geometry.affine_code or _ALIGNED
        geometry = replace(geometry, affine=tuple(affine.ravel().tolist()), affine_code=code)
    if reading._changed().keys() & set(SIMULATED_BEAM_SETTINGS):
        geometry = with_simulated_beam(geometry, reading, count)
    return Survey(source, axes, frames, geometry, settings)


def survey_scan(
    source: Source, angles: Angles | EvenAngles, settings: ReadingSettings, journal: Journal
) -> Survey:
    """Survey an opened scan that has these angles."""
    if source.stray_fields and (settings.flat is None or settings.dark is None):
        advice = "if they are another scan's, give --flat none --dark none"
        journal.record("Fields", f"found {source.stray_fields}; {advice}")
    axes, how = scan_axes(source, settings.axes, angles if isinstance(angles, Angles) else None)
    frames = arrange(source, axes, settings)
    count, views, bins = frames.data.shape
    if bins > _MOST_BINS or views > MOST_VIEWS:
        raise SliceReconError(
            f"the scan has {counted(views, 'view')} of {counted(bins, 'bin')}; the limits are "
            f"{MOST_VIEWS:,} and {_MOST_BINS:,}. If its axes were mistaken, name them with --axes"
        )
    angles_rad, about = in_radians(
        paired_angles(source, frames, angles, axes), settings.angle_units
    )
    journal.record("Scan", ", ".join(map(counted, (count, views, bins), ("slice", "view", "bin"))))
    journal.record("Axes", f"{', '.join(filter(None, axes))} ({how})")
    journal.record("Angles", about)
    geometry = replace(with_flags(source.geometry, settings, count), bins=bins).with_angles(
        angles_rad
    )
    # Making a slice's geometry checks the lengths.
    _ = geometry.of_slice
    if geometry.beam != "parallel":
        journal.record(
            "Geometry",
            f"{geometry.beam} beam, source to axis {geometry.source_origin:g}, to detector "
            f"{geometry.source_detector:g}, bin {geometry.bin_size:g} "
            f"{geometry.length_unit or ''}".rstrip(),
        )
    shifts = shift_table(source, settings.shifts, frames)
    return Survey(source, axes, frames, geometry, source.simulation, shifts=shifts)
