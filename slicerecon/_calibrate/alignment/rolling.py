"""The camera's roll, from frames half a turn apart, which are mirror images about the axis.

The centres of the rows give it too, but only over the detector's height. A mirror image uses the
width as well, which matters on a detector of few rows.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ..._geometry import Geometry, convergence
from ..._preprocess.pixels import filled_frames
from ..frames import Frames
from ..recipe import Measurement
from ..sampling import RawSample
from .centering import RotationAxis

# A frame of fewer rows is mostly edge. With more than the most, the rows' centres are exact enough.
_FEWEST_ROWS, _MOST_ROWS = 8, 1024
# The rows that are read, and the pixels compared in each trial. Both bound the time.
_STRIP, _POINTS = 256, 20_000
# Frames may be this far from opposite, as the ends of half a turn of 72 views are.
_WIDEST_GAP = math.radians(2.5)
# The frames must differ by less than this share of their variance. Unrelated ones give 1.
_ALIKE = 0.2
# A match on less than this share of the pixels may be chance.
_LEAST_OVERLAP = 0.1
# In bins over the detector's height. The rows' centres may be wrong by a bin at either end, so
# these tilts are tried about theirs before the search.
_TRIAL_TILTS = np.linspace(-2, 2, 41)
# In pixels: the search's first step, and its tolerance, which is half the last digit of a centre.
_FIRST_STEP, _TOLERANCE = 0.5, 0.005
# In bins. A search that ends further from the rows' centres has matched something else.
_MOST_CENTER_CHANGE = 2
# In pixels. A roll that moves the frame's edge by less is not worth interpolating for.
_NEGLIGIBLE = 0.1


def refine_roll(
    axis: RotationAxis, frames: Frames, measurement: Measurement, geometry: Geometry
) -> RotationAxis:
    """Refine an axis's tilt from two opposite frames. Without such a pair it stays as it is."""
    from scipy.optimize import minimize

    height, angles = frames.data.shape[0], np.array(geometry.angles_rad)
    first = int(np.argmin(angles))
    gaps = np.abs((angles - angles[first]) % (2 * np.pi) - np.pi)
    if (
        convergence(geometry)
        or gaps.min() > _WIDEST_GAP
        or not _FEWEST_ROWS <= height <= _MOST_ROWS
    ):
        return axis
    top = max(height - _STRIP, 0) // 2
    views = sorted(measurement.views[view] for view in (first, int(np.argmin(gaps))))
    pair = _line_integrals(frames, measurement, list(range(top, height - top)), views)
    center, roll = float(axis.centers.mean()), -math.atan(axis.slope)
    tried = roll + _TRIAL_TILTS / height
    roll = min(tried, key=lambda angle: _mismatch(pair, center, angle))
    reach = geometry.bins / 2
    simplex = np.array([center, roll * reach]) + _FIRST_STEP * np.array([[0, 0], [1, 0], [0, 1]])
    best = minimize(
        lambda x: _mismatch(pair, x[0], x[1] / reach),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": _TOLERANCE},
    )
    if not best.fun < _ALIKE or abs(best.x[0] - center) > _MOST_CENTER_CHANGE:
        return axis
    slope = -math.tan(best.x[1] / reach) * (
        abs(best.x[1]) * max(height / 2 / reach, 1) > _NEGLIGIBLE
    )
    return axis._replace(
        centers=center + slope * (np.arange(height) - (height - 1) / 2), slope=slope
    )


def _line_integrals(
    frames: Frames, measurement: Measurement, rows: list[int], views: list[int]
) -> np.ndarray:
    """Read frames as (view, row, bin), smoothed so that noise favours no subpixel shift."""
    sample = RawSample.of(replace(frames, data=frames.data.taken(views, axis=1)), rows, None)
    lines = sample.data.astype(np.float32)
    if measurement.signal != "attenuation":
        with np.errstate(all="ignore"):
            lines = -np.log(sample.transmissions(measurement))
    pair = filled_frames(lines).swapaxes(0, 1)
    return np.asarray(scipy.ndimage.gaussian_filter(pair, (0, 1, 1), mode="nearest"))


def _mismatch(pair: np.ndarray, center: float, roll: float) -> float:
    """Compare one frame with the other's mirror image about this axis, over their variance."""
    _, rows, bins = pair.shape
    down, across = np.divmod(np.arange(0, rows * bins, rows * bins // _POINTS | 1), bins)
    z, t, cos, sin = down - (rows - 1) / 2, across - center, math.cos(roll), math.sin(roll)
    places = [
        np.array([(rows - 1) / 2 + s * t * sin + z * cos, center + s * t * cos - z * sin])
        for s in (1, -1)
    ]
    limits = np.array([[rows - 2], [bins - 2]])
    inside = np.all([(place >= 1) & (place <= limits) for place in places], axis=(0, 1))
    if inside.sum() < _LEAST_OVERLAP * len(inside):
        return math.inf
    one, other = (
        scipy.ndimage.map_coordinates(frame, place[:, inside], order=1)
        for frame, place in zip(pair, places, strict=True)
    )
    return float(np.var(one - other) / (one.var() + other.var() + 1e-30))
