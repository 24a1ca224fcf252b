"""Telling stripes from the object in a few profiles across the detector, on the host.

The thresholds are empirical where no derivation is given. Looser ones take an object's detail for
stripes, and stricter ones leave rings. The benchmark `rings` measures both.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.ndimage

from .._common.robust import TINY_DOUBLE, deviation
from .._projectors.jit import kernel

# The widest stripe is this part of the detector, or so many bins. Anything wider is the object's.
_WIDEST_PART, _LEAST_WIDEST = 25, 11
# A narrow stripe is up to so many bins wide.
NARROW = 2

# In deviations of the fine stripes: the least jump at a strong stripe's side, and its least
# clarity. The latter doubles where the roughness is the object's, and not that of stripes.
_LEAST_JUMP, _LEAST_CLARITY = 3.5, 4.0
# A jump is a step less the median of so many around it, which is the object's own slope.
_SLOPE_STEPS = 9
# A rise is paired with each of so many later jumps, since other stripes may lie within its own.
_PARTNERS = 4
# A stripe falls by about as much as it rose: by a ratio between these.
_LEAST_FALL, _MOST_FALL = 0.3, 3.3
# It has this share of its height in every band of ranks, as an object's detail seldom does.
_LEAST_SHARE_OF_A_BAND = 0.4
# A stripe's height is fitted to so many bins on either side of each of its jumps.
_SIDE = 5
# Clarity is height over this power of the misfit. Above 1, an object's edge does not become clear
# merely by being high.
_MISFIT_POWER = 1.5
# Without fine stripes, this share of the profile's range stands in for their deviation.
_LEAST_DEVIATION = 1e-5

# In deviations of the fine stripes: the weight of a trend's bends, and the bend from which they
# cost little more. A stiffer trend removes more of the fine stripes, and more of the object.
_STIFFNESS, _CORNER = 4.0, 2.0
# One band of ranks departs from their mean mostly by the object, so its trend is more pliant.
_STIFFNESS_OF_A_BAND = _STIFFNESS / 8
# A trend takes so many rounds of iteratively reweighted least squares, each one banded solve.
_ROUNDS = 12
# Bends count as at least this, which keeps the weights of a straight stretch finite.
_LEAST_BEND = 0.003

# Soft stripes are sought in octaves from the first wavelength, in bins, up to that of which so many
# fit across the detector.
_SHORTEST_WAVE, _WAVES_ACROSS = 8, 8
# An octave is taken out in a share that rises from 0 to 1 as its median goes between these
# multiples of the texture's. It is left as the detail nearby goes between the next multiples of
# that median, which are 3.4 and 5.4 deviations.
_LASTING, _OF_A_RIM = (1.8, 2.4), (5, 8)


def band_offsets(bands: np.ndarray, early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Return each bin's error in each band of ranks, given the mean view of each half of a scan."""
    # The stripes' share of the roughness. The object's own differs between the halves.
    both, mean = deviation(early + late), bands.mean(axis=0)
    share = max(1 - (deviation(early - late) / both) ** 2, 0.0) ** 2 if both else 0.0
    own = [
        _stripe_offsets(band[None] - mean, share, _STIFFNESS_OF_A_BAND, NARROW) for band in bands
    ]
    sharp = _stripe_offsets(bands, share, _STIFFNESS, widest_stripe(len(mean)))
    return np.asarray(sharp + soft_stripes(mean - sharp, (early - late) / 2) + own)


def soft_stripes(mean: np.ndarray, half_change: np.ndarray) -> np.ndarray:
    """Find the wide stripes with no sharp sides, which an uneven scintillator makes all over.

    In each octave, an object's texture puts as much into the `mean` view as into half the change
    between the scan's halves. Stripes are only in the mean. So is the rim of something round about
    the axis, but that is far above the rest.
    """
    bins = len(mean)
    waves = 2.0 ** np.arange(math.log2(_SHORTEST_WAVE), math.log2(bins / _WAVES_ACROSS))
    # Butterworth's filters, which pass a parabola, so that a rod's shadow leaves no detail.
    passed = 1 / (1 + (np.arange(bins) / (2 * bins) * waves[:, None]) ** 4)
    gains = -np.diff(passed, axis=0, prepend=np.ones((1, bins)))
    details = scipy.fft.idct(scipy.fft.dct([[mean], [half_change]]) * gains)
    lasting, passing = np.median(np.abs(details), axis=2) + TINY_DOUBLE
    stripes = np.zeros(bins)
    shares = np.interp(lasting / passing, _LASTING, (0, 1))
    # The widest octave has too few waves for a steady median, and only follows the one before.
    shares[-1:] = np.minimum(shares[-1:], shares[-2:-1].sum())
    for octave in np.flatnonzero(shares):
        share, detail = shares[octave], details[0, octave]
        near = scipy.ndimage.maximum_filter1d(np.abs(detail), int(waves[octave]))
        stripes += share * detail * np.interp(near / lasting[octave], _OF_A_RIM, (1, 0))
    return stripes


def _stripe_offsets(
    profiles: np.ndarray, share: float, stiffness: float, widest: int
) -> np.ndarray:
    """Return the part of these profiles' mean that is not the object's.

    `share` is the stripes' share of the roughness, and `widest` the widest stripe in bins.
    """
    mean = np.mean(profiles, axis=0)
    fine = max(deviation(mean), _LEAST_DEVIATION * float(np.ptp(mean)))
    if not fine:
        return np.zeros_like(mean)
    strong = _strong_stripes(profiles / fine, widest, _LEAST_CLARITY * (2 - share))
    return np.asarray(mean - fine * _trend(mean / fine - strong, share * stiffness))


def _strong_stripes(profiles: np.ndarray, widest: int, least_clarity: float) -> np.ndarray:
    """Find the stripes that rise in one step and fall in another, in deviations of fine ones."""
    mean = profiles.mean(axis=0)
    steps = np.diff(mean)
    jumps = steps - running_median(steps, _SLOPE_STEPS)
    found = np.flatnonzero(np.abs(jumps) > _LEAST_JUMP).tolist()
    spans = [
        (first + 1, last + 1)
        for place, first in enumerate(found)
        for last in found[place + 1 : place + 1 + _PARTNERS]
        if last - first <= widest and _LEAST_FALL < -jumps[last] / jumps[first] < _MOST_FALL
    ]
    stripes = np.zeros_like(mean)
    # The clearest go first, and all are tried twice, since each may hide its neighbours.
    for span in sorted(spans, key=lambda span: -_plateau(mean, *span)[1]) * 2:
        height, clarity = _plateau(mean - stripes, *span)
        others = (_plateau(profile - stripes, *span)[0] / height for profile in profiles)
        if clarity > least_clarity and all(part > _LEAST_SHARE_OF_A_BAND for part in others):
            stripes[slice(*span)] += height
    return stripes


def _plateau(profile: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    """Fit a plateau's height above a parabola, and its clarity. An object's edge fits badly."""
    first, end = max(start - _SIDE, 0), min(stop + _SIDE, len(profile))
    places, heights, misfits = _plateau_fit(start - first, stop - first, end - first)
    values = profile[first + places]
    height, misfit = float(heights @ values), misfits @ values
    return height, abs(height) / max(float(misfit @ misfit) / len(values), 1) ** (_MISFIT_POWER / 2)


@lru_cache(maxsize=1024)
def _plateau_fit(start: int, stop: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the places near a plateau's two ends, and their maps to its height and the misfit."""
    sides = (np.arange(max(end - _SIDE, 0), min(end + _SIDE, length)) for end in (start, stop))
    places = np.union1d(*sides)
    x = (places - places.mean()) / np.ptp(places)
    terms = np.stack([(places >= start) & (places < stop), x**0, x, x**2], axis=1)
    fit = np.linalg.pinv(terms)
    return places, fit[0], np.eye(len(places)) - terms @ fit


def _trend(values: np.ndarray, stiffness: float) -> np.ndarray:
    """Fit a smooth trend t that keeps corners.

    It minimises |values - t|^2 / 2 + stiffness c sum(log(1 + |t''| / c)), where c is `_CORNER`.
    """
    trend = scipy.ndimage.gaussian_filter1d(values, 1, mode="nearest")
    _reweight(values, stiffness, trend)
    return np.asarray(trend)


@kernel
def _reweight(values: np.ndarray, stiffness: float, trend: np.ndarray) -> None:
    """Solve (I + D' W D) t = values in each round, where D takes second differences.

    That is by L P L', with the two lower bands of L in `near` and `far`. All are padded by two.
    """
    count = len(values)
    weights, pivots = np.zeros(count + 2), np.ones(count + 2)
    near, far, t = np.zeros(count + 2), np.zeros(count + 2), np.zeros(count + 4)
    for _ in range(_ROUNDS):
        for k in range(2, count):
            bend = max(abs(trend[k - 2] - 2 * trend[k - 1] + trend[k]), _LEAST_BEND)
            weights[k] = stiffness / (bend * (1 + bend / _CORNER))
        for k in range(2, count + 2):
            pivots[k] = 1 + weights[k] + 4 * weights[k - 1] + weights[k - 2]
            pivots[k] -= near[k - 1] ** 2 * pivots[k - 1] + far[k - 2] ** 2 * pivots[k - 2]
            below = -2 * (weights[k] + weights[k - 1]) - far[k - 1] * near[k - 1] * pivots[k - 1]
            near[k], far[k] = below / pivots[k], weights[k] / pivots[k]
            t[k] = values[k - 2] - near[k - 1] * t[k - 1] - far[k - 2] * t[k - 2]
        for k in range(count + 1, 1, -1):
            t[k] = trend[k - 2] = t[k] / pivots[k] - near[k] * t[k + 1] - far[k] * t[k + 2]


def widest_stripe(bins: int) -> int:
    """Return the width of the widest stripe, which is odd so that a median has a middle."""
    return max(_LEAST_WIDEST, bins // _WIDEST_PART) | 1


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    return np.asarray(scipy.ndimage.median_filter(values, width, mode="mirror"))
