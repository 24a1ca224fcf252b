"""Finding the row that a cone's source faces.

Two views from nearly opposite sides each have a column whose rays lie in the vertical plane through
both sources. The two columns agree at the middle row, where they are one ray, and part from there.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.ndimage

from ..._geometry import Geometry, convergence, field_radius, is_full_turn
from ..sampling import spread
from .estimates import Estimate

# These bound the frames that are read, and the pairs that are compared.
_MOST_VIEWS, _MOST_PAIRS = 128, 256
# Fewer rows cannot show the columns parting.
_FEWEST_ROWS = 24
# The error is a jackknife's, which leaves out each of so many groups of the pairs in turn.
_GROUPS = 6
# Frames are averaged down to this many bins, which bounds the time.
_MOST_BINS = 384
# In those pixels: the blur against noise, for fine detail and for coarse.
_BLURS = (1.0, 2.5)
# Columns are used up to this share of the way to the detector's edge. Beyond, they mostly see air.
_USED_WIDTH = 0.7
# Where frames were binned, a second search bins 3 times less, within 8 errors of the first's row.
# If it ends more than 4 errors away, it has found something else.
_REFINEMENT, _STRIP_ERRORS, _AGREEING_ERRORS = 3, 8, 4
# The reach is the number of rows over which the columns part by a blur's width. It is at least 2,
# and at most a tenth of the frame, so that the rows which are fitted lie within it.
_LEAST_REACH, _PARTS_OF_A_FRAME = 2, 10
# At the middle row, at most this share of the columns' detail may differ. Unrelated ones give 1.
_ALIKE = 0.35
# This share of the mean detail is added to every row, so that empty rows do not seem to agree.
_DETAIL_FLOOR = 0.02
# The likelihood is searched on a grid. In reaches: the rows that are fitted on either side, the
# middle rows that are tried, and the distances at which half of the detail differs.
_FITTED_REACHES, _OFFSETS, _WIDTHS = 5, np.linspace(-2, 2, 41), np.geomspace(0.7, 8, 12)
# The noise is tried at these multiples of the rows' lowest decile, which holds some detail too.
# Data without noise is given a little, as a share of its detail.
_NOISE_FACTORS, _NOISE_QUANTILE, _LEAST_NOISE = np.geomspace(0.2, 1.3, 8), 0.1, 1e-4
# In reaches: the error that all groups have in common, in a short scan, whose pairs look one way,
# and in a full turn. It was measured on foams.
_LEAST_ERRORS = (0.16, 0.05)


def opposed_views(geometry: Geometry, most: int) -> list[int]:
    """Choose a spread of the views that have a nearly opposite one, with those partners."""
    angles = np.array(geometry.angles_rad)
    order = np.argsort(angles % (2 * np.pi))
    places = np.searchsorted(angles[order] % (2 * np.pi), (angles + np.pi) % (2 * np.pi))
    sides = order[np.array([places - 1, places]) % len(angles)]
    fan = np.abs(_fan_angle(angles, angles[sides]))
    partners = sides[fan.argmin(axis=0), np.arange(len(angles))]
    usable = np.flatnonzero(fan.min(axis=0) <= _widest_fan_angle(geometry))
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
    half = round(max(_STRIP_ERRORS * found.error, _FEWEST_ROWS * factor))
    strip = slice(max(round(found.position) - half, 0), round(found.position) + half)
    finer = _search(lambda view: frame_of(view)[strip], views, geometry, -(-factor // _REFINEMENT))
    if finer is None:
        return found
    row = finer.position + strip.start
    is_astray = abs(row - found.position) > _AGREEING_ERRORS * found.error
    return found if is_astray else Estimate(row, finer.error)


def _search(
    frame_of: Callable[[int], np.ndarray], views: list[int], geometry: Geometry, factor: int
) -> Estimate | None:
    """Search for the middle row in frames that are binned by `factor`."""
    angles = np.array(geometry.angles_rad)[views]
    fan = _fan_angle(angles[:, None], angles)
    pairs = np.argwhere(np.triu(np.abs(fan) <= _widest_fan_angle(geometry), 1))
    if len(pairs) < _GROUPS:
        return None
    pairs = pairs[spread(len(pairs), _MOST_PAIRS)]
    frames = np.array([_binned(frame_of(view), factor) for view in views])
    if frames.shape[1] < _FEWEST_ROWS or not np.isfinite(frames).all():
        return None
    offsets = np.tan(fan[pairs[:, 0], pairs[:, 1]]) / convergence(geometry)
    places = [(geometry.center + side * offsets + 0.5) / factor - 0.5 for side in (1, -1)]
    # All the pairs, and then all but each group.
    choices = np.arange(len(pairs)) * _GROUPS // len(pairs) != np.arange(-1, _GROUPS)[:, None]
    mean = frames.mean(axis=0, keepdims=True)
    for blur in _BLURS:
        one, other = map(partial(_slopes, frames, blur), pairs.T, places)
        # What all views share may agree at any height, and does not count as detail.
        shared = sum(_slopes(mean, blur, 0 * pairs[:, 0], at) for at in places)
        differences, sums = choices @ (one - other) ** 2, choices @ (one + other - shared) ** 2
        reach = blur / (field_radius(geometry) * convergence(geometry))
        reach = float(np.clip(reach, _LEAST_REACH, frames.shape[1] / _PARTS_OF_A_FRAME))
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
    floor = _DETAIL_FLOOR * sums.mean() + 1e-30
    apart, shown = scipy.ndimage.gaussian_filter1d([differences, sums], reach / 2, mode="constant")
    mismatch = (apart + floor) / (shown + floor)
    best = int(np.argmin(mismatch))
    # An axis that leans may put it near an end, where the columns have no room to part.
    sides = [
        side.max() for side in (mismatch[: best + 1], mismatch[best:]) if len(side) > 2 * reach
    ]
    return best if mismatch[best] < min(_ALIKE, min(sides) / 2) else None


def _likeliest(differences: np.ndarray, sums: np.ndarray, near: int, reach: float) -> float:
    """Refine the middle row by maximum likelihood.

    A row's differences are noise, and a share of its detail that grows from the middle row.
    """
    candidates = near + reach * _OFFSETS
    half = _FITTED_REACHES * reach
    rows = np.arange(max(int(near - half), 0), min(int(near + half) + 1, len(sums)))
    differences, sums = differences[rows], sums[rows]
    widths = reach * _WIDTHS[:, None, None]
    shares = 1 / (1 + (widths / (np.abs(rows - candidates[:, None]) + 1e-9)) ** 2)
    noises = (
        np.quantile(differences, _NOISE_QUANTILE) + _LEAST_NOISE * sums.mean()
    ) * _NOISE_FACTORS
    expected = noises[:, None, None, None] + shares * sums + 1e-30
    costs = (differences / expected + np.log(expected)).sum(axis=3).min(axis=(0, 1))
    return float(np.interp(_least_between_samples(costs), np.arange(len(candidates)), candidates))


def _slopes(frames: np.ndarray, blur: float, which: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Take the blurred slope down one column of each chosen frame, as (frame, row)."""
    reach = math.ceil(4 * blur)
    near = places.astype(int)[:, None] + np.arange(-reach, reach + 2)
    weights = np.exp(-(((near - places[:, None]) / blur) ** 2) / 2)
    values = frames[which[:, None], :, near.clip(0, frames.shape[2] - 1)]
    columns = np.einsum("fkr,fk->fr", values, weights / weights.sum(axis=1, keepdims=True))
    return np.asarray(scipy.ndimage.gaussian_filter1d(columns, blur, order=1, mode="nearest"))


def _least_between_samples(values: np.ndarray) -> float:
    """Locate a minimum between samples, by a parabola through three, even at an end."""
    best = int(np.clip(np.argmin(values), 1, len(values) - 2))
    before, least, after = values[best - 1 : best + 2]
    return best + float(
        np.clip((before - after) / (2 * max(before - 2 * least + after, 1e-30)), -2, 2)
    )


def _fan_angle(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the fan angle, in the view at `one`, of the ray to the `other` source."""
    return np.asarray((np.pi - (other - one) % (2 * np.pi)) / 2)


def _widest_fan_angle(geometry: Geometry) -> float:
    """Return the widest fan angle that both views have, and that is likely to meet the object."""
    half_width = min(geometry.center, geometry.bins - 1 - geometry.center)
    return math.atan(_USED_WIDTH * half_width * convergence(geometry))


def _binned(frame: np.ndarray, factor: int) -> np.ndarray:
    rows, bins = (size // factor for size in frame.shape)
    kept = frame[: rows * factor, : bins * factor]
    lines = kept.reshape(rows, factor, -1).mean(axis=1)
    return np.asarray(sum(lines[:, k::factor] for k in range(factor)) / factor)
