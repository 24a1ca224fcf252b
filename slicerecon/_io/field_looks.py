"""Telling flats and darks by what they show, beside a scan's projections."""

from collections.abc import Sequence

import numpy as np

from .._errors import SliceReconError
from .stack import Stack

# Frames are averaged to at most so many patches a side, which takes their noise away.
_PATCHES = 16
# A dark has less than the first share of the projections' brightest patch, which is air. Where a
# projection is brightest against a flat, it has between the next two shares of it. A beam fades.
_DARKEST, _OF_A_FLAT = 0.3, (0.5, 1.3)
# An object takes at least this share out of the beam, somewhere.
_LEAST_SHADOW = 0.05
# A brief exposure is dark too, but correlates with a projection by more than this.
_UNLIKE = 0.7


def kind_by_looks(frames: Stack, projections: Sequence[Stack]) -> str | None:
    """Return `flat` or `dark` if these frames look like that field of some of the projections."""
    first = projections[0]
    # Projections in floats beside raw frames have been corrected already.
    is_raw = first.dtype.kind != "f" or frames.dtype.kind == "f"
    if frames.shape[-2:] != first.shape[-2:] or frames.ndim > 3 or not is_raw:
        return None
    try:
        own, *views = map(_patches, (frames, *projections))
    except SliceReconError:
        return None
    seen = np.array(views)
    if not (np.isfinite(own).all() and np.isfinite(seen).all() and seen.min() > 0):
        return None
    if 0 < own.max() < _DARKEST * seen.max() and (own < (1 + _LEAST_SHADOW) * seen).all():
        return "dark" if max(_correlation(own, view) for view in seen) < _UNLIKE else None
    if own.min() <= 0:
        return None
    passed = seen / own
    brightest = passed.max(axis=1)
    casts_shadows = (passed.min(axis=1) < (1 - _LEAST_SHADOW) * brightest).all()
    is_as_bright = _OF_A_FLAT[0] < brightest.min() and brightest.max() < _OF_A_FLAT[1]
    # Another view of the object would have a shadow of its own, and be no more even.
    is_more_even = np.log(own).std() < (1 - _LEAST_SHADOW) * np.log(seen).std(axis=1).min()
    shows_the_object = _correlation(np.log(own), np.log(passed).mean(axis=0)) > _UNLIKE
    is_a_flat = casts_shadows and is_as_bright and is_more_even and not shows_the_object
    return "flat" if is_a_flat else None


def _patches(frames: Stack) -> np.ndarray:
    values = frames.read(0, slice(1))[0] if frames.ndim == 3 else frames.read()
    for axis, size in enumerate(values.shape):
        starts = np.unique(np.arange(_PATCHES) * size // _PATCHES)
        lengths = np.expand_dims(np.diff(starts, append=size), 1 - axis)
        values = np.add.reduceat(values, starts, axis, float) / lengths
    return np.ravel(values)


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    one, other = one - one.mean(), other - other.mean()
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300))
