"""Pairing a list of angles with a scan's projections, one to each."""

from dataclasses import replace
from itertools import product

import numpy as np

from .._common.text import counted, shape_text
from .._errors import SliceReconError
from .._io.source import Angles, Source
from .._io.stack import Stack
from .angles import EvenAngles
from .frames import Frames

# A file's name may give its angle in degrees, or in tenths down to ten-thousandths of one.
_NAME_SCALES = (1, 10, 100, 1000, 10_000)
# It may be rounded to whole degrees, but must be well within half a step to tell its angle.
_NAME_ROUNDING, _NAME_STEPS = 0.51, 0.3
# Noise changes a sinogram alike in any order, so an order must gain a tenth to count as smoother.
_SMOOTHER = 0.9
# A step below this share of the mean one is an encoder's jitter: the stage stood still.
_STILL = 1e-3


def paired_angles(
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
    if angles.may_be_sorted and _is_smoother(np.sort(angles.values), angles.values, one_slice):
        origin = f"{angles.origin}, sorted as the frames have been"
        return replace(angles, values=np.sort(angles.values), origin=origin)
    numbers = source.file_numbers if axes[0] == "angle" else None
    if numbers is not None and (named := _by_file_name(angles, numbers, one_slice)):
        return replace(named, origin=f"{angles.origin}, in the order of the files named by them")
    return angles


def _advice(values: np.ndarray, views: int) -> str:
    """Say what to do about a list of angles that has the wrong length."""
    moving = np.flatnonzero(np.abs(np.diff(values)) > _STILL * np.ptp(values) / len(values))
    if moving.size and moving[-1] - moving[0] + 2 == views:
        first, last = moving[0], moving[-1] + 1
        return (
            "the repeats at its ends may belong to flats and darks: keep values "
            f"{first + 1} to {last + 1}, or, if those are evenly spaced, give "
            f"--angles {values[first]:.4g}:{values[last]:.4g} --endpoint"
        )
    return "give one angle a projection with --angles, or name the axes with --axes"


def _by_file_name(angles: Angles, numbers: np.ndarray, one_slice: Stack) -> Angles | None:
    """Reorder the angles to match files that are named by them; None if nothing changes.

    `numbers` are those in the names, as (number, file). `one_slice` is (view, bin).
    """
    values = angles.values
    for named, listed in product(numbers, (values, values % 360, np.degrees(values))):
        for scale in _NAME_SCALES:
            gaps = np.sort(named / scale) - np.sort(listed)
            if np.abs(gaps).max() > min(_NAME_ROUNDING, _NAME_STEPS * np.ptp(listed) / len(listed)):
                continue
            paired = values[np.argsort(listed)[np.argsort(np.argsort(named))]]
            if np.array_equal(paired, values):
                return None
            # 0, 1, 2 ... may be whole degrees, or count the frames of an interlaced scan.
            if (np.diff(named) == 1).all() and not _is_smoother(paired, values, one_slice):
                return None
            return replace(angles, values=paired)
    return None


def _is_smoother(angles: np.ndarray, others: np.ndarray, one_slice: Stack) -> bool:
    """Whether a sinogram changes clearly less from angle to angle with these than with others."""
    sinogram = np.nan_to_num(one_slice.read().astype(float), posinf=0, neginf=0)
    jumps = [np.abs(np.diff(sinogram[np.argsort(a)], axis=0)).sum() for a in (angles, others)]
    return bool(jumps[0] < _SMOOTHER * jumps[1])
