"""What follows from an input's headers and the flags: its kind, axes, angles and geometry."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np

from .._errors import SliceReconError
from .._formats.field_files import flats_nearby
from .._formats.opening import open_source
from .._formats.shift_files import read_shift_file
from .._formats.source import Angles, Source, ViewShifts
from .._geometry import half_turn
from .._listener import WARNING, Journal
from .._names import local_path
from .._scan_geometry import Cone, ScanGeometry
from .._settings import ReadingSettings, SimulationSettings, flag
from .._text import counted, shape_text, spans_text
from .angles import EvenAngles, by_file_name, find_angles, in_radians, is_smoother
from .axes import VOLUME, names_a_scan, scan_axes, volume_axes
from .frames import Frames, arrange

# One float32 image of this width takes 4.3 GB, and one sinogram at both limits 13 GB.
MOST_BINS = 32_768
MOST_VIEWS = 100_000
# NIfTI's code for a space that is aligned with another file's.
_ALIGNED = 2
_GIVE_ANGLES = "give --angles START:STOP, such as --angles 0:180, or --angles FILE"
_GEOMETRY = ("pixel_size", "geometry", "source_origin", "source_detector")
# Of these, `simulate` takes all but the pixel's size.
_BEAM = (*_GEOMETRY[1:], "middle_row")
_KEEPING_VALUES = (
    "dataset",
    "center",
    "endpoint",
    "angle_units",
    "repair",
    "air",
    "exposure",
    "direction",
    *_GEOMETRY,
)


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
    is_verbatim: bool = False
    # Of all the projections: those that `--shifts` gives, or else the file.
    shifts: ViewShifts | None = None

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
    as_first_read: bool = False,
    as_fans: bool = False,
) -> Survey:
    """Open an input, and survey it as a scan if it has angles or else as an image volume.

    A job that was begun `as_fans` goes on so, though its file states a cone.
    """
    source = open_source(given, reading.dataset, as_first_read)
    if as_fans and source.geometry.beam == "cone":
        source.geometry = replace(source.geometry, beam="fan")
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else "the data"
    angles = find_angles(source, reading)
    _refuse_the_wrong_kind(source, name, angles is not None, reading, simulation, command)
    if angles is None and command == "submit":
        journal.record(
            "Input",
            f"{name} has no angles, so it is taken as an image volume: it is projected, noise is "
            f"added, and the result is scored against it. If it is a scan, {_GIVE_ANGLES}.",
        )
    for line in source.notes:
        journal.record(*line.split(": ", 1))
    for text in source.warnings:
        journal.warn(text)
    if angles is None:
        return _volume(source, reading, simulation, journal)
    found = _scan(source, angles, reading, journal)
    geometry, rows = found.geometry, found.frames.data.shape[0]
    is_named = isinstance(given, str | os.PathLike) and not source.is_scan_dataset
    may_be_a_cone = geometry.cone or (is_named and reading.source_origin)
    # A job that resumes has its own warning.
    if geometry.beam == "fan" and may_be_a_cone and not as_fans:
        journal.record(*_on_the_cone(geometry, rows, reading))
    if found.frames.flats is None and reading.flat is None:
        found = replace(found, flats_nearby=flats_nearby(given, source))
    keeps_values = all(name in _KEEPING_VALUES for name in reading._changed())
    is_verbatim = source.is_scan_dataset and keeps_values and command != "import"
    is_verbatim &= geometry.beam != "cone"
    return replace(found, is_verbatim=is_verbatim)


def _refuse_the_wrong_kind(
    source: Source,
    name: str,
    has_angles: bool,
    reading: ReadingSettings,
    simulation: SimulationSettings,
    command: str,
) -> None:
    if has_angles and command == "simulate":
        raise SliceReconError(f"{name} has angles, so it is a scan already; use import or submit")
    if has_angles and (changed := list(simulation._changed())):
        raise SliceReconError(
            f"{flag(changed[0])} is for simulating a scan from an image volume, but {name} has "
            "angles and is a scan already"
        )
    if not has_angles and (evidence := _evidence(source, reading, command)):
        otherwise = ". If it is an image volume, name its axes, as in --axes slice,y,x"
        raise SliceReconError(
            f"{name} is a scan, since {evidence}, but has no angles; {_GIVE_ANGLES}"
            + otherwise * bool(source.flat or source.dark)
        )
    if not has_angles and command == "import":
        raise SliceReconError(
            f"{name} has no angles. If it is a scan, {_GIVE_ANGLES}; if it is an image volume, "
            "use simulate"
        )


def _evidence(source: Source, reading: ReadingSettings, command: str) -> str | None:
    """Say why an input with no angles is a scan, if anything shows that."""
    of_volumes = ("axes", "dataset", *_BEAM * (command == "simulate"))
    if flags := [name for name in reading._changed() if name not in of_volumes]:
        return f"{flag(flags[0])} was given"
    # Naming the axes of an image says that this is one, whatever else the file holds.
    if reading.axes and not names_a_scan(reading.axes.split(",")):
        return None
    if field := source.flat or source.dark:
        return f"with {source.stray_fields or field.name} it has flat or dark fields"
    if source.image_key is not None:
        return "it has flat or dark fields"
    if names_a_scan(reading.axes.split(",") if reading.axes else source.axes):
        return "it has an angle or a detector axis"
    return source.evidence


def _volume(
    source: Source, reading: ReadingSettings, settings: SimulationSettings, journal: Journal
) -> Survey:
    axes, how = volume_axes(source, reading.axes)
    frames = arrange(source, axes, reading)
    count, height, width = frames.data.shape
    if max(height, width) * settings.oversample > MOST_BINS:
        raise SliceReconError(
            f"slices of {height} x {width} pixels, {settings.oversample} times finer, need more "
            f"than the {MOST_BINS:,} bins allowed"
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
    if reading._changed().keys() & set(_BEAM):
        geometry = _with_a_source(geometry, reading, count)
    return Survey(source, axes, frames, geometry, settings)


def _with_a_source(plain: ScanGeometry, reading: ReadingSettings, rows: int) -> ScanGeometry:
    """Give a scan to simulate its fan or cone. Distances are in the volume's pixels."""
    beam = with_flags(ScanGeometry(), reading, rows)
    if beam.source_origin is None or beam.source_detector is None:
        return plain
    height, _, width = plain.voxel_size or (1, 1, 1)
    geometry = replace(
        plain.with_angles(2 * np.array(plain.angles_rad)),
        beam=beam.beam,
        bin_size=beam.source_detector / beam.source_origin,
        source_origin=beam.source_origin,
        source_detector=beam.source_detector,
        cone=beam.cone and replace(beam.cone, aspect=height / width),
    )
    _ = geometry.of_slice
    return geometry


def _scan(
    source: Source, angles: Angles | EvenAngles, settings: ReadingSettings, journal: Journal
) -> Survey:
    if source.stray_fields and (settings.flat is None or settings.dark is None):
        advice = "if they are another scan's, give --flat none --dark none"
        journal.record("Fields", f"found {source.stray_fields}; {advice}")
    axes, how = scan_axes(source, settings.axes, angles if isinstance(angles, Angles) else None)
    frames = arrange(source, axes, settings)
    count, views, bins = frames.data.shape
    if bins > MOST_BINS or views > MOST_VIEWS:
        raise SliceReconError(
            f"the scan has {views:,} views of {bins:,} bins; the limits are {MOST_VIEWS:,} and "
            f"{MOST_BINS:,}"
        )
    angles_rad, about = in_radians(_paired(source, frames, angles, axes), settings.angle_units)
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
    shifts = _shifts(source, settings.shifts, frames)
    return Survey(source, axes, frames, geometry, source.simulation, shifts=shifts)


def _shifts(source: Source, told: object, frames: Frames) -> ViewShifts | None:
    (count, views, bins), key = frames.data.shape, source.image_key
    if isinstance(told, str) and told in ("auto", "none"):
        return None
    if told is None:
        stated = source.shifts
        is_sound = stated and len(stated.values) == views
        # A stage that travels further is making another kind of scan.
        return (
            stated
            if stated
            and is_sound
            and (np.ptp(stated.values, axis=0) < (bins, max(count, 64))).all()
            else None
        )
    if isinstance(told, str | os.PathLike):
        table = read_shift_file(local_path(told))
    else:
        try:
            table = ViewShifts(np.array(told, float), "the table of shifts")
        except (TypeError, ValueError):
            raise SliceReconError(
                "--shifts must be auto, none, a file or a table of numbers"
            ) from None
    values = table.values
    if key is not None and values.shape == (len(key), 2):
        values = values[key == 0]
    if values.shape != (views, 2):
        raise SliceReconError(
            f"{table.origin} has {shape_text(values.shape)} values, but needs across and along for "
            f"each of the {views} projections"
        )
    if not (np.abs(values) < (bins, max(count, 2))).all():
        raise SliceReconError(
            f"{table.origin} moves a view off the detector, or holds what is no number; shifts "
            f"count its {bins} bins and {counted(count, 'row')}"
        )
    return replace(table, values=values)


def _paired(
    source: Source, frames: Frames, angles: Angles | EvenAngles, axes: tuple[str, ...]
) -> Angles:
    """Match the angles to the projections, one to each."""
    (count, views, bins), key, places = frames.data.shape, source.image_key, source.view_places
    has_gaps = places is not None and axes[0] == "angle" and places[-1] >= views
    taken = int(places[-1]) + 1 if places is not None and has_gaps else views
    is_spread = isinstance(angles, EvenAngles)
    if isinstance(angles, EvenAngles):
        angles = angles.over(taken)
    elif key is not None and len(angles.values) == len(key):
        angles = replace(angles, values=angles.values[key == 0])
    if has_gaps and len(angles.values) == taken:
        origin = (
            f"{angles.origin}, less those of the missing files; a list of {views} is kept whole"
        )
        return replace(angles, values=angles.values[places], origin=origin)
    if is_spread:
        return angles
    if len(angles.values) != views:
        raise SliceReconError(
            f"{angles.origin} has {counted(len(angles.values), 'value')} but the scan has "
            f"{counted(views, 'projection')} ({frames.data.name}, "
            f"{shape_text(source.data.shape)}); " + _advice(angles.values, views)
        )
    one_slice = frames.data.taken([count // 2]).reshaped((views, bins))
    if angles.may_be_sorted and is_smoother(np.sort(angles.values), angles.values, one_slice):
        origin = f"{angles.origin}, sorted as the frames have been"
        return replace(angles, values=np.sort(angles.values), origin=origin)
    numbers = source.file_numbers if axes[0] == "angle" else None
    if numbers is not None and (named := by_file_name(angles, numbers, one_slice)):
        return replace(named, origin=f"{angles.origin}, in the order of the files named by them")
    return angles


def _advice(values: np.ndarray, views: int) -> str:
    moving = np.flatnonzero(np.abs(np.diff(values)) > 1e-3 * np.ptp(values) / len(values))
    if moving.size and moving[-1] - moving[0] + 2 == views:
        first, last = moving[0], moving[-1] + 1
        return (
            "the repeats at its ends may belong to flats and darks: keep values "
            f"{first + 1} to {last + 1}, or, if those are evenly spaced, give "
            f"--angles {values[first]:.4g}:{values[last]:.4g} --endpoint"
        )
    return "give one angle a projection with --angles, or name the axes with --axes"


def with_flags(stated: ScanGeometry, settings: ReadingSettings, rows: int) -> ScanGeometry:
    """Overrule with the flags the geometry that a file has `stated`. One row is no cone."""
    told = {name: value for name, value in settings._changed().items() if name in _GEOMETRY}
    geometry = stated.with_attributes(told)
    if geometry.bin_size != stated.bin_size:
        geometry = replace(
            geometry, voxel_size=None, length_unit=None, affine=None, affine_code=None
        )
    distances = [name for name in _GEOMETRY[2:] if name in told]
    if distances and settings.geometry == "parallel":
        raise SliceReconError(f"{flag(distances[0])} is for a fan beam, but --geometry is parallel")
    if settings.middle_row is not None and geometry.beam != "cone":
        raise SliceReconError("--middle-row is for a cone beam; give --geometry cone too")
    if geometry.beam == "cone" and stated.from_cone:
        raise SliceReconError(
            "this scan's cone was turned into a fan for each slice when it was stored; leave out "
            "--geometry cone"
        )
    if not distances and geometry.beam not in ("fan", "cone"):
        size, origin, detector = geometry.bin_size, stated.source_origin, stated.source_detector
        if stated.beam != "parallel" and size and origin and detector and not settings.pixel_size:
            size *= origin / detector
        return replace(geometry, bin_size=size, source_origin=None, source_detector=None, cone=None)
    beam = "cone" if geometry.beam == "cone" else "fan"
    if missing := [flag(name) for name in _GEOMETRY[2:] if getattr(geometry, name) is None]:
        raise SliceReconError(
            f"a {beam} beam needs {' and '.join(missing)}, in the unit of --pixel-size"
        )
    geometry = replace(geometry, beam="fan", bin_size=geometry.bin_size or 1.0)
    if beam == "fan" or rows <= settings.bin:
        return geometry
    cone = geometry.cone or Cone()
    cone = cone if settings.middle_row is None else replace(cone, middle_row=settings.middle_row)
    geometry = replace(geometry, beam="cone", cone=cone)
    if cone.aspect == 1:
        return geometry
    pixel = replace(geometry, angles_rad=(0.0,), bins=1).of_slice.pixel_size
    return replace(geometry, voxel_size=(cone.aspect * pixel, pixel, pixel))


def _on_the_cone(geometry: ScanGeometry, rows: int, settings: ReadingSettings) -> tuple[str, str]:
    """Word the warning or hint for a cone that is solved as fans. It is empty if that is sound."""
    assert geometry.bin_size and geometry.source_detector
    cone, binning = geometry.cone or Cone(), settings.bin
    middle = (rows - 1) / 2 if cone.middle_row is None else cone.middle_row
    slope = geometry.bin_size / geometry.source_detector
    degrees = math.degrees(
        sum(math.atan(slope * cone.aspect * h) for h in (middle, rows - 1 - middle))
    )
    # A row's rays leave their slice by its slope times the distance from the axis.
    is_sound = np.abs(np.arange(rows) - middle) * slope * geometry.bins / 2 <= binning
    if rows <= binning or is_sound.all():
        return WARNING, ""
    sound = spans_text(np.unique(np.flatnonzero(is_sound) // binning).tolist())
    where = f"only for slices {sound}" if sound else "for no slice"
    return WARNING if geometry.cone or settings.geometry else "Hint", (
        f"these rows span a cone of {degrees:.2g} degrees, and each is solved as a fan beam. That "
        f"is sound, to a pixel, {where}; --geometry cone solves them as a cone"
    )
