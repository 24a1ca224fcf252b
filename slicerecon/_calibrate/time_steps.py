"""Cutting an input into the steps of a time series: by its angles, or along an axis of its own."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._io.source import Angles, Source
from .._io.stack import Stack
from .._settings import ReadingSettings, select
from .angles import find_angles
from .frames import Frames

_TIME = ("time", "t", "times", "timestep", "time_step")
_ANGLE_TABLE = re.compile(r"(.*/)?(rotation_)?(angle|theta)s?", re.IGNORECASE)
# A move of this many usual steps, and degrees, is no dropped frame: the stage went on or back.
_JUMP_STEPS, _JUMP_DEGREES = 5, 20
# A stretch may lack this share of its angle, as one does whose stage was still speeding up.
_MAY_LACK = 0.05
# No scan has fewer than eight views a half turn, and no series fewer degrees than this in all.
_LARGEST_STEP_RAD, _FEWEST_DEGREES = np.pi / 8, 60
# A stretch's views span a step less than its angle, and an encoder's jitter may take another half.
_STEPS_SHORT = 1.5
# A turn is a whole number of steps if it is within this of one, which 1 in 50 are by chance.
_WHOLE_TOLERANCE = 0.01


def stretches(angles_rad: np.ndarray, degrees: float) -> list[range]:
    """Split the views into whole stretches of so many degrees, in the order of taking.

    The angles may run on, wrap around, start afresh or turn back.
    """
    moves = (np.diff(np.degrees(angles_rad)) + 180) % 360 - 180
    if not (usual := float(np.median(np.abs(moves))) if moves.size else 0):
        return []
    is_a_break = np.abs(moves) > max(_JUMP_STEPS * usual, _JUMP_DEGREES)
    turning = np.flatnonzero((np.abs(moves) > usual / 2) & ~is_a_break)
    is_a_break[turning[1:][np.diff(np.sign(moves[turning])) != 0]] = True
    found = []
    for first, stop in pairwise([0, *(np.flatnonzero(is_a_break) + 1).tolist(), len(angles_rad)]):
        travel = np.maximum.accumulate(np.abs(np.cumsum([0, *moves[first : stop - 1]])))
        # Half a step keeps an encoder's jitter from moving a view to the stretch before.
        numbers = (travel + usual / 2) // degrees
        edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(travel)]
        found += [
            range(first + start, first + end)
            for start, end in pairwise(edges)
            if travel[end - 1] - travel[start] + _STEPS_SHORT * usual >= (1 - _MAY_LACK) * degrees
        ]
    return found


def for_many_turns(source: Source, settings: ReadingSettings) -> ReadingSettings:
    """Set the angles' unit, so that radians over many turns are not taken for degrees.

    The unit in which a turn is a whole number of steps is the likely one.
    """
    angles = find_angles(source, settings)
    if settings.angle_units or not isinstance(angles, Angles) or angles.unit == "deg":
        return settings
    step = float(np.median(np.abs(np.diff(angles.values)))) if len(angles.values) > 1 else 0
    if not 0 < step < _LARGEST_STEP_RAD:
        return settings
    fits_degrees, fits_radians = (
        abs((n := turn / step) - round(n)) < _WHOLE_TOLERANCE for turn in (360, 2 * np.pi)
    )
    is_short = np.ptp(angles.values) < _FEWEST_DEGREES
    is_radians = not fits_degrees and (fits_radians or is_short or angles.unit == "rad")
    return replace(settings, angle_units="rad") if is_radians else settings


def frames_of(frames: Frames, views: range) -> Frames:
    """Select these views, with the flats taken during them or else the nearest."""
    flats, places, flat_exposures = frames.flats, frames.flat_places, frames.flat_exposures
    if flats and places is not None:
        distances = np.maximum(np.maximum(views.start - places, places - views.stop), 0)
        kept = np.flatnonzero(distances == distances.min())
        flats, places = (
            flats.taken(kept, axis=1),
            np.clip(places[kept] - views.start, 0, len(views)),
        )
        flat_exposures = None if flat_exposures is None else flat_exposures[kept]
    elif flats:
        # Otherwise the drift of the whole series might be spread over each step.
        places = np.zeros(flats.shape[1])
    return replace(
        frames,
        data=frames.data.taken(views, axis=1),
        flats=flats,
        flat_places=places,
        noise_norm=None,
        exposures=None if frames.exposures is None else frames.exposures[views],
        flat_exposures=flat_exposures,
    )


def skipped_within(skip_views: str | None, count: int, views: range) -> str | None:
    """Renumber `--skip-views`, which counts all of a file's projections, for one stretch."""
    spans = [
        select(s, count, "--skip-views", "projections") for s in (skip_views or "").split(",") if s
    ]
    ends = [(max(s.start, views.start), min(s.stop, views.stop)) for s in spans]
    return ",".join(f"{a - views.start}:{b - views.start}" for a, b in ends if a < b) or None


def time_axis(source: Source, settings: ReadingSettings) -> int | None:
    """Find the data's time axis, if any: the one so named, or the first of four unnamed."""
    shape = source.data.shape
    long = [axis for axis, size in enumerate(shape) if size != 1]
    names = settings.axes.split(",") if settings.axes else [n.lower() for n in source.axes or ()]
    axes = range(len(shape)) if len(names) == len(shape) else long
    named = [axis for axis, name in zip(axes, names, strict=False) if name in _TIME]
    # Of three axes, one that the file calls time is read as the slices, unless --axes names it.
    if named and len(names) == len(axes) and named[0] in long and (settings.axes or len(long) == 4):
        return named[0]
    is_colour = shape[-1] in (3, 4)
    return long[0] if len(long) == 4 and not any(names) and not is_colour else None


def source_at(source: Source, axis: int, time: int) -> Source:
    """Select one time step, leaving a time axis of length 1, also in fields that have one."""

    def of_step(stack: Stack | None) -> Stack | None:
        has_time = stack and stack.ndim == source.data.ndim
        if stack and has_time and stack.shape[axis] == source.data.shape[axis]:
            return stack.taken([time], axis)
        return stack

    data, flat, dark = source.data.taken([time], axis), of_step(source.flat), of_step(source.dark)
    places = source.flat_places if flat is source.flat else None
    return replace(source, data=data, flat=flat, dark=dark, flat_places=places, noise_norm=None)


def angles_at(source: Source, settings: ReadingSettings, axis: int, time: int) -> Angles | None:
    """Return one time step's angles, if the input's differ from step to step."""
    steps, given = source.data.shape[axis], settings.angles
    tables = {name: stack for name, stack in source.arrays.items() if stack.ndim == 2}
    names = [given.strip("/")] if isinstance(given, str) else []
    names += filter(_ANGLE_TABLE.fullmatch, tables) if given is None else ()
    if table := next((tables[name] for name in names if name in tables), None):
        angles: object = Angles(table.read(), None, table.name)
    elif np.ndim(given) == 2:
        angles = Angles(np.asarray(given), None, "the table of angles")
    else:
        angles = find_angles(source, settings)
    views = [size for place, size in enumerate(source.data.shape) if place != axis]
    if not isinstance(angles, Angles) or angles.values.size / steps not in views:
        return None
    if angles.values.ndim == 1 and angles.values.size in views:
        return None
    return replace(angles, values=angles.values.reshape(steps, -1)[time].astype(float))
