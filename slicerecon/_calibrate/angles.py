"""The views' angles: where they come from, and in which unit they are."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np

from .._common.names import local_path
from .._common.text import counted, shape_text
from .._errors import SliceReconError
from .._io.angle_files import read_angle_file, unit_named
from .._io.source import Angles, Source
from .._io.stack import reading
from .._settings import ReadingSettings

_REAL = r"\s*+([+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?)\s*+"
# In radians, with 1% to spare for rounding and for a stage that overshoots.
_TURN = 2 * np.pi * 1.01
# A list that spans more than a turn in radians, but less than this, could be in either unit.
_SURELY_DEGREES = 20
# Golden-angle schemes do run on for hundreds of radians, by these steps.
_GOLDEN_STEPS = np.pi * np.array([(5**0.5 - 1) / 2, 3 - 5**0.5, (3 - 5**0.5) / 2, 5**0.5 - 1])
# Relative tolerances. A step is golden within the first, which allows for four decimals. It is a
# round number of degrees within the second, since 1.2 and 2.4 are within 2e-5 of golden steps.
_GOLDEN_TOLERANCE, _ROUND_TOLERANCE = 2e-4, 5e-6
# A list covers 180 or 360 degrees if it is within so many steps, since it may leave out its end.
_STEPS_SHORT = 1.5
_UNIT_NAMES = {"deg": "degrees", "rad": "radians"}


@dataclass(frozen=True)
class EvenAngles:
    """Evenly spaced angles, from `--angles START:STOP`, for any number of views."""

    start: float
    stop: float
    endpoint: bool

    def over(self, views: int) -> Angles:
        with np.errstate(all="ignore"):
            values = np.linspace(self.start, self.stop, views, endpoint=self.endpoint)
        return Angles(values, "deg", f"--angles {self.start:g}:{self.stop:g}")


def find_angles(source: Source, settings: ReadingSettings) -> Angles | EvenAngles | None:
    """Return the angles that the flags give, or else the file's. An image volume has none."""
    given = settings.angles
    if isinstance(given, str) and (ends := re.fullmatch(f"{_REAL}:{_REAL}", given)):
        return EvenAngles(float(ends[1]), float(ends[2]), settings.endpoint)
    if settings.endpoint:
        raise SliceReconError("--endpoint goes with --angles START:STOP, such as --angles 0:180")
    if given is None and source.angle_trouble:
        raise SliceReconError(f"{source.angle_trouble}; give the angles with --angles")
    angles = source.angles if given is None else _given(given, source)
    if angles is None:
        return None
    values = np.atleast_1d(np.squeeze(angles.values))
    if values.ndim != 1 or values.dtype.kind not in "uif" or not values.size:
        raise SliceReconError(
            f"{angles.origin} must be a list of numbers, but is {shape_text(values.shape)} "
            f"of {values.dtype}"
        )
    return replace(angles, values=values.astype(float))


def _given(given: object, source: Source) -> Angles:
    if not isinstance(given, str | os.PathLike):
        label = str(getattr(given, "attrs", {}).get("units", ""))
        return Angles(np.asarray(given), unit_named(label), "the list of angles")
    path = local_path(given)
    if not os.path.exists(path):
        if stack := source.arrays.get(str(given).strip("/")):
            return Angles(stack.read(), None, stack.name)
        raise SliceReconError(
            f"--angles is {str(given)!r}, which is neither START:STOP, such as 0:180, nor a file"
        )
    if path.suffix.lower() == ".npy":
        with reading(path):
            return Angles(np.load(path, allow_pickle=False), None, f"the angle file {path}")
    return read_angle_file(path)


def in_radians(angles: Angles, told: str | None) -> tuple[np.ndarray, str]:
    """Convert angles to radians, and describe them in a line. `told` is `--angle-units`."""
    values = angles.values
    if broken := int(np.count_nonzero(~np.isfinite(values))):
        raise SliceReconError(
            f"{angles.origin} has {counted(broken, 'NaN or infinite value')}; correct the list, or "
            "give --angles"
        )
    if len(values) > 1 and not np.ptp(values):
        raise SliceReconError(f"every value of {angles.origin} is {values[0]:g}; give --angles")
    unit = _unit(angles, told)
    how = "" if told or angles.unit else ", judged by their range"
    line = (
        f"{values.min():.6g} to {values.max():.6g} {_UNIT_NAMES[unit]}{how}, from {angles.origin}"
    )
    return np.radians(values) if unit == "deg" else values, line


def _unit(angles: Angles, told: str | None) -> str:
    """Decide between `deg` and `rad`. Refuses a span that fits both, or belies its stated unit."""
    values, label = angles.values, told or angles.unit
    if len(values) == 1:
        return label or "deg"
    span, step = float(np.ptp(values)), float(np.median(np.abs(np.diff(values))))
    is_round = np.isclose(span / (len(values) - 1), round(step, 2), rtol=_ROUND_TOLERANCE, atol=0)
    golden = bool(np.isclose(step, _GOLDEN_STEPS, rtol=_GOLDEN_TOLERANCE).any() and not is_round)
    covers_degrees = min(abs(span - 180), abs(span - 360)) <= _STEPS_SHORT * step and not golden
    if label == "rad" and span > _SURELY_DEGREES and (covers_degrees if told else not golden):
        raise SliceReconError(
            f"{angles.origin} is said to be in radians, but spans {span:.6g}, which looks like "
            "degrees; if they are degrees, give --angle-units deg"
        )
    if told:
        return told
    if label == "deg" and span <= _TURN:
        raise SliceReconError(
            f"{angles.origin} should be in degrees, but spans only {span:.6g}, which looks like "
            "radians; say which with --angle-units rad or --angle-units deg"
        )
    if label:
        return label
    if span <= _TURN:
        return "rad"
    if span >= _SURELY_DEGREES and not golden:
        return "deg"
    raise SliceReconError(
        f"{angles.origin} spans {span:.6g}, which may be degrees or radians; say which with "
        "--angle-units deg or --angle-units rad"
    )
