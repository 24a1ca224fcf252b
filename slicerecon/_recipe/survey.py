"""What follows from an input's headers and the flags: its kind, axes, angles and geometry."""

import json
import math
import os
from dataclasses import asdict, dataclass, replace

import numpy as np

from .._errors import SliceReconError
from .._formats.opening import open_source
from .._formats.source import Angles, Source
from .._geometry import half_turn
from .._settings import ReadingSettings, SimulationSettings, flag
from .._text import Attributes, counted, shape_text, spans_text
from .angles import Spread, by_file_name, find_angles, in_radians
from .axes import VOLUME, names_a_scan, scan_axes, volume_axes
from .frames import Frames, arrange
from .recipe import Journal, geometry_of

MOST_BINS = 32_768
MOST_VIEWS = 100_000
_GIVE_ANGLES = "give --angles START:STOP, such as --angles 0:180, or --angles FILE"
_GEOMETRY = ("pixel_size", "geometry", "source_origin", "source_detector")
_KEEPING_VALUES = ("dataset", "center", "endpoint", "angle_units", "repair", *_GEOMETRY)


@dataclass(frozen=True)
class Survey:
    source: Source
    axes: tuple[str, ...]
    frames: Frames
    # Of all the projections, or of the scan to simulate.
    angles_rad: np.ndarray
    # Before any binning.
    facts: Attributes
    # Whether this is a dataset of `sinogram` and `angle` that is taken just as it is.
    is_as_it_is: bool = False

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
    """An input with angles is a scan, and one without is an image volume."""
    source = open_source(given, reading.dataset)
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
    if angles is None:
        return _volume(source, reading, simulation, journal)
    found = _scan(source, angles, reading, journal)
    keeps_values = all(name in _KEEPING_VALUES for name in reading._changed())
    is_as_it_is = source.is_scan_dataset and keeps_values and command != "import"
    return replace(found, is_as_it_is=is_as_it_is)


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
    if not has_angles and (evidence := _evidence(source, reading)):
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


def _evidence(source: Source, reading: ReadingSettings) -> str | None:
    """Why an input with no angles is a scan."""
    if flags := [name for name in reading._changed() if name not in ("axes", "dataset")]:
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
    facts: Attributes = {"geometry": "parallel", "simulation": json.dumps(asdict(settings))}
    if source.spacing:
        spacing = dict(zip(axes, source.spacing, strict=False))
        facts["voxel_size"] = [float(spacing.get(role) or 1) for role in VOLUME]
        if unit := source.facts.get("length_unit"):
            facts["length_unit"] = unit
    if source.affine is not None and "slice" in axes and np.isfinite(source.affine).all():
        # Stored for (x, -y, slice, 1), in a result's coordinates, which outlast any cropping.
        affine = source.affine[:, [*map(axes.index, VOLUME[::-1]), -1]].astype(float)
        affine[:, 3] += affine[:, :2] @ [(width - 1) / 2, (height - 1) / 2]
        facts |= {
            "affine": affine.ravel().tolist(),
            "affine_code": source.facts.get("affine_code", 2),
        }
    return Survey(source, axes, frames, np.array(half_turn(settings.views)), facts)


def _scan(
    source: Source, angles: Angles | Spread, settings: ReadingSettings, journal: Journal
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
    facts = with_flags(source.facts, settings)
    geometry_of(angles_rad, bins, facts)
    if facts["geometry"] == "fan":
        journal.record(
            "Geometry",
            f"fan beam, source to axis {facts['source_origin']:g}, to detector "
            f"{facts['source_detector']:g}, bin {facts['pixel_size']:g} "
            f"{facts.get('length_unit', '')}".rstrip(),
        )
        journal.record("Warning", _cone_warning(source, facts, count, bins, settings.bin))
    return Survey(source, axes, frames, angles_rad, facts)


def _paired(
    source: Source, frames: Frames, angles: Angles | Spread, axes: tuple[str, ...]
) -> Angles:
    """An angle for each projection."""
    (count, views, bins), key = frames.data.shape, source.image_key
    if isinstance(angles, Spread):
        return angles.over(views)
    if key is not None and len(angles.values) == len(key):
        angles = replace(angles, values=angles.values[key == 0])
    if len(angles.values) != views:
        raise SliceReconError(
            f"{angles.origin} has {len(angles.values)} values but the scan has {views} projections "
            f"({frames.data.name}, {shape_text(source.data.shape)}); "
            + _advice(angles.values, views)
        )
    if source.file_numbers is not None and axes[0] == "angle":
        one_slice = frames.data.taken([count // 2]).reshaped((views, bins))
        if named := by_file_name(angles, source.file_numbers, one_slice):
            return replace(
                named, origin=f"{angles.origin}, in the order of the files named by them"
            )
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


def with_flags(stated: Attributes, settings: ReadingSettings) -> Attributes:
    """The facts that a file has `stated`, as the flags overrule them."""
    told = {name: value for name, value in settings._changed().items() if name in _GEOMETRY}
    facts = {name: value for name, value in stated.items() if value is not None} | told
    if told.get("pixel_size", stated.get("pixel_size")) != stated.get("pixel_size"):
        for name in ("voxel_size", "length_unit", "affine", "affine_code"):
            facts.pop(name, None)
    distances = [name for name in _GEOMETRY[2:] if name in told]
    if distances and told.get("geometry") == "parallel":
        raise SliceReconError(f"{flag(distances[0])} is for a fan beam, but --geometry is parallel")
    if distances:
        facts["geometry"] = "fan"
    if facts.setdefault("geometry", "parallel") == "parallel":
        if stated.get("geometry") == "fan" and "pixel_size" in stated.keys() - told.keys():
            facts["pixel_size"] *= stated["source_origin"] / stated["source_detector"]
        return {name: value for name, value in facts.items() if name not in _GEOMETRY[2:]}
    if missing := [flag(name) for name in _GEOMETRY[2:] if name not in facts]:
        raise SliceReconError(
            f"a fan beam needs {' and '.join(missing)}, in the unit of --pixel-size"
        )
    return {"pixel_size": 1.0} | facts


def _cone_warning(source: Source, facts: Attributes, rows: int, bins: int, binning: int) -> str:
    if source.cone is None or rows == 1:
        return ""
    middle = (rows - 1) / 2 if source.cone.middle_row is None else source.cone.middle_row
    slope = (source.cone.row_size or facts["pixel_size"]) / facts["source_detector"]
    degrees = math.degrees(math.atan(slope * middle) + math.atan(slope * (rows - 1 - middle)))
    # A row's rays leave their slice by its slope times the distance from the axis.
    is_sound = np.abs(np.arange(rows) - middle) * slope * bins / 2 <= binning
    sound = spans_text(np.unique(np.flatnonzero(is_sound) // binning).tolist()) or "none"
    return (
        f"this is a cone beam of {degrees:.2g} degrees, and each slice is solved as a fan beam. "
        f"That is sound, to a pixel, for {'all slices' if is_sound.all() else f'slices {sound}'}"
    )
