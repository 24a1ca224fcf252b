"""The centre from all the sample's rows at once, by views that are half a turn apart.

A single row of a faint or smooth object says little. Pooled and smoothed, the rows say more, and
how much follows from their noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._judge.detail import SIDE, at_angles

# In bins, for a detector of 128. The one that gives the least error is taken.
_BLURS = (1, 2, 4, 8)
# More pairs of views would lessen the noise, at a cost in proportion to their number.
_MOST_PAIRS = 200
# Lines do not match if they differ by this multiple of the noise, and this share of their variance.
_NOISY, _UNLIKE = 2.5, 0.1


class Estimate(NamedTuple):
    """A position on the detector that was found from the data, with its error."""

    center: float
    # One standard error, in bins.
    error: float


def mirror_center(sinograms: Sequence[np.ndarray], angles: np.ndarray) -> Estimate | None:
    """Find a parallel beam's centre by matching opposite views; None if none match."""
    order = np.argsort(angles, kind="stable")
    pairs = _opposite_views(np.array([s[order] for s in sinograms], np.float32), angles[order])
    if not pairs:
        return None
    bins, weighted = sinograms[0].shape[1], []
    for one, other in pairs:
        # Each kind of pair counts by its own noise.
        rough = np.median(np.abs(np.diff([one, other], 2, axis=-1))) / 0.6745 / 3**0.5
        weighted.append(np.array([one, other], float) / (rough + 1e-6 * np.ptp(one) + 1e-30))
    one, other = np.concatenate(weighted, axis=1)
    found = [_match(one, other, blur * max(bins / 128, 1) ** 0.5) for blur in _BLURS]
    return min(filter(None, found), key=lambda estimate: estimate.error, default=None)


def has_blank_ends(sinograms: Sequence[np.ndarray], angles: np.ndarray) -> bool:
    """Whether the views that should be mirror images show no detail, so that any centre fits."""
    order = np.argsort(angles, kind="stable")
    pairs = _opposite_views(np.array([s[order] for s in sinograms], np.float32), angles[order])
    for lines in map(np.array, pairs):
        variance = (np.median(np.abs(np.diff(lines, 2))) / 0.6745) ** 2 / 6
        blur = _BLURS[1] * max(lines.shape[-1] / 128, 1) ** 0.5
        bends = scipy.ndimage.gaussian_filter1d(lines, blur, order=2)
        # White noise has this variance in its second derivative, once that is smoothed.
        if np.mean(bends**2) > 2.5 * variance * 3 / (8 * np.sqrt(np.pi) * blur**5):
            return False
    return bool(pairs)


def _opposite_views(values: np.ndarray, angles: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pair lines that are each other's mirror images, as (line, bin), in sets of equal noise."""
    bins, turn = values.shape[2], float(np.median(np.diff(angles)))
    count = int(np.searchsorted(angles, angles[-1] - np.pi + 0.01 * turn))
    if count > SIDE:
        first = np.arange(0, count, count // _MOST_PAIRS + 1)
        sides = (values[:, first], at_angles(values, angles, angles[first] + np.pi))
        # Stripes are in the mean view, and do not average out over the views.
        still = [side.mean(axis=1) for side in sides]
        moving = [(side - side.mean(axis=1, keepdims=True)).reshape(-1, bins) for side in sides]
        return [(still[0], still[1]), (moving[0], moving[1])]
    if len(angles) < 4 * SIDE or angles[0] + np.pi - angles[-1] > 2.5 * turn:
        return []
    # Each end of the scan is continued to the angle at which they meet.
    seam, ends = (angles[0] + angles[-1] - np.pi) / 2, []
    width = max(SIDE, len(angles) // 30)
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
    before, least, after = misfit[best - 1 : best + 2]
    if not 0 < before - 2 * least + after < np.inf:
        return None
    shared = np.arange(max(best - bins + 1, 0), min(best + 1, bins))
    slopes = np.diff(one[:, shared]), np.diff(other[:, best - shared])
    # The two lines' noise is independent, so the product of their slopes holds only the object's.
    signal, total = np.vdot(*slopes), np.vdot(slopes[0], slopes[0]) + np.vdot(slopes[1], slopes[1])
    samples = slopes[0].size / (2.5 * blur)
    if signal < 2 * total / samples**0.5:
        return None
    # What does not match beyond the smoothed noise counts as more noise.
    variance = max(least / len(one) * 2 * np.sqrt(np.pi) * blur, 1.0)
    if variance > _NOISY and least > _UNLIKE * len(one) * (one[:, shared].var(axis=1).mean()):
        return None
    error = np.sqrt(variance * total / 2) / signal / 2
    return Estimate(
        (best + (before - after) / (2 * (before - 2 * least + after))) / 2, float(error)
    )
