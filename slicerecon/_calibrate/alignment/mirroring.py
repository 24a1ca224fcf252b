"""The centre from all the sample's rows at once, by views that are half a turn apart.

A single row of a faint or smooth object says little. Pooled and smoothed, the rows say more, and
how much follows from their noise. `make bench ONLY=harm` shows the empirical limits at work.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._common.robust import NORMAL_MAD
from ..signs.detail import SIDE, at_angles
from .estimates import SECOND_DIFFERENCE_GAIN, Estimate, parabolic_minimum

# In bins, for a detector of 128; they grow as the root of a wider one's width. Sharp detail wants
# the least and a faint object the most, so the one that gives the least error is taken.
_BLURS, _BINS_OF_THE_BLURS = (1, 2, 4, 8), 128
# More pairs of views would lessen the noise, at a cost in proportion to their number.
_MOST_PAIRS = 200
# In angular steps: the rounding of the angles that still counts as half a turn apart.
_ROUNDING = 0.01
# Half a turn has no opposite views, so a line is fitted to each end and continued. An end is a
# thirtieth of the scan, 6 degrees: more would lessen the noise, but the views would not be linear.
_END_SHARE = 1 / 30
# The ends need `SIDE` views each, within a quarter of the scan. One view may be missing between.
_FEWEST_VIEWS, _WIDEST_GAP_IN_STEPS = 4 * SIDE, 2.5
# A variance beyond this multiple of what noise gives is more than chance.
_BEYOND_NOISE = 2.5
# Lines do not match if they differ beyond the noise, and by this share of their own variance too.
_UNLIKE = 0.1
# After a Gaussian blur, products of values are independent sqrt(2 pi) blurs apart.
_BLURS_A_SAMPLE = 2.5
# The product of two lines' slopes must stand so many standard errors above that of noise.
_SIGNIFICANT = 4


def center_by_mirroring(sinograms: Sequence[np.ndarray], angles: np.ndarray) -> Estimate | None:
    """Find a parallel beam's centre by matching opposite views; None if none match."""
    pairs = _opposite_views(sinograms, angles)
    if not pairs:
        return None
    bins, weighted = sinograms[0].shape[1], []
    for one, other in pairs:
        # Each kind of pair counts by the noise of its differences, which is sqrt(2) sigma.
        noise = (
            _second_difference_sigma(np.array([one, other])) / (SECOND_DIFFERENCE_GAIN / 2) ** 0.5
        )
        # Data without noise still has float32's rounding.
        weighted.append(np.array([one, other], float) / (noise + 1e-6 * np.ptp(one) + 1e-30))
    one, other = np.concatenate(weighted, axis=1)
    found = [_match(one, other, _scaled(blur, bins)) for blur in _BLURS]
    return min(filter(None, found), key=lambda estimate: estimate.error, default=None)


def has_blank_ends(sinograms: Sequence[np.ndarray], angles: np.ndarray) -> bool:
    """Whether the views that should be mirror images show no detail, so that any centre fits."""
    pairs = _opposite_views(sinograms, angles)
    for lines in map(np.array, pairs):
        variance = _second_difference_sigma(lines) ** 2 / SECOND_DIFFERENCE_GAIN
        blur = _scaled(_BLURS[1], lines.shape[-1])
        bends = scipy.ndimage.gaussian_filter1d(lines, blur, order=2)
        # The integral of the square of a Gaussian's second derivative is 3 / (8 sqrt(pi) blur^5).
        if np.mean(bends**2) > _BEYOND_NOISE * variance * 3 / (8 * np.sqrt(np.pi) * blur**5):
            return False
    return bool(pairs)


def _scaled(blur: float, bins: int) -> float:
    return float(blur * max(bins / _BINS_OF_THE_BLURS, 1) ** 0.5)


def _second_difference_sigma(lines: np.ndarray) -> np.floating:
    """Estimate robustly the standard deviation of second differences along the detector."""
    return np.median(np.abs(np.diff(lines, 2))) / NORMAL_MAD


def _opposite_views(
    sinograms: Sequence[np.ndarray], angles: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pair lines that are each other's mirror images, as (line, bin), in sets of equal noise."""
    order = np.argsort(angles, kind="stable")
    values, angles = np.array([s[order] for s in sinograms], np.float32), angles[order]
    bins, step = values.shape[2], float(np.median(np.diff(angles)))
    count = int(np.searchsorted(angles, angles[-1] - np.pi + _ROUNDING * step))
    if count > SIDE:
        first = np.arange(0, count, count // _MOST_PAIRS + 1)
        sides = (values[:, first], at_angles(values, angles, angles[first] + np.pi))
        # Stripes are in the mean view, and do not average out over the views.
        still = [side.mean(axis=1) for side in sides]
        moving = [(side - side.mean(axis=1, keepdims=True)).reshape(-1, bins) for side in sides]
        return [(still[0], still[1]), (moving[0], moving[1])]
    if len(angles) < _FEWEST_VIEWS or angles[0] + np.pi - angles[-1] > _WIDEST_GAP_IN_STEPS * step:
        return []
    # Each end of the scan is continued to the angle at which they meet.
    seam, ends = (angles[0] + angles[-1] - np.pi) / 2, []
    width = max(SIDE, int(_END_SHARE * len(angles)))
    for part, at in ((slice(width), seam), (slice(-width, None), seam + np.pi)):
        weights = np.linalg.pinv(np.vander(angles[part] - at, 2))[1]
        ends.append(np.einsum("v,rvb->rb", weights, values[:, part]))
    return [(ends[0], ends[1])]


def _match(one: np.ndarray, other: np.ndarray, blur: float) -> Estimate | None:
    """Find the centre about which two sets of lines mirror. Their differences have unit noise."""
    bins = one.shape[1]
    one, other = scipy.ndimage.gaussian_filter1d(np.array([one, other]), blur, mode="reflect")
    length = scipy.fft.next_fast_len(2 * bins)
    products = (scipy.fft.rfft(one, length) * scipy.fft.rfft(other, length)).sum(axis=0)
    cross = scipy.fft.irfft(products, length)[: 2 * bins - 1]
    count, squares = (
        np.convolve(v, np.ones(bins)) for v in (np.ones(bins), (one**2 + other**2).sum(0))
    )
    # For each sum s of two bins, the mean of (one[k] - other[s - k])^2. Half the bins must overlap.
    misfit = np.where(count >= bins / 2, (squares - 2 * cross) / count, np.inf)
    best = int(np.argmin(misfit))
    if (minimum := parabolic_minimum(misfit, best)) is None:
        return None
    least, shared = misfit[best], np.arange(max(best - bins + 1, 0), min(best + 1, bins))
    slopes = np.diff(one[:, shared]), np.diff(other[:, best - shared])
    # The two lines' noise is independent, so the product of their slopes holds only the object's.
    signal, total = np.vdot(*slopes), np.vdot(slopes[0], slopes[0]) + np.vdot(slopes[1], slopes[1])
    samples = slopes[0].size / (_BLURS_A_SAMPLE * blur)
    if signal < _SIGNIFICANT * total / 2 / samples**0.5:
        return None
    # The blur leaves 1 / (2 sqrt(pi) blur) of the noise's variance. More misfit counts as noise.
    variance = max(least / len(one) * 2 * np.sqrt(np.pi) * blur, 1.0)
    if variance > _BEYOND_NOISE and least > _UNLIKE * len(one) * one[:, shared].var(axis=1).mean():
        return None
    error = np.sqrt(variance * total / 2) / signal / 2
    return Estimate(minimum[0] / 2, float(error))
