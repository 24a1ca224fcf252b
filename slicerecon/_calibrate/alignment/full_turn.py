"""The centre of a full turn, about which its second half is the mirror image of its first.

The axis may be near the detector's edge, as in an offset scan, so that the halves barely overlap.
"""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._geometry import Geometry, convergence, fan_angles
from ..._projectors.rebinning import at_rays
from .estimates import AIR_VARIANCE, PRECISE_ERROR, WORST_MISMATCH, Estimate, parabolic_minimum

# Each half turn is resampled to at most so many views, which bounds the time.
_MOST_VIEWS = 400
# Rebinning a fan to parallel views needs the centre, so both are iterated.
_FAN_ROUNDS = 3
# In bins. This blur evens out how much noise is left at whole and at half bins.
_BLUR = 0.7
# A sliver of overlap matches by chance. It must be 4 bins wide, and a hundredth of the detector.
_FEWEST_BINS, _PARTS_OF_A_DETECTOR = 4, 100
# Least squares would give 0.7 for independent rays. These are blurred and interpolated.
_ERROR_FACTOR = 2


def center_by_overlap(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    """Find a full turn's centre from the rays that are measured once from each end.

    Each bin's mean holds all of its stripe, and is left out unless little else is there.
    """
    if not np.ptp(sinogram, axis=0).any():
        return _best_overlap(sinogram, geometry)
    moving = _best_overlap(sinogram - sinogram.mean(axis=0), geometry)
    if moving and moving.error < PRECISE_ERROR:
        return moving
    return _best_overlap(sinogram, geometry) or moving


def _best_overlap(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    bins = geometry.bins
    center = (bins - 1) / 2
    for _ in range(_FAN_ROUNDS if convergence(geometry) else 1):
        views = _as_parallel(sinogram, geometry, center)
        mismatch = _mismatch(*np.split(views, 2))
        best = int(np.argmin(mismatch))
        minimum = parabolic_minimum(mismatch, best)
        if minimum is None or mismatch[best] >= WORST_MISMATCH:
            return None
        before, center, bend = center, minimum[0] / 2, minimum[1]
        # The fan's angles then move by a small share of a view.
        if abs(center - before) < 1:
            break
    pairs = len(views) / 2 * min(best + 1, 2 * bins - 1 - best)
    return Estimate(center, float(np.sqrt(max(mismatch[best], 0) / bend / pairs) * _ERROR_FACTOR))


def _as_parallel(sinogram: np.ndarray, geometry: Geometry, center: float) -> np.ndarray:
    """Rebin a full turn to an even number of evenly spaced parallel views, and blur them."""
    angles = np.mod(geometry.angles_rad, 2 * np.pi)
    # The first view closes the turn.
    order = np.argsort(angles)[[*range(len(angles)), 0]]
    angles = np.append(angles[order[:-1]], angles[order[0]] + 2 * np.pi)
    even = np.linspace(0, 2 * np.pi, 2 * min(geometry.views // 2 + 1, _MOST_VIEWS), endpoint=False)
    fan = fan_angles(replace(geometry, center=center))
    views, _ = at_rays(sinogram[order], angles, even, fan, 2 * np.pi)
    return np.asarray(scipy.ndimage.gaussian_filter1d(views, _BLUR, axis=1, mode="nearest"))


def _mismatch(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each s, sum (one[k] - other[s - k])^2 over the bins that both have, over their spread."""
    bins = one.shape[1]
    length = scipy.fft.next_fast_len(2 * bins)
    products = (scipy.fft.rfft(one, length) * scipy.fft.rfft(other, length)).sum(axis=0)
    cross = scipy.fft.irfft(products, length)[: 2 * bins - 1]
    count, total, squares = (
        np.convolve(values.sum(axis=0), np.ones(bins))
        for values in (np.full(one.shape, 2.0), one + other, one**2 + other**2)
    )
    spread = squares - total**2 / count
    is_wide = count >= 2 * len(one) * max(_FEWEST_BINS, bins // _PARTS_OF_A_DETECTOR)
    is_informative = is_wide & (spread / count > AIR_VARIANCE * one.var())
    return np.where(is_informative, (squares - 2 * cross) / np.maximum(spread, 1e-300), np.inf)
