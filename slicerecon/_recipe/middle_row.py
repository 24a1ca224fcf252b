"""Finding the row that a cone's source faces.

Two views from nearly opposite sides each have a column whose rays lie in the vertical plane through
both sources. The two columns agree at the middle row, where they are one ray, and part from there.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from .._geometry import Geometry, convergence, field_radius
from .mirroring import Estimate

_MOST_VIEWS, _FEWEST_PAIRS, _FEWEST_ROWS = 48, 4, 24
# Frames are averaged down to this many bins.
_MOST_BINS = 512
# In those pixels: the blur against noise, for fine detail and for coarse.
_BLURS = (1.0, 3.0)
# At the middle row, at most this share of the columns' detail may differ.
_ALIKE = 0.35


def opposed_views(geometry: Geometry, most: int) -> list[int]:
    """A spread of the views that have one nearly opposite, and those."""
    angles = np.array(geometry.angles_rad)
    order = np.argsort(angles % (2 * np.pi))
    places = np.searchsorted(angles[order] % (2 * np.pi), (angles + np.pi) % (2 * np.pi))
    sides = order[np.array([places - 1, places]) % len(angles)]
    tilts = np.abs(_tilt(angles, angles[sides]))
    partners = sides[tilts.argmin(axis=0), np.arange(len(angles))]
    usable = np.flatnonzero(tilts.min(axis=0) <= _widest_tilt(geometry))
    count = min(most, _MOST_VIEWS) // 2
    # An odd count, so that the chosen of a full turn are not each other's partners.
    chosen = (
        usable[np.unique(np.arange(count | 1) * len(usable) // (count | 1))]
        if len(usable)
        else usable
    )
    return sorted({*chosen.tolist(), *partners[chosen].tolist()})


def find_middle_row(
    frame_of: Callable[[int], np.ndarray], views: list[int], geometry: Geometry
) -> Estimate | None:
    """`frame_of` gives a view's line integrals as (row, bin). None if the data does not show it."""
    factor, angles = -(-geometry.bins // _MOST_BINS), np.array(geometry.angles_rad)[views]
    tilts = _tilt(angles[:, None], angles)
    ones, others = np.nonzero(np.triu(np.abs(tilts) <= _widest_tilt(geometry), 1))
    if len(ones) < _FEWEST_PAIRS:
        return None
    frames = np.array([_binned(frame_of(view), factor) for view in views])
    if frames.shape[1] < _FEWEST_ROWS or not np.isfinite(frames).all():
        return None
    # What all views share agrees at any height.
    frames -= frames.mean(axis=0)
    offsets = np.tan(tilts[ones, others]) / convergence(geometry)
    for blur in _BLURS:
        slopes = scipy.ndimage.gaussian_filter(frames, (0, blur, blur), (0, 1, 0), mode="nearest")
        one, other = (
            _columns(slopes, which, (geometry.center + side * offsets + 0.5) / factor - 0.5)
            for which, side in ((ones, 1), (others, -1))
        )
        # The columns part by a blur's width over about so many rows.
        reach = blur / (field_radius(geometry) * convergence(geometry))
        if found := _best_row(one, other, float(np.clip(0.7 * reach, 2, frames.shape[1] / 12))):
            return Estimate((found.center + 0.5) * factor - 0.5, found.error * factor)
    return None


def _best_row(one: np.ndarray, other: np.ndarray, width: float) -> Estimate | None:
    """From columns as (pair, row). The error is that which leaving out some of the pairs shows."""
    differences, sums = (
        scipy.ndimage.gaussian_filter1d(values, width, axis=1, mode="constant")
        for values in ((one - other) ** 2, (one + other) ** 2)
    )
    # Rows that show nothing must not seem to agree.
    floor = 0.02 * sums.mean() + 1e-30

    def mismatch(pairs: np.ndarray) -> np.ndarray:
        return np.asarray((differences[pairs].mean(0) + floor) / (sums[pairs].mean(0) + floor))

    groups = np.arange(len(one)) * _FEWEST_PAIRS * 2 // len(one)
    whole = mismatch(groups >= 0)
    best = int(np.argmin(whole))
    sides = whole[: best + 1].max(), whole[best:].max()
    # An object's end, beyond which nothing agrees, would put a false least at its last detail.
    near = slice(max(best - math.ceil(2 * width), 0), best + math.ceil(2 * width) + 1)
    is_filled = sums.mean(axis=0)[near].min() > 0.1 * sums.mean(axis=0)[best]
    if whole[best] > _ALIKE or min(sides) < 2 * whole[best] or not is_filled:
        return None
    tried = [_least(mismatch(groups != group)) for group in np.unique(groups)]
    error = math.hypot(float(np.std(tried)) * math.sqrt(len(tried) - 1), 0.1 * width)
    return Estimate(_least(whole), error)


def _least(values: np.ndarray) -> float:
    best = int(np.clip(np.argmin(values), 1, len(values) - 2))
    before, least, after = values[best - 1 : best + 2]
    return best + float(
        np.clip((before - after) / (2 * (before - 2 * least + after) + 1e-30), -1, 1)
    )


def _tilt(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The fan angle, in the view at `one`, of the ray that goes to the `other` source."""
    return np.asarray((np.pi - (other - one) % (2 * np.pi)) / 2)


def _widest_tilt(geometry: Geometry) -> float:
    """Of a ray that both views have, and that is likely to meet the object."""
    reach = min(geometry.center, geometry.bins - 1 - geometry.center)
    return math.atan(0.7 * reach * convergence(geometry))


def _binned(frame: np.ndarray, factor: int) -> np.ndarray:
    rows, bins = (size // factor for size in frame.shape)
    kept = frame[: rows * factor, : bins * factor]
    return np.asarray(kept.reshape(rows, factor, bins, factor).mean(axis=(1, 3)))


def _columns(frames: np.ndarray, which: np.ndarray, places: np.ndarray) -> np.ndarray:
    left = np.clip(places.astype(int), 0, frames.shape[2] - 2)
    share = (places - left)[:, None]
    return np.asarray(frames[which, :, left] * (1 - share) + frames[which, :, left + 1] * share)
