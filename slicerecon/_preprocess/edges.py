"""The detector's edges: what they read in each view, and whether that can be air.

Levels are in line integrals. The margins here, in `drift.py` and in `flat_errors.py` are
empirical where no derivation is given. Looser ones take an object's shadow for air, which the
benchmark `harm` counts. Stricter ones leave more scans unlevelled.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._common.robust import deviation
from .._projectors.arrays import HOST, Arrays
from .._projectors.pair import Vector

# Air that is within 2% of the flat field is left as it is.
NEGLIGIBLE = 0.02
# Noise exceeds 3 standard errors once in 370 tries, which suits a single test. It exceeds 4 once
# in 16,000, which suits a search over many places. A range has two such ends.
SIGMAS, SEARCH_SIGMAS = 3, 4
RANGE_SIGMAS = 2 * SEARCH_SIGMAS
# A second difference takes three values.
FEWEST_VALUES = 3
# These put the left edge first, and then the right.
SIDES = (slice(None), slice(None, None, -1))

# An edge is this part of the detector, and at least so many bins. A wider one has less noise, but
# is more often in the object's shadow.
_BANDS, _NARROWEST_BAND = 32, 3
# An edge is averaged over this part of the views, or 15 degrees of half a turn. A longer run has
# less noise, but misses the views that a passing shadow leaves clear.
_RUNS = 12
# The brightest of those runs is about 2 standard errors below air, and a clear one up to 3 above.
_CLEAR_SIGMAS = 5
# Without noise, runs are still equally clear if they differ by this.
_EQUALLY_CLEAR = NEGLIGIBLE / 10
# The two edges see the same air if they differ by this, beyond their noise.
_SAME_AIR = NEGLIGIBLE / 2
# From one band of bins to the next, the beam's shape may add this share of the object's contrast.
_SLOPE_IN_AIR = 0.04
# About ten roundings of a float32 near 1, so that a view with no contrast is flat.
_ROUNDING = 1e-6
# This percentile of the mean view stands for its brightest part, since a few bins may be stripes.
_BRIGHTEST_PERCENT = 5


class Edge(NamedTuple):
    """The outermost band of bins on one side of a sinogram."""

    # The band's mean in each view, and its running mean over a run of views.
    levels: np.ndarray
    smooth_levels: np.ndarray
    # By how much the next band exceeds it, as such a running mean.
    slopes: np.ndarray
    # The standard error of a smooth level.
    noise: float


def edge_band(bins: int) -> int:
    """Return how many bins make an edge of the detector."""
    return max(min(_NARROWEST_BAND, bins), bins // _BANDS)


def has_slopes(bins: int) -> bool:
    """Whether an edge has a second band beside it. Without one, a shadow looks like air."""
    return bins >= 2 * edge_band(bins)


def measure_edge(sinogram: np.ndarray, side: slice) -> Edge:
    """Measure the edge that `side`, one of `SIDES`, puts first."""
    band = edge_band(sinogram.shape[1])
    outer, inner = (sinogram[:, side][:, k : k + band].astype(float) for k in (0, band))
    levels = outer.mean(axis=1)
    return _edge(levels, inner.mean(axis=1) - levels if inner.size else 0 * levels)


def _edge(levels: np.ndarray, slopes: np.ndarray) -> Edge:
    run = max(1, len(levels) // _RUNS)
    smooth_levels, smooth_slopes = scipy.ndimage.uniform_filter1d(np.array([levels, slopes]), run)
    # A slope is free of the beam's flicker, and has twice the variance of a level.
    return Edge(levels, smooth_levels, smooth_slopes, deviation(slopes) / (2 * run) ** 0.5)


def stripes_in_a_band(mean_view: np.ndarray) -> float:
    """Estimate the standard error that stripes give the mean of a band of bins."""
    if len(mean_view) < 2:
        return 0.0
    # The median step between independent values is 0.95 of their deviation.
    return float(np.median(np.abs(np.diff(mean_view))) / np.sqrt(edge_band(len(mean_view))))


def air_limits(mean_view: np.ndarray) -> tuple[float, float]:
    """Return the steepest slope, from band to band, and the highest level that air may have."""
    slope = _SLOPE_IN_AIR * np.ptp(mean_view) + SIGMAS * stripes_in_a_band(mean_view) + _ROUNDING
    # The edge and the brightest part may each be off by that much.
    return float(slope), float(np.percentile(mean_view, _BRIGHTEST_PERCENT) + 2 * slope)


def air_level(sinogram: np.ndarray) -> float | None:
    """Measure the edges in the views in which they are brightest; None unless that is air."""
    return air_levels(HOST, HOST.to_device(sinogram)[None])[0]


def air_levels(arrays: Arrays, block: Vector) -> list[float | None]:
    """Measure the `air_level` of each row of a block."""
    bins, band = block.shape[2], edge_band(block.shape[2])
    # Each of the two edges needs a second band, for its slope.
    if bins < 4 * band:
        return [None] * len(block)
    runs = tuple((first, first + band) for first in (0, band, bins - band, bins - 2 * band))
    found = arrays.all_to_host(arrays.mean_view(block), arrays.run_means(block, runs, 2))
    return [
        _level_of(mean_view.astype(float), bands.T.astype(float).reshape(2, 2, -1))
        if np.isfinite(mean_view).all()
        else None
        for mean_view, bands in zip(*found, strict=True)
    ]


def _level_of(mean_view: np.ndarray, bands: np.ndarray) -> float | None:
    """`bands` are the means of each side's outer and inner band, in each view."""
    (steepest, highest), found = air_limits(mean_view), []
    for edge in (_edge(outer, inner - outer) for outer, inner in bands):
        limit = edge.smooth_levels.min() + _CLEAR_SIGMAS * edge.noise + _EQUALLY_CLEAR
        is_clear = edge.smooth_levels <= limit
        level = float(np.median(edge.levels[is_clear]))
        is_flat = abs(np.median(edge.slopes[is_clear])) <= steepest + SIGMAS * edge.noise
        if is_flat and level <= highest:
            found.append((level, edge.noise))
    if not found:
        return None
    brightest, noise = min(found)
    margin = SIGMAS * noise + min(steepest, _SAME_AIR)
    return float(np.mean([level for level, _ in found if level <= brightest + margin]))
