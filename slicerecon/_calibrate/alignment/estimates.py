"""Estimates of a position with their errors, and the line through the rows' centres."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# The second difference of white noise has 1 + 4 + 1 times its variance.
SECOND_DIFFERENCE_GAIN = 6
# In bins. A centre is sure if its standard error is below this: two errors then stay within the
# one bin from which `make bench ONLY=harm` counts a centre as lost.
SURE_ERROR = 0.5
# In bins. A centre that rests only on what changes from view to view is free of stripes. With an
# error below this it is taken; otherwise the whole sinogram, which has more signal, is tried too.
PRECISE_ERROR = 0.3
# A mismatch is the variance of opposite rays' differences over the sum of their variances: 0 for
# equal rays and 1 for unrelated ones. Above this, they share less than half and are no match.
WORST_MISMATCH = 0.5
# An overlap with less than this share of the views' variance holds only air, which always matches.
AIR_VARIANCE = 1e-3

# A false tilt spoils the outer slices, and a few points often fall on a line by chance. So a tilt
# must move the centre by 4 times the rows' scatter or error, and with 5 rows or fewer by 8 times.
_MARGIN, _FEW_ROWS, _MARGIN_OF_FEW = 4, 5, 8
# In bins. So few rows say little about their scatter, and must each be this precise too.
_ERROR_OF_FEW = 0.15
# In bins, from the first row to the last. A smaller tilt leaves each row within a quarter of a bin
# of an upright axis, which is the step that a tilted one's centres are rounded to.
_LEAST_TILT = 0.5
# In bins a row. This is 45 degrees, the most that `--roll` takes.
_STEEPEST = 1
# A normal distribution's sigma is 1.48 times its median absolute deviation.
_SIGMA_PER_MAD = 1.5


class Estimate(NamedTuple):
    """A bin or a row of the detector that was found from the data, with its error."""

    position: float
    # One standard error, in the same unit.
    error: float


def parabolic_minimum(values: np.ndarray, best: int) -> tuple[float, float] | None:
    """Place the minimum at index `best` between samples, by a parabola through three.

    Returns its position and the second difference, or None at an end or where there is no bend.
    """
    if not 0 < best < len(values) - 1 or not values[best] < math.inf:
        return None
    before, least, after = values[best - 1 : best + 2]
    bend = before - 2 * least + after
    return (best + (before - after) / (2 * bend), bend) if 0 < bend < math.inf else None


class AxisLine(NamedTuple):
    """A line through the rows' centres."""

    # In bins a row.
    slope: float
    # The centre in row 0.
    intercept: Estimate
    # Of the rows' centres about the line, in bins.
    scatter: float


def fit_axis_line(found: Mapping[int, Estimate]) -> AxisLine:
    """Fit a line to the centres of these rows, robustly."""
    rows, (centers, errors) = np.array(list(found)), np.transpose(list(found.values()))
    slope = _robust_slope(rows, centers) if len(rows) > 2 else 0.0
    scatter, row_error = _scatter(centers - slope * rows), float(np.median(errors))
    are_few = len(rows) <= _FEW_ROWS
    margin = _MARGIN_OF_FEW if are_few else _MARGIN
    is_clear = abs(slope) * np.ptp(rows) >= max(_LEAST_TILT, margin * max(scatter, row_error))
    if not is_clear or abs(slope) > _STEEPEST or (are_few and row_error > _ERROR_OF_FEW):
        slope, scatter = 0.0, _scatter(centers)
    error = max(row_error, scatter) / np.sqrt(len(rows))
    return AxisLine(slope, Estimate(float(np.median(centers - slope * rows)), error), scatter)


def _robust_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Fit a slope by Siegel's repeated median. SciPy's takes most of a second to import."""
    slopes = [np.delete(y - y[i], i) / np.delete(x - x[i], i) for i in range(len(x))]
    return float(np.median(np.median(slopes, axis=1)))


def _scatter(values: np.ndarray) -> float:
    """Estimate a standard deviation from the median absolute deviation."""
    return _SIGMA_PER_MAD * float(np.median(np.abs(values - np.median(values))))
