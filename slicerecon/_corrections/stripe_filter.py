"""The filter that removes a sinogram's stripes, which would become rings.

Sorted over the views, neighbouring bins hold nearly the same values unless one responds wrongly
(Vo, Atwood and Drakopoulos, 2018). So the means of a few bands of ranks run smoothly across the
detector, and what sticks out of them is each bin's error at that level of attenuation.

The thresholds are empirical where no derivation is given. Looser ones take an object's detail for
stripes, and stricter ones leave rings. The benchmark `rings` measures both.
"""

import numpy as np
import scipy.linalg
import scipy.ndimage

from .._robust import deviation, stride
from .pixels import fill

# More bands of ranks would follow a nonlinear response better, but each would be noisier.
_BANDS = 5
# The widest stripe is this part of the detector, or so many bins. Anything wider is the object's.
_WIDEST_PART, _LEAST_WIDEST = 25, 11
# The smallest sinogram has two views to a band, and is wider than the widest stripe.
_FEWEST_VIEWS, _FEWEST_BINS = 2 * _BANDS, 16
# A narrow stripe is up to so many bins wide. A median of the next number of bins is free of it.
_NARROW = 2
_AROUND_NARROW = 2 * _NARROW + 1

# A bin is unresponsive if it changes from view to view by less than the first multiple of what
# its neighbours do, or by more than the second. Photon noise alone would take 11 times their
# counts for the one, and a sixteenth for the other.
_LEAST_CHANGE, _MOST_CHANGE = 0.3, 4
# So many views give that change to about 6%.
_MOST_VIEWS = 200

# Partial stripes are sought in so many blocks of views. A median over a third of those keeps a
# stripe that lasts a sixth of the scan, and drops an object's trace that crosses the bin sooner.
_BLOCKS, _LASTING_PART = 64, 3
# That median must be this multiple of one block's noise, which is far more than its own.
_PARTIAL_SIGMAS = 3
# Within this part of the scan before and after it, a grain shows in the next bin and not in its
# own, at over this share of its height. A stripe stays in its bin.
_APPROACH_PART, _SHARE_OF_A_GRAIN = 8, 0.5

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


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Return a sinogram without its fine, wide, partial and unresponsive stripes."""
    if not can_show_stripes(sinogram):
        return sinogram
    columns = np.array(sinogram.T, order="C")
    _interpolate(columns, _unresponsive(columns)[:, None])
    borders = np.linspace(0, len(sinogram), _BANDS + 1).astype(int)
    bands = (
        np.add.reduceat(np.sort(columns), borders[:-1], axis=1, dtype=float) / np.diff(borders)
    ).T
    mean = bands.mean(axis=0)
    share = _share_of_stripes(columns)
    offsets = _stripe_offsets(bands, share, _STIFFNESS, _widest(len(mean)))
    offsets = offsets + [
        _stripe_offsets(band[None] - mean, share, _STIFFNESS_OF_A_BAND, _NARROW) for band in bands
    ]
    for column, levels, offset in zip(columns, bands.T, offsets.T, strict=True):
        column -= np.interp(column, levels, offset)
    _interpolate(columns, _partial_stripes(columns))
    return np.ascontiguousarray(columns.T)


def can_show_stripes(sinogram: np.ndarray) -> bool:
    """Whether a sinogram is finite, and large enough to tell stripes from the object."""
    views, bins = sinogram.shape
    return views >= _FEWEST_VIEWS and bins >= _FEWEST_BINS and bool(np.isfinite(sinogram).all())


def _share_of_stripes(columns: np.ndarray) -> float:
    """Estimate the stripes' share of the mean view's roughness.

    The object's own roughness differs between the halves of a scan.
    """
    early, late = (half.mean(axis=1, dtype=float) for half in np.array_split(columns, 2, axis=1))
    both = deviation(early + late)
    return max(1 - (deviation(early - late) / both) ** 2, 0.0) ** 2 if both else 0.0


def _interpolate(columns: np.ndarray, wrong: np.ndarray) -> None:
    """Interpolate the wrong values from the bins on either side, in place."""
    is_near = scipy.ndimage.binary_dilation(wrong.any(axis=1))
    if is_near.any() and not wrong.any(axis=1).all():
        part = np.where(wrong[is_near], np.float32(np.nan), columns[is_near])
        fill(part.T)
        columns[is_near] = part


def _unresponsive(columns: np.ndarray) -> np.ndarray:
    """Mark the bins that change from view to view far less, or far more, than those around."""
    change = np.abs(np.diff(columns[:, :: stride(columns.shape[1], _MOST_VIEWS)])).mean(axis=1)
    usual = _running_median(change, _widest(len(change)))
    nearby = _running_median(change, _AROUND_NARROW)
    is_erratic = (change > _MOST_CHANGE * np.maximum(usual, nearby)) & (usual > 0)
    return np.asarray((change < _LEAST_CHANGE * usual) | is_erratic)


def _partial_stripes(columns: np.ndarray) -> np.ndarray:
    """Mark narrow stripes that last for only a part of the scan, as (bin, view)."""
    bins, views = columns.shape
    starts = np.unique(np.linspace(0, views, _BLOCKS, endpoint=False).astype(int))
    sizes = np.diff(starts, append=views)
    coarse = np.add.reduceat(columns, starts, axis=1) / sizes.astype(np.float32)
    padded = np.pad(coarse, ((_NARROW, _NARROW), (0, 0)), "edge")
    around = [padded[k : k + bins] for k in range(_AROUND_NARROW)]
    excess = coarse - np.sort(around, axis=0)[_NARROW]
    lasting = scipy.ndimage.median_filter(
        excess, (1, len(starts) // _LASTING_PART | 1), mode="mirror"
    )
    level = _running_median(np.median(np.abs(np.diff(coarse, axis=1)), axis=1), _widest(bins))
    noise = np.minimum(level, deviation(coarse.T))[:, None]
    found = (np.abs(lasting) > _PARTIAL_SIGMAS * noise) & (noise > 0)
    for place in np.flatnonzero(found.any(axis=1)):
        # A small grain lingers where its trace turns, but comes from the next bin.
        beside = [other for other in (place - 1, place + 1) if 0 <= other < bins]
        height = lasting[place, np.argmax(np.abs(lasting[place]))]
        is_next = scipy.ndimage.binary_dilation(
            found[place], iterations=len(starts) // _APPROACH_PART
        )
        is_next &= excess[place] / height < _SHARE_OF_A_GRAIN
        found[place] &= not (excess[beside][:, is_next] / height > _SHARE_OF_A_GRAIN).any()
    return np.repeat(found, sizes, axis=1)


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
    jumps = steps - _running_median(steps, _SLOPE_STEPS)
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
    sides = [
        np.arange(max(end - _SIDE, 0), min(end + _SIDE, len(profile))) for end in (start, stop)
    ]
    places = np.union1d(*sides)
    x, values = (places - places.mean()) / np.ptp(places), profile[places]
    terms = np.stack([(places >= start) & (places < stop), x**0, x, x**2], axis=1)
    fit = np.linalg.lstsq(terms, values)[0]
    return float(fit[0]), float(abs(fit[0]) / max(np.std(values - terms @ fit), 1) ** _MISFIT_POWER)


def _trend(values: np.ndarray, stiffness: float) -> np.ndarray:
    """Fit a smooth trend t that keeps corners.

    It minimises |values - t|^2 / 2 + stiffness c sum(log(1 + |t''| / c)), where c is `_CORNER`.
    """
    trend = scipy.ndimage.gaussian_filter1d(values, 1, mode="nearest")
    for _ in range(_ROUNDS):
        bends = np.maximum(np.abs(np.diff(trend, 2)), _LEAST_BEND)
        weights = stiffness / (bends * (1 + bends / _CORNER))
        # The lower bands of I + D' W D, where D takes second differences.
        diagonals = np.zeros((3, len(values)))
        diagonals[0] = 1 + np.convolve(weights, [1, 4, 1])
        diagonals[1, :-1] = np.convolve(weights, [-2, -2])
        diagonals[2, :-2] = weights
        trend = scipy.linalg.solveh_banded(diagonals, values, lower=True, check_finite=False)
    return np.asarray(trend)


def _widest(bins: int) -> int:
    """Return the width of the widest stripe, which is odd so that a median has a middle."""
    return max(_LEAST_WIDEST, bins // _WIDEST_PART) | 1


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    return np.asarray(scipy.ndimage.median_filter(values, width, mode="mirror"))
