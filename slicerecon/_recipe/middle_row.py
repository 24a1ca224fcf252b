"""Finding the row that a cone's source faces.

Two views from nearly opposite sides each have a column whose rays lie in the vertical plane through
both sources. The two columns agree at the middle row, where they are one ray, and part from there.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.ndimage

from .._geometry import Geometry, convergence, field_radius, is_full_turn
from .mirroring import Estimate
from .sample import spread

# The first two bound the frames read and the pairs compared. Fewer rows cannot show them parting.
_MOST_VIEWS, _MOST_PAIRS, _FEWEST_ROWS = 128, 256, 24
# The error is what leaving out each of so many groups of the pairs shows.
_GROUPS = 6
# Frames are averaged down to this many bins.
_MOST_BINS = 384
# In those pixels: the blur against noise, for fine detail and for coarse.
_BLURS = (1.0, 2.5)
# At the middle row, at most this share of the columns' detail may differ.
_ALIKE = 0.35
# As a share of the rows over which the columns part: the error that all groups have in common, in
# a short scan, whose pairs look one way, and in a full turn. It was measured on foams.
_LEAST_ERRORS = (0.16, 0.05)


def opposed_views(geometry: Geometry, most: int) -> list[int]:
    """Choose a spread of the views that have a nearly opposite one, with those partners."""
    angles = np.array(geometry.angles_rad)
    order = np.argsort(angles % (2 * np.pi))
    places = np.searchsorted(angles[order] % (2 * np.pi), (angles + np.pi) % (2 * np.pi))
    sides = order[np.array([places - 1, places]) % len(angles)]
    tilts = np.abs(_tilt(angles, angles[sides]))
    partners = sides[tilts.argmin(axis=0), np.arange(len(angles))]
    usable = np.flatnonzero(tilts.min(axis=0) <= _widest_tilt(geometry))
    # An odd count, so that the chosen of a full turn are not each other's partners.
    chosen = (
        usable[spread(len(usable), (min(most, _MOST_VIEWS) // 2 - 1) | 1)]
        if len(usable)
        else usable
    )
    return sorted({*chosen.tolist(), *partners[chosen].tolist()})


def find_middle_row(
    frame_of: Callable[[int], np.ndarray], views: list[int], geometry: Geometry
) -> Estimate | None:
    """Find the row that the source faces, or return None if the data does not show it.

    `frame_of` gives a view's line integrals as (row, bin).
    """
    factor = -(-geometry.bins // _MOST_BINS)
    found = _search(frame_of, views, geometry, factor)
    if found is None or factor == 1:
        return found
    # Again, more finely, in a strip about that row.
    reach = round(max(8 * found.error, _FEWEST_ROWS * factor))
    strip = slice(max(round(found.center) - reach, 0), round(found.center) + reach)
    finer = _search(lambda view: frame_of(view)[strip], views, geometry, -(-factor // 3))
    if finer is None or abs(finer.center + strip.start - found.center) > 4 * found.error:
        return found
    return Estimate(finer.center + strip.start, finer.error)


def _search(
    frame_of: Callable[[int], np.ndarray], views: list[int], geometry: Geometry, factor: int
) -> Estimate | None:
    """Search for the middle row in frames that are binned by `factor`."""
    angles = np.array(geometry.angles_rad)[views]
    tilts = _tilt(angles[:, None], angles)
    pairs = np.argwhere(np.triu(np.abs(tilts) <= _widest_tilt(geometry), 1))
    if len(pairs) < _GROUPS:
        return None
    pairs = pairs[spread(len(pairs), _MOST_PAIRS)]
    frames = np.array([_binned(frame_of(view), factor) for view in views])
    if frames.shape[1] < _FEWEST_ROWS or not np.isfinite(frames).all():
        return None
    offsets = np.tan(tilts[pairs[:, 0], pairs[:, 1]]) / convergence(geometry)
    places = [(geometry.center + side * offsets + 0.5) / factor - 0.5 for side in (1, -1)]
    # All the pairs, and then all but each group.
    choices = np.arange(len(pairs)) * _GROUPS // len(pairs) != np.arange(-1, _GROUPS)[:, None]
    for blur in _BLURS:
        slopes = scipy.ndimage.gaussian_filter(frames, (0, blur, blur), (0, 1, 0), mode="nearest")
        one, other = map(partial(_columns, slopes), pairs.T, places)
        # What all views share may agree at any height, and does not count as detail.
        shared = sum(_columns(slopes.mean(axis=0)[None], 0 * pairs[:, 0], at) for at in places)
        differences, sums = choices @ (one - other) ** 2, choices @ (one + other - shared) ** 2
        # The columns part by a blur's width over about so many rows.
        reach = blur / (field_radius(geometry) * convergence(geometry))
        reach = float(np.clip(reach, 2, frames.shape[1] / 10))
        if (near := _most_alike(differences[0], sums[0], reach)) is not None:
            row, *others = (
                _likeliest(*two, near, reach) for two in zip(differences, sums, strict=True)
            )
            error = math.hypot(
                float(np.std(others)) * math.sqrt(_GROUPS - 1),
                _LEAST_ERRORS[is_full_turn(geometry.angles_rad)] * reach,
            )
            return Estimate((row + 0.5) * factor - 0.5, error * factor)
    return None


def _most_alike(differences: np.ndarray, sums: np.ndarray, reach: float) -> int | None:
    """Find the row, if any, at which the columns clearly agree better than above and below."""
    # Rows that show nothing must not seem to agree.
    floor = 0.02 * sums.mean() + 1e-30
    apart, shown = scipy.ndimage.gaussian_filter1d([differences, sums], reach / 2, mode="constant")
    mismatch = (apart + floor) / (shown + floor)
    best = int(np.argmin(mismatch))
    sides = mismatch[: best + 1].max(), mismatch[best:].max()
    return best if mismatch[best] < min(_ALIKE, min(sides) / 2) else None


def _likeliest(differences: np.ndarray, sums: np.ndarray, near: int, reach: float) -> float:
    """Refine the middle row by maximum likelihood.

    A row's differences are noise, and a share of its detail that grows from the middle row.
    """
    candidates = near + reach * np.linspace(-2, 2, 41)
    rows = np.arange(max(int(near - 5 * reach), 0), min(int(near + 5 * reach) + 1, len(sums)))
    differences, sums = differences[rows], sums[rows]
    widths = reach * np.geomspace(0.7, 8, 12)[:, None, None]
    shares = 1 / (1 + (widths / (np.abs(rows - candidates[:, None]) + 1e-9)) ** 2)
    noises = (np.quantile(differences, 0.1) + 1e-4 * sums.mean()) * np.geomspace(0.2, 1.3, 8)
    expected = noises[:, None, None, None] + shares * sums + 1e-30
    costs = (differences / expected + np.log(expected)).sum(axis=3).min(axis=(0, 1))
    return float(np.interp(_parabolic_minimum(costs), np.arange(len(candidates)), candidates))


def _columns(frames: np.ndarray, which: np.ndarray, places: np.ndarray) -> np.ndarray:
    left = np.clip(places.astype(int), 0, frames.shape[2] - 2)
    share = (places - left)[:, None]
    return np.asarray(frames[which, :, left] * (1 - share) + frames[which, :, left + 1] * share)


def _parabolic_minimum(values: np.ndarray) -> float:
    """Locate a minimum between samples, by a parabola through three."""
    best = int(np.clip(np.argmin(values), 1, len(values) - 2))
    before, least, after = values[best - 1 : best + 2]
    return best + float(
        np.clip((before - after) / (2 * max(before - 2 * least + after, 1e-30)), -2, 2)
    )


def _tilt(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the fan angle, in the view at `one`, of the ray to the `other` source."""
    return np.asarray((np.pi - (other - one) % (2 * np.pi)) / 2)


def _widest_tilt(geometry: Geometry) -> float:
    """Return the widest fan angle that both views have, and that is likely to meet the object."""
    reach = min(geometry.center, geometry.bins - 1 - geometry.center)
    return math.atan(0.7 * reach * convergence(geometry))


def _binned(frame: np.ndarray, factor: int) -> np.ndarray:
    rows, bins = (size // factor for size in frame.shape)
    kept = frame[: rows * factor, : bins * factor]
    return np.asarray(kept.reshape(rows, factor, bins, factor).mean(axis=(1, 3)))
