"""Removing the stripes that become rings.

Sorted over the views, neighbouring bins hold nearly the same values unless one responds wrongly
(Vo, Atwood and Drakopoulos, 2018). So the means of a few bands of ranks run smoothly across the
detector, and what sticks out of them is each bin's error at that level of attenuation.
"""

import numpy as np
import scipy.linalg
import scipy.ndimage

from .pixels import fill

_BANDS, _FEWEST_VIEWS, _FEWEST_BINS = 5, 10, 16
# Beyond this many deviations, a bin is wrong in a way of its own.
_OUTLIER = 5.0
# The weight of a trend's bends, in deviations of the fine stripes.
_STIFFNESS = 4.0
_ROUNDS = 12


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    if not _is_enough(sinogram):
        return sinogram
    columns = np.array(sinogram.T, order="C")
    _redraw(columns, _unresponsive(columns)[:, None])
    edges = np.linspace(0, len(sinogram), _BANDS + 1).astype(int)
    bands = (np.add.reduceat(np.sort(columns), edges[:-1], axis=1, dtype=float) / np.diff(edges)).T
    mean = bands.mean(axis=0)
    errors = _errors(mean, _STIFFNESS) + [_errors(band - mean, _STIFFNESS / 8) for band in bands]
    for column, levels, error in zip(columns, bands.T, errors.T, strict=True):
        column -= np.interp(column, levels, error)
    _redraw(columns, _passing(columns))
    return np.ascontiguousarray(columns.T)


def stripe_strength(sinogram: np.ndarray) -> float:
    """The fine stripes' size, as a multiple of what noise and the object leave in a bin's mean."""
    if not _is_enough(sinogram):
        return 0.0
    parts = np.array([np.diff(part.mean(axis=0), 2) for part in np.array_split(sinogram, 5)])
    # What all the parts share is stripes. The few bins at the edge of a round object are left out.
    lasting, passing = np.median(parts, axis=0), parts.std(axis=0, ddof=1) / np.sqrt(len(parts))
    least = 1e-4 * float(np.ptp(sinogram.mean(axis=0))) + 1e-30
    return float(np.percentile(np.abs(lasting) / np.maximum(passing, least), 75) / 1.5)


def _is_enough(sinogram: np.ndarray) -> bool:
    views, bins = sinogram.shape
    return views >= _FEWEST_VIEWS and bins >= _FEWEST_BINS and bool(np.isfinite(sinogram).all())


def _redraw(columns: np.ndarray, wrong: np.ndarray) -> None:
    """From the bins on either side, in place."""
    is_near = scipy.ndimage.binary_dilation(wrong.any(axis=1))
    if is_near.any() and not wrong.any(axis=1).all():
        part = np.where(wrong[is_near], np.float32(np.nan), columns[is_near])
        fill(part.T)
        columns[is_near] = part


def _unresponsive(columns: np.ndarray) -> np.ndarray:
    """The bins that change from view to view far less, or far more, than those around them."""
    change = np.abs(np.diff(columns[:, :: columns.shape[1] // 200 + 1])).mean(axis=1)
    usual = _running_median(change, _widest(len(change)))
    nearby = _running_median(change, 5)
    return np.asarray(
        (change < 0.3 * usual) | (change > 4 * np.maximum(usual, nearby)) & (usual > 0)
    )


def _passing(columns: np.ndarray) -> np.ndarray:
    """As (bin, view): narrow stripes that last for only a part of the scan."""
    bins, views = columns.shape
    starts = np.unique(np.linspace(0, views, 64, endpoint=False).astype(int))
    sizes = np.diff(starts, append=views)
    coarse = np.add.reduceat(columns, starts, axis=1) / sizes.astype(np.float32)
    padded = np.pad(coarse, ((2, 2), (0, 0)), "edge")
    excess = coarse - np.sort([padded[k : k + bins] for k in range(5)], axis=0)[2]
    lasting = scipy.ndimage.median_filter(excess, (1, len(starts) // 3 | 1), mode="mirror")
    level = _running_median(np.median(np.abs(np.diff(coarse, axis=1)), axis=1), _widest(bins))
    noise = np.minimum(level, _deviation(coarse.T))[:, None]
    return np.repeat(np.abs(lasting) > 3 * noise, sizes, axis=1) & (noise > 0)


def _errors(profile: np.ndarray, stiffness: float) -> np.ndarray:
    """What of a profile across the detector is not the object's."""
    fine = max(_deviation(profile), 1e-5 * float(np.ptp(profile)))
    if not fine:
        return np.zeros_like(profile)
    scaled = profile / fine
    return np.asarray(profile - fine * _trend(scaled - _strong(scaled), stiffness))


def _strong(profile: np.ndarray) -> np.ndarray:
    """The stripes that rise in one step and fall in another, in deviations of the fine ones."""
    steps = np.diff(profile)
    slope = _running_median(steps, 7)
    jumps = steps - slope
    # An object's edge is steep over several bins.
    unrest = _running_median(np.abs(jumps), 7)
    found = np.flatnonzero(np.abs(jumps) > np.maximum(_OUTLIER, 4 * unrest)).tolist()
    stripes, widest = np.zeros_like(profile), _widest(len(profile))
    pairs = [
        (last - first, first, last)
        for place, first in enumerate(found)
        for last in found[place + 1 : place + 6]
        if last - first <= widest and 0.5 < -jumps[last] / jumps[first] < 2
    ]
    used: set[int] = set()
    for width, first, last in sorted(pairs):
        if not used & {first, last}:
            used |= {first, last}
            stripes[first + 1 : last + 1] += np.linspace(jumps[first], -jumps[last], width + 2)[
                1:-1
            ]
    return stripes


def _trend(values: np.ndarray, stiffness: float) -> np.ndarray:
    """Minimises |values - t|^2 / 2 + stiffness |t''|_1, so that it keeps an object's corners."""
    trend = scipy.ndimage.gaussian_filter1d(values, 1, mode="nearest")
    for _ in range(_ROUNDS):
        weights = stiffness / np.maximum(np.abs(np.diff(trend, 2)), 0.003)
        diagonals = np.zeros((3, len(values)))
        diagonals[0] = 1 + np.convolve(weights, [1, 4, 1])
        diagonals[1, :-1] = np.convolve(weights, [-2, -2])
        diagonals[2, :-2] = weights
        trend = scipy.linalg.solveh_banded(diagonals, values, lower=True, check_finite=False)
    return np.asarray(trend)


def _deviation(profiles: np.ndarray) -> float:
    """Of what is independent from bin to bin."""
    return float(np.median(np.abs(np.diff(profiles, 2))) / (0.6745 * np.sqrt(6)))


def _widest(bins: int) -> int:
    return max(11, bins // 25) | 1


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    return np.asarray(scipy.ndimage.median_filter(values, width, mode="mirror"))
